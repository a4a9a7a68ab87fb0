"""The checks of a question that need no runs."""

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names
from floodgate_torch.inputs.cuts import Cut
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.expressions import parse_definition
from floodgate_torch.questions.estimand import Estimand, require_distributions
from floodgate_torch.questions.registry import estimand_for

_MOST_OPTIONS = 50


def checked_question(
    inputs: Inputs, settings: AnalysisSettings
) -> tuple[Cut, Estimand, AnalysisSettings]:
    """All that can be checked with no run in hand. The settings may have had to change."""
    for text in settings.derive or ():
        checked_names([parse_definition(text).name], "derived output", 1)
    if settings.decide is not None:
        if len(settings.decide) < 2:
            raise FloodgateError(
                f"{format_option(decide=...)} needs two or more outputs to choose among."
            )
        checked_names(settings.decide, "option", _MOST_OPTIONS)
        require_distributions(inputs, "The value of knowing an input redraws all the others")
    elif settings.minimize:
        raise FloodgateError(
            f"{format_option(minimize=True)} is for the outputs of {format_option(decide=...)}."
        )
    cut = Cut.parsed(settings.within or (), inputs)
    return cut, *estimand_for(cut.of(inputs), settings)
