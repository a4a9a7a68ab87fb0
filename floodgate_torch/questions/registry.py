"""From the options to what is estimated. All is checked here that needs no surrogate."""

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.questions.interactions import PairInteractions
from floodgate_torch.questions.shapley import ShapleyShares
from floodgate_torch.questions.sobol import SobolIndices

ESTIMANDS: dict[str, type[Estimand]] = {
    "total": SobolIndices,
    "first": SobolIndices,
    "both": SobolIndices,
    "shapley": ShapleyShares,
    "interaction": PairInteractions,
}


def estimand_for(inputs: Inputs, settings: AnalysisSettings) -> tuple[Estimand, AnalysisSettings]:
    """Also the settings that can be used with this law. A note says if they had to change."""
    observed = without_distribution(inputs)
    for factor in inputs.factors:
        factor.require_usable()
    if settings.threshold and settings.method == "plugin":
        raise FloodgateError(
            "The method plugin says nothing of the simulator, so it cannot screen inputs."
        )
    if settings.threshold and observed:
        raise FloodgateError(
            f"Screening needs a distribution for every input, but {quote_names(observed)} has no "
            "distribution, so fresh points cannot be drawn."
        )
    estimand = ESTIMANDS[settings.index](inputs, settings)
    if observed and settings.method == "anchored":
        estimand.diagnostics.append(Code.CLASSIC_METHOD(inputs=observed))
        settings = settings.model_copy(
            update={"method": "classic", "margins": settings.margins or "cautious"}
        )
    return estimand, settings
