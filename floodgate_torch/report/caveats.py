"""What must stand beside the numbers: what the intervals allow for, and the warnings."""

import re

from floodgate_torch.diagnostics.catalog import STOP_CODES, Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic, warnings_among
from floodgate_torch.report.tables import above, places_for_two_digits
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import outputs_behind

#: The condition of the smooth interval.
IF_SMOOTH = "if the simulator is as smooth as its runs look"
#: A full stop inside a quoted name does not end it.
_FIRST_SENTENCE = re.compile(r'(?:"[^"]*"|[^"])*?\.(?=\s|$)')


def intervals_sentence(result: ResultRecord) -> str:
    """Say what the two intervals allow for, or what the only one takes for granted."""
    if result.method == "plugin":
        return ""
    share = "part"
    if result.blind_spot is not None:
        percent = 100 * result.blind_spot
        share = f"up to {above(percent, places_for_two_digits(percent))}%"
    missed = f"The runs can have missed {share} of the input space"
    smooth = IF_SMOOTH
    if "draft" in result.provenance.get("law", {}):
        smooth += ", and inputs that look independent are so"
    if not result.allows_for_unseen:
        return f"{missed}, so the intervals hold only {smooth}."
    return (
        f"{missed}: the wider interval allows for an effect there as large as the output's "
        f"standard deviation, but no larger, and the smooth interval holds only {smooth}."
    )


def condition(result: ResultRecord) -> str:
    """Give the clause that ends a verdict which rests on `lower` and `upper`."""
    if result.method == "plugin":
        return "if the simulator does as its surrogate does"
    return "unless a large effect lies where no run fell" if result.allows_for_unseen else IF_SMOOTH


def runs_apart(result: ResultRecord, output: str | None = None) -> list[tuple[list[str], int]]:
    """List the sets of outputs that were analysed on fewer runs, each with its number of runs.

    Args:
        output: Keep only the sets that this output or aggregate draws on.
    """
    notes = filter(Code.ANALYSED_APART.matches, result.diagnostics)
    apart = [(note.facts["outputs"], note.facts["runs"]) for note in notes]
    if output is None or not apart:
        return apart
    behind = set(outputs_behind(result, output))
    return [(outputs, runs) for outputs, runs in apart if behind.intersection(outputs)]


def _tells_of_dropped_runs(diagnostic: Diagnostic) -> bool:
    return diagnostic.code in (Code.FAILED_RUNS.code, Code.FAILURE_DEPENDS_ON_INPUTS.code)


def dropped_runs(result: ResultRecord, output: str | None = None) -> bool:
    """Whether failed runs were left out, of this output or else of any."""
    if runs_apart(result, output):
        return True
    # A provisional result has the warning, and not yet the count.
    warned = output is None and any(map(_tells_of_dropped_runs, result.diagnostics))
    return warned or bool(result.left_out.get("failed"))


def _is_everywhere(warning: Diagnostic) -> bool:
    """Whether the study went on past it by a flag, which every file of its numbers must say."""
    return warning.code in STOP_CODES or _tells_of_dropped_runs(warning)


def _concerns(warning: Diagnostic, output: str) -> bool:
    named = warning.facts.get("outputs") or warning.facts.get("only_for")
    if "output" in warning.facts:
        named = [warning.facts["output"], *warning.facts.get("others", ())]
    return not named or output in named


def _finding(warning: Diagnostic) -> str:
    """A message starts with what was found. Its code and its advice are not for a paper."""
    words = " ".join(warning.message.removeprefix(f"[{warning.code}]").split())
    first = _FIRST_SENTENCE.match(words)
    return first[0] if first else words


def went_on_sentences(result: ResultRecord) -> list[str]:
    """Say that the study went on past a stop, or without its failed runs."""
    warnings = warnings_among(result.diagnostics)
    sentences = []
    if any(each.code in STOP_CODES for each in warnings):
        sentences.append("The study went on despite a doubt that can make its numbers wrong.")
    if dropped_runs(result):
        linked = any(map(Code.FAILURE_DEPENDS_ON_INPUTS.matches, warnings))
        doubt = ", and may be wrong even for those" if linked else ""
        sentences.append(f"Indices and means describe only the runs that succeeded{doubt}.")
    return sentences


def warnings_in_words(
    result: ResultRecord, output: str | None = None, most: int | None = None
) -> str:
    """Put the warnings in a few sentences, for a caption, a figure or a cell of a table.

    Args:
        output: Leave out those that are about other outputs.
        most: Only count those past so many. Accepted stops and dropped runs are always stated.
    """
    warnings = warnings_among(result.diagnostics)
    stated = [each for each in warnings if _is_everywhere(each)]
    others = [each for each in warnings if not _is_everywhere(each)]
    # An aggregate or a derived output draws on other outputs, whose warnings concern it too.
    if output in result.summaries and output not in result.derived:
        others = [each for each in others if _concerns(each, output)]
    sentences = [*went_on_sentences(result), *map(_finding, [*stated, *others[:most]])]
    if hidden := len(others) - len(others[:most]):
        sentences.append(f"The report has {hidden} more.")
    return " ".join(dict.fromkeys(sentences))


def warning_note(result: ResultRecord, output: str | None = None, most: int | None = None) -> str:
    """The same words under a heading, or nothing if there is no warning."""
    words = warnings_in_words(result, output, most)
    return f"Warning: {words}" if words else ""
