"""Write a result's numbers as CSV, with the warnings that concern each row."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import zip_longest
from typing import Any

from floodgate_torch.files.writing import csv_bytes
from floodgate_torch.report.caveats import warnings_in_words
from floodgate_torch.report.sentences import ranked_values
from floodgate_torch.report.wording import cell_names, input_labels, place_in_words
from floodgate_torch.results.answers import COLUMNS, ENDS, Answer, five_numbers
from floodgate_torch.results.record import ResultRecord

#: Each file is known as ours by its header, to which `_OPTIONAL_COLUMNS` may be added.
HEADERS = {
    "result.csv": COLUMNS,
    "answers.csv": ("quantity", "output", "input", "kind", *ENDS),
    "effect-curves.csv": ("output", "input", "value", "mean", "smooth_lower", "smooth_upper"),
    "surrogate-check.csv": ("output", "simulator", "surrogate"),
}
_OPTIONAL_COLUMNS = ((), ("warnings",), ("cell",), ("cell", "warnings"))
#: The answers to the questions that were asked come first, in this order, under these names.
_ASKED = {
    "worth_of_all": "evpi",
    "worth_of_target": "evppi",
    "lead": "lead",
    "probability_best": "probability_best",
    "variance_ratio": "variance_ratio",
    "probability": "probability",
}
#: A row of a file comes with the output that it is about, which is empty for several.
_Rows = Iterable[tuple[str, Sequence[Any]]]


def is_our_header(name: str, header: bytes) -> bool:
    columns = HEADERS[name]
    known = [(*columns, *optional) for optional in _OPTIONAL_COLUMNS]
    if name == "result.csv":
        # Earlier releases wrote no smooth ends.
        known.append(columns[:-2])
    return header in (",".join(names).encode() for names in known)


def index_sheet(result: ResultRecord) -> bytes:
    """Write result.csv: any decision, and then the rows of `to_frame()`.

    With a map, a further column gives each cell's coordinates.
    """
    intervals = ((interval.output, [*vars(interval).values()]) for interval in result.intervals)
    rows: _Rows = [*_decision_rows(result), *intervals]
    cells = {
        cell: place_in_words(series, step)
        for series in result.series
        if series.grid
        for step, cell in enumerate(series.outputs)
    }
    if not cells:
        return _sheet(result, COLUMNS, rows)
    rows = [(output, [*row, cells.get(output, "")]) for output, row in rows]
    return _sheet(result, (*COLUMNS, "cell"), rows)


def _decision_rows(result: ResultRecord) -> _Rows:
    """List a decision's answers. They name no output, so no selection of indices picks them up."""
    decision = result.decisions
    if not decision:
        return
    options = [option for option in decision.options if option in result.summaries]
    answers: list[tuple[str, str, Any]] = [("", "evpi", decision.all_inputs)]
    answers += [(value.input, "evppi", value) for value in ranked_values(decision)]
    answers += [(option, "mean", result.summaries[option].mean) for option in options]
    answers.append((decision.best, "lead", decision.lead))
    for option, chance in decision.probability_best.items():
        answers.append((option, "probability_best", chance))
    for subject, quantity, answer in answers:
        yield "", ["", subject, quantity, result.method, *five_numbers(answer)]


def further_sheets(result: ResultRecord) -> dict[str, bytes]:
    """Write the other files that have any rows. They name a map's cells by their coordinates."""
    cells = cell_names(result)

    def named(output: str) -> str:
        return cells.get(output, output)

    sheets = {
        "answers.csv": list(_answer_rows(result, named)),
        "effect-curves.csv": list(_curve_rows(result, named)),
        "surrogate-check.csv": list(_check_rows(result, named)),
    }
    return {name: _sheet(result, HEADERS[name], rows) for name, rows in sheets.items() if rows}


def _sheet(result: ResultRecord, columns: Sequence[str], rows: _Rows) -> bytes:
    warnings = cache(lambda output: warnings_in_words(result, output or None))
    if not any(map(warnings, result.outputs)):
        return csv_bytes(columns, (row for _, row in rows))
    header = (*columns, "warnings")
    return csv_bytes(header, ([*row, warnings(output)] for output, row in rows))


def _answer_rows(result: ResultRecord, named: Callable[[str], str]) -> _Rows:
    """List every answer but the outputs' indices, and then all those of any original result."""
    lacking = [row for row in result.answers if row.quantity != "index" or not row.output]
    yield from _rows_of(result, lacking, named)
    if original := result.original:
        for output, (quantity, *rest) in _rows_of(original, original.answers, named):
            yield output, [f"original_{quantity}", *rest]


def _rows_of(result: ResultRecord, rows: list[Answer], named: Callable[[str], str]) -> _Rows:
    """List some rows of a result's table, and the change that each leading input makes."""
    answers = list(rows)
    for effect in result.effects:
        if effect.change:
            numbers = five_numbers(effect.change)
            kind = effect.direction or ""
            answers.append(Answer("change", effect.output, effect.input, *numbers, kind=kind))
    places = {quantity: place for place, quantity in enumerate(_ASKED)}
    answers.sort(key=lambda answer: places.get(answer.quantity, len(places)))
    for answer in answers:
        quantity = _ASKED.get(answer.quantity, answer.quantity.removesuffix("_beside"))
        output = named(answer.output)
        if answer.series is not None:
            output = result.series[answer.series].name
        target = "+".join(answer.members) or answer.target
        yield answer.output, [quantity, output, target, answer.kind, *five_numbers(answer)]


def _curve_rows(result: ResultRecord, named: Callable[[str], str]) -> _Rows:
    for effect in result.effects:
        labels = input_labels(result, effect.input)
        values = [labels[int(value)] if labels else value for value in effect.x]
        for numbers in zip_longest(values, effect.mean, effect.lower, effect.upper):
            yield effect.output, [named(effect.output), effect.input, *numbers]


def _check_rows(result: ResultRecord, named: Callable[[str], str]) -> _Rows:
    glimpse = result.glimpse
    for output, predictions in glimpse.predicted.items():
        for values in zip(glimpse.outputs[output], predictions, strict=True):
            yield output, [named(output), *values]
