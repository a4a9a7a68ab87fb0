"""Say what must stand beside the numbers: their source, what they allow for, and the warnings."""

import re

from floodgate_torch.diagnostics.catalog import STOP_CODES, Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic, warnings_among
from floodgate_torch.report.wording import (
    confidence,
    listed,
    places_for_two_digits,
    rounded_up,
    stored_inputs,
)
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import outputs_behind

#: The smooth interval holds under this condition.
IF_SMOOTH = "if the simulator is as smooth as its runs look"
#: A full stop inside a quoted name does not end the sentence.
_FIRST_SENTENCE = re.compile(r'(?:"[^"]*"|[^"])*?\.(?=\s|$)')
_DROPPED_RUNS = (Code.FAILED_RUNS.code, Code.FAILURE_DEPENDS_ON_INPUTS.code)
#: A study goes on past these only by a flag, which every file of its numbers must say.
_ALWAYS_STATED = (*STOP_CODES, *_DROPPED_RUNS)


def headline(result: ResultRecord, output: str | None = None) -> str:
    """Say how confident the intervals are, and what they come from."""
    parts = [f"{confidence(result)} confidence intervals from {runs_behind(result, output)}"]
    if result.within:
        parts.append("in a narrower range")
    if result.method != "anchored":
        parts.append(f"by the method {result.method}")
    if result.under:
        parts.append(f"under other distributions of {listed([*result.under.changes])}")
        if round(result.under.effective_runs) < result.rows:
            parts.append(f"which leave about {result.under.effective_runs:,.0f} effective runs")
    if "draft" in stored_inputs(result):
        parts.append(
            "with the original distributions drafted from the runs"
            if result.under
            else "under drafted distributions"
        )
    if result.settings.get("mean_response"):
        parts.append("for the mean response")
    return ", ".join(parts)


def scope_note(result: ResultRecord) -> str:
    """Say briefly, for a figure, that it is not about the runs' own distributions."""
    parts = []
    if result.under:
        parts.append(f"other distributions of {listed([*result.under.changes])}")
    if result.within:
        parts.append(f"a narrower range of {listed([*result.within.ranges])}")
    return f"The study is for {' and '.join(parts)}." if parts else ""


def runs_behind(result: ResultRecord, output: str | None = None) -> str:
    """Count the runs of one output, or else those of the result and of any outputs with fewer."""
    apart = analysed_apart(result, output)
    for outputs, runs in apart:
        if output and set(outputs).issuperset(outputs_behind(result, output)):
            return f"{runs:,} runs that succeeded"
    words = f"{result.rows:,} {'base points' if result.method == 'pick_freeze' else 'runs'}"
    if result.left_out.get("failed"):
        words += " that succeeded"
    if result.blocks < result.rows:
        words += f" in {result.blocks:,} independent sets"
    if apart:
        words += f" ({'; '.join(f'{runs:,} for {listed(outputs)}' for outputs, runs in apart)})"
    return words


def analysed_apart(result: ResultRecord, output: str | None = None) -> list[tuple[list[str], int]]:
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


def dropped_runs(result: ResultRecord, output: str | None = None) -> bool:
    """Tell whether failed runs were left out, of this output or else of any."""
    if analysed_apart(result, output) or result.left_out.get("failed"):
        return True
    # A provisional result has the warning, but not yet the count.
    return output is None and any(entry.code in _DROPPED_RUNS for entry in result.diagnostics)


def allowance(result: ResultRecord) -> str:
    """Say what the two intervals allow for, or what the only one takes for granted."""
    if result.method == "plugin":
        return ""
    share = "part"
    if result.blind_spot is not None:
        percent = 100 * result.blind_spot
        # Rounding up can reach a power of ten, which needs one place less.
        percent = float(rounded_up(percent, places_for_two_digits(percent)))
        share = f"up to {percent:.{places_for_two_digits(percent)}f}%"
    missed = f"The runs may have missed {share} of the input space"
    smooth = IF_SMOOTH
    if "draft" in stored_inputs(result):
        smooth += ", and inputs that look independent really are"
    if not result.allows_for_unseen:
        return f"{missed}, so the intervals hold only {smooth}."
    return (
        f"{missed}. The default interval, which is the wider one, allows for an effect there as "
        "large as the output's standard deviation, but no larger. The smooth interval holds only "
        f"{smooth}."
    )


def condition(result: ResultRecord) -> str:
    """Give the clause that ends a verdict which rests on `lower` and `upper`."""
    if result.method == "plugin":
        return "if the simulator does as its surrogate does"
    if not result.allows_for_unseen:
        return IF_SMOOTH
    return "unless an effect larger than the output's standard deviation lies where no run fell"


def went_on_sentences(result: ResultRecord) -> list[str]:
    """Say that the study went on past a stop, or without its failed runs."""
    codes = {warning.code for warning in warnings_among(result.diagnostics)}
    sentences = []
    if codes.intersection(STOP_CODES):
        sentences.append("The study went on despite a doubt that can make its numbers wrong.")
    if dropped_runs(result):
        is_linked = Code.FAILURE_DEPENDS_ON_INPUTS.code in codes
        doubt = ", and may be wrong even for those" if is_linked else ""
        sentences.append(f"Indices and means describe only the runs that succeeded{doubt}.")
    return sentences


def warnings_in_words(
    result: ResultRecord, output: str | None = None, most: int | None = None
) -> str:
    """Put the warnings in a few sentences, for a caption, a figure or a cell of a table.

    Args:
        output: Leave out the warnings that are about other outputs.
        most: Only count those past so many. Accepted stops and dropped runs are always stated.
    """
    warnings = warnings_among(result.diagnostics)
    stated = [warning for warning in warnings if warning.code in _ALWAYS_STATED]
    others = [warning for warning in warnings if warning.code not in _ALWAYS_STATED]
    # An aggregate or a derived output draws on other outputs, whose warnings concern it too.
    if output in result.summaries and output not in result.derived:
        others = [warning for warning in others if _concerns(warning, output)]
    sentences = [*went_on_sentences(result), *map(_first_sentence, stated + others[:most])]
    if most and len(others) > most:
        sentences.append(f"Further warnings are in the report ({len(others) - most} more).")
    return " ".join(dict.fromkeys(sentences))


def warning_note(result: ResultRecord, output: str | None = None, most: int | None = None) -> str:
    """Put a heading before `warnings_in_words`. The note is empty if there is no warning."""
    words = warnings_in_words(result, output, most)
    return words and f"Warning: {words}"


def _concerns(warning: Diagnostic, output: str) -> bool:
    facts = warning.facts
    named = facts.get("outputs") or facts.get("only_for")
    if "output" in facts:
        named = [facts["output"], *facts.get("others", ())]
    return not named or output in named


def _first_sentence(warning: Diagnostic) -> str:
    """Take what a warning has noticed. Its code and its advice do not belong in a paper."""
    words = " ".join(warning.message.removeprefix(f"[{warning.code}]").split())
    sentence = _FIRST_SENTENCE.match(words)
    return sentence[0] if sentence else words
