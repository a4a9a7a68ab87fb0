"""Every question, and the checks of a question that need no runs."""

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import checked_names
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.changes import Change
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.expressions import parse_definition
from floodgate_torch.questions.decisions import answer_decision, require_decidable
from floodgate_torch.questions.distribution import DistributionIndices
from floodgate_torch.questions.indices import IndexKind
from floodgate_torch.questions.interactions import PairInteractions
from floodgate_torch.questions.noise import answer_noise
from floodgate_torch.questions.question import Question
from floodgate_torch.questions.shapley import ShapleyEffects
from floodgate_torch.questions.sobol import SobolIndices, answer_first_order
from floodgate_torch.questions.summaries import answer_summaries

#: An analysis estimates one of these, which the option `index` chooses.
INDEX_KINDS: dict[str, type[IndexKind]] = {
    "total": SobolIndices,
    "first": SobolIndices,
    "both": SobolIndices,
    "shapley": ShapleyEffects,
    "interaction": PairInteractions,
    "distribution": DistributionIndices,
}
#: It then puts each of these in turn.
QUESTIONS: list[Question] = [
    answer_noise,
    answer_first_order,
    answer_decision,
    answer_summaries,
]


def checked_question(
    inputs: Inputs, settings: AnalysisSettings
) -> tuple[Change, IndexKind, AnalysisSettings]:
    """Refuse what these inputs cannot answer, before any run is read.

    Returns:
        How the distributions that are asked about differ from these, the indices to estimate, and
        the settings to use. Those differ from the given ones if some input has no distribution.
    """
    for text in settings.derive or ():
        checked_names([parse_definition(text).name], "derived output", 1)
    require_decidable(inputs, settings)
    change = Change.parsed(settings.within, settings.under, inputs)
    inputs = change.apply(inputs)
    for factor in inputs.factors:
        factor.require_usable()
    observed = without_distribution(inputs)
    if settings.threshold and settings.method == "plugin":
        raise FloodgateError(
            "The method plugin describes only the surrogate, so it cannot show that an input of "
            "the simulator is negligible. Use the default method, or leave out the threshold."
        )
    if settings.threshold and observed:
        raise FloodgateError(
            f"A threshold needs a distribution for every input, but {quote_names(observed)} has "
            "none. Declare one, or leave out the threshold."
        )
    indices = INDEX_KINDS[settings.index](inputs, settings)
    if observed and settings.method == "anchored":
        indices.diagnostics.append(Code.CLASSIC_METHOD(inputs=observed))
        changes = {"method": "classic", "margins": settings.margins or "cautious"}
        settings = settings.model_copy(update=changes)
    return change, indices, settings
