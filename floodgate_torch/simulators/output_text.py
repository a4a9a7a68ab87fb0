"""Reading what a program printed or wrote: JSON, a table, `name value` lines, or bare numbers."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.names import NameIndex, normalize_name, without_unit
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.outcomes import (
    AXIS_NAMES,
    Axis,
    Names,
    OutputRequest,
    RawOutputs,
    RunFailed,
    UnclearOutput,
)
from floodgate_torch.simulators.printed_numbers import (
    NUMERAL,
    Numbers,
    ends_in_number,
    has_any_name,
    has_words,
    is_bare,
    is_number,
    named_numbers,
    number,
    plain_lines,
    tokens,
    written_lines,
)

#: Text that is one number to some readers, and to others several, or only its first part.
_DOUBTS = {
    "may be one number or two; print a decimal point": (
        r"(?:^|[\s=:])[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*$"
    ),
    "may be one number or several; print no separator of thousands": (
        r"(?:^|[=:]|[^\W\d] )\s*[-+]?[1-9]\d?\d?(?:,\d{3})+(?:\.\d+)?(?:\s*$| [^\W\d])"
    ),
    "is not plain real numbers; print each part under its own name": (
        r"\d\s*[-+]\s*[\d.]+(?:[eE][-+]?\d+)?[ij]\b|\d\s*[x×*]\s*10\s*(?:\^|\*\*)"
    ),
    "leaves values out; print them all": r"\d[.,]?\s+\.\.\.,?\s+[-+.\d]",
    "may be numbers that touch; widen their fields": r"(?:^|[\s=:])[-+\d.*]*\.\d{3,}\.\d",
    "leaves values empty": r"(?<![\w.])\d+\*\s*(?:,|$)",
}
#: Without a delimiter, a cell is a quoted text, or a word with the unit that follows it.
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[]\S*[)\]])?')
#: One number that is given to a name, and then one word for its unit.
_VALUE_WITH_UNIT = re.compile(r"[^=:]+[=:]\s*[-+.\d][-+.\deEdD]*\s+[^\d\s]\S*")
#: JSON is looked for at so many first lines that open a bracket, and at the last such line.
_JSON_STARTS_TRIED = 20
_SHOWN_LINES = 16
_SHOWN_CHARACTERS = 120


def read_results(texts: Mapping[str, str], request: OutputRequest) -> RawOutputs:
    """Read one set of outputs from the text of each results file, given by the file's name."""
    if len(texts) == 1:
        (text,) = texts.values()
        return _read_text(text, request)
    by_label = {}
    for label, (file, text) in zip(_labels(list(texts)), texts.items(), strict=True):
        try:
            raw = _read_text(text, _request_within(text, label, request))
        except RunFailed as failure:
            raise type(failure)(f"{failure} ({file})") from None
        by_label[label] = raw.with_axis(request)
    return _merged(by_label, request.names)


def excerpts(texts: Mapping[str, str]) -> str:
    """Show each file's name, and under it the file's first and last lines."""
    shown = []
    for name, text in texts.items():
        lines = [line.rstrip() for line in text.splitlines()]
        hidden = len(lines) - 2 * _SHOWN_LINES
        if hidden > 1:
            lines[_SHOWN_LINES:-_SHOWN_LINES] = [f"({hidden:,} more lines)"]
        shown.append(f"{name}:")
        for line in lines:
            ellipsis = " ..." if len(line) > _SHOWN_CHARACTERS else ""
            shown.append(f"  | {line[:_SHOWN_CHARACTERS]}{ellipsis}".rstrip())
    return "\n".join(shown)


def _labels(files: list[str]) -> list[str]:
    """Return the shortest labels that tell the files apart."""
    paths = list(map(PurePath, files))
    stems = [path.stem for path in paths]
    with_folders = [path.with_suffix("").as_posix() for path in paths]
    return next(labels for labels in (stems, with_folders, files) if len(set(labels)) == len(files))


def _request_within(text: str, label: str, request: OutputRequest) -> OutputRequest:
    """Keep the asked names that occur in one file. Two bare columns are that file's series."""
    plain = normalize_name(text)
    names = [name.removeprefix(f"{label}.") for name in request.names]
    names = [
        name
        for name in names
        if re.search(rf"(?<!\w){re.escape(normalize_name(name))}(?!\w)", plain)
    ]
    if not names and request.times and not has_words(text):
        names = [label]
    return OutputRequest(tuple(names), request.times)


def _merged(by_label: dict[str, RawOutputs], asked: Names) -> RawOutputs:
    """Give unnamed numbers their file's label, and prefix it to a name that is in several files."""
    unnamed = {label: raw.unnamed for label, raw in by_label.items() if raw.unnamed is not None}
    named = [(label, name) for label, raw in by_label.items() for name in raw.series]
    counts = Counter(normalize_name(name) for _, name in named)
    for name in asked:
        if counts[normalize_name(name)] > 1:
            choices = [f'"{label}.{name}"' for label in by_label if label not in unnamed]
            raise UnclearOutput(
                f'gave "{name}" in several files; name it as {" or ".join(choices)}'
            )

    # The asked names that no file has go, in their order, to the files that have no names.
    present = {
        *counts,
        *map(normalize_name, unnamed),
        *(normalize_name(".".join(pair)) for pair in named),
    }
    spare_names = [name for name in asked if normalize_name(name) not in present]
    spare_labels = [
        label for label in unnamed if normalize_name(label) not in map(normalize_name, asked)
    ]
    if len(spare_names) > len(spare_labels) and len(unnamed) == len(by_label):
        return RawOutputs(unnamed=np.hstack(list(unnamed.values())))
    renamed = {}
    if len(spare_names) == len(spare_labels):
        renamed = dict(zip(spare_labels, spare_names, strict=True))

    series = {}
    axes = {}
    for label, raw in by_label.items():
        if label in unnamed:
            series[renamed.get(label, label)] = unnamed[label]
        for name, y in raw.series.items():
            prefixed = f"{label}.{name}"
            key = (
                prefixed
                if counts[normalize_name(name)] > 1 or name in unnamed or prefixed in asked
                else name
            )
            series[key] = y
            if name in raw.axes:
                axes[key] = raw.axes[name]
    return RawOutputs(series, axes)


def _read_text(text: str, request: OutputRequest) -> RawOutputs:
    """Read the numbers of one text. Lines that hold none of the asked names are passed over."""
    written = written_lines(text)
    if not written:
        raise RunFailed("gave no output")
    if raw := _read_json([line.strip() for line in written]):
        return raw
    lines = [line for line in plain_lines(written, request.names) if line] or written[-1:]
    return _read_table(lines, request) or _read_lines(lines, request)


def _one_run(numbers: Sequence[float | None]) -> Array:
    return np.array([numbers], dtype=np.float64)


def _read_json(lines: list[str]) -> RawOutputs | None:
    """Read an object that fills whole lines, or a list that also ends the text."""
    starts = [position for position, line in enumerate(lines) if line[0] in "{["]
    for start in dict.fromkeys([*starts[:_JSON_STARTS_TRIED], *starts[-1:]]):
        text = "\n".join(lines[start:])
        try:
            content, end = json.JSONDecoder(parse_int=float).raw_decode(text)
            raw = RawOutputs(dict(_json_members(content)), unnamed=_json_numbers(content))
        except (ValueError, RecursionError):
            continue
        rest = text[end:]
        if rest and (rest[0] != "\n" or not isinstance(content, dict)):
            continue
        if (start and lines[start - 1][-1] in "},[") or "\n{" in rest:
            raise UnclearOutput("gave several JSON values, or a broken one")
        return raw
    if any(line == "{" or line.startswith('{"') for line in lines):
        raise RunFailed("gave broken JSON")
    return None


def _json_numbers(content: Any) -> Array | None:
    """Return a number or a list of numbers as one run, and None for anything else."""
    numbers = []
    for item in content if isinstance(content, list) else [content]:
        if isinstance(item, str) and NUMERAL.fullmatch(item) and is_number(item):
            item = number(item)
        if not isinstance(item, float | bool | None):
            return None
        numbers.append(item)
    return _one_run(numbers)


def _json_members(content: Any, prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Yield an object's numeric members. Those of an inner object are named `outer.inner`."""
    for key, value in content.items() if isinstance(content, dict) else ():
        numbers = _json_numbers(value)
        if numbers is None:
            yield from _json_members(value, f"{prefix}{key}.")
        else:
            yield prefix + key, numbers


class _Table(NamedTuple):
    """A header with its rows. `end` is the position of the first line after them."""

    header: list[str]
    delimiter: str | None
    rows: list[Numbers]
    end: int


def _read_table(lines: list[str], request: OutputRequest) -> RawOutputs | None:
    """Read a line of names, and the rows of numbers under it. Several rows are a series."""
    candidates = (_table_from(lines, start, request.names) for start in range(len(lines) - 1))
    tables = list(filter(None, candidates))
    if not tables:
        return None
    header, delimiter, rows, end = tables[0]
    if len(tables) > 1 or len(set(header)) < len(header):
        raise UnclearOutput("gave several tables, or a table with one name twice")
    # Numbers right under the table, or a row further down, show that it was cut short.
    for distance, line in enumerate(lines[end:]):
        starts_with_number = any(map(is_number, _cells(line, delimiter)[:1]))
        if starts_with_number and (distance == 0 or _table_row(line, delimiter, len(header))):
            raise RunFailed(f'gave a row that does not fit its table: "{lines[end][:60]}"')
    return _read_columns(header, rows, request)


def _table_from(lines: list[str], start: int, asked: Names) -> _Table | None:
    """Return the table whose header is the line at `start`, if there is one."""
    line = lines[start]
    delimiter = next((mark for mark in "\t;," if mark in line), None)
    header = _cells(line.lstrip("#% "), delimiter)
    width = len(header)
    if line[-1] == "=" or any(map(is_number, header)):
        return None
    if not all(map(NameIndex(header, asked).find, asked)) or (not asked and width < 2 and start):
        return None
    first = start + 1
    may_be_units = asked and delimiter and len(_cells(lines[first], delimiter)) == width
    if may_be_units and not _table_row(lines[first], delimiter, width):
        first += 1
    parsed = (_table_row(lines[j], delimiter, width) for j in range(first, len(lines)))
    rows = list(takewhile(bool, parsed))
    if rows and (asked or rows[0][0] is not None):
        return _Table(header, delimiter, rows, first + len(rows))
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _table_row(line: str, delimiter: str | None, width: int) -> Numbers:
    """Return the line's numbers, or none if it is no row of such a table."""
    if delimiter == ";":
        line = line.replace(",", ".")
    numbers = list(map(number, _cells(line, delimiter)))
    return numbers if len(numbers) == width > numbers.count(None) else []


def _read_columns(header: Sequence[str], rows: list[Numbers], request: OutputRequest) -> RawOutputs:
    """Make each numeric column a series. A column "time", or else the first, may be their axis."""
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    # R and pandas write row numbers under an empty name.
    columns.pop("", None)
    unasked = [
        name for name in columns if normalize_name(name) not in map(normalize_name, request.names)
    ]
    times = [name for name in unasked if without_unit(name) == "time"]
    first = next(iter(times or columns), "")
    axis = None
    may_be_axis = request.times or without_unit(first) in AXIS_NAMES
    if may_be_axis and first in unasked and len(rows) > 1 and len(columns) > 1:
        axis = Axis(without_unit(first), _one_run(columns.pop(first)))
        if not request.times and not (np.diff(axis.positions) > 0).all():
            raise RunFailed(f'gave a table whose "{first}" does not increase')
    series = {
        name: _one_run(cells) for name, cells in columns.items() if cells.count(None) < len(rows)
    }
    return RawOutputs(series, dict.fromkeys(series, axis) if axis else {})


def _read_lines(lines: list[str], request: OutputRequest) -> RawOutputs:
    """Read named numbers if there are any, or else the one stretch of lines of bare numbers."""
    asked = request.names
    series = _named_series(lines, asked)
    bare = [position for position, line in enumerate(lines) if is_bare(line)]
    others = [line for line in lines if not is_bare(line)]
    # Numbers that end the text need no name, whatever stands above them.
    ends_unnamed = is_bare(lines[-1]) and (len(bare) == 1 or not "".join(others[-1:]).endswith("="))
    if any(map(NameIndex(series, asked).find, asked)) or (series and not ends_unnamed):
        return RawOutputs({name: _one_run(numbers) for name, numbers in series.items()})
    for line in others:
        if not has_words(line):
            _refuse_doubtful(line)
    if not bare:
        raise RunFailed(f'gave no numbers; its last line is "{lines[-1][:80]}"')
    if bare[-1] - bare[0] >= len(bare):
        raise UnclearOutput("gave numbers without names in several places")
    above = lines[bare[0] - 1] if bare[0] else ""
    return _read_bare(lines[bare[0] : bare[-1] + 1], tokens(above), request)


def _read_bare(lines: list[str], words_above: list[str], request: OutputRequest) -> RawOutputs:
    """Read lines that hold only numbers, as columns if they fit the request, or else in turn."""
    asked = request.names
    if len(asked) < 2 and len(lines) == 1:
        _refuse_doubtful(lines[0])
    rows = [list(map(number, tokens(line))) for line in lines]
    is_header = has_any_name(words_above, asked) or "," in lines[0]
    if asked and is_header and len(words_above) == len(rows[0]) > 1:
        raise UnclearOutput(
            f"gave a table of {quote_names(words_above)}, not of {quote_names(asked)}"
        )
    widths = set(map(len, rows)) if len(rows) > 1 else set()
    timed_header = ["time", *(asked or ["y"])]
    if request.times and widths == {len(timed_header)}:
        return _read_columns(timed_header, rows, request)
    if len(asked) > 1 and widths == {len(asked)}:
        return RawOutputs(dict(zip(asked, map(_one_run, zip(*rows, strict=True)), strict=True)))
    if len(asked) < 2 and widths == {2}:
        raise UnclearOutput("gave two columns without names; name both, or print a header")
    return RawOutputs(unnamed=_one_run([value for row in rows for value in row]))


def _named_series(lines: list[str], asked: Names) -> dict[str, Numbers]:
    """Collect numbers by name. A repeated name goes on, and so do the lines under `name =`."""
    series: dict[str, Numbers] = {}
    open_name = ""
    for line in lines:
        if open_name and is_bare(line):
            series.setdefault(open_name, []).extend(map(number, tokens(line)))
            continue
        values = line if open_name else line.partition("=")[2]
        if has_any_name(tokens(line)[:1], asked) or (
            (open_name or not asked) and not has_words(values)
        ):
            _refuse_doubtful(line)
        stretches = [(name, numbers) for name, numbers in named_numbers(line) if name]
        open_name = line[:-1].strip() if line[-1] in "=:" and not stretches else ""
        # With no names to go by, a comment or a sentence such as "done in 3 s" is no output.
        is_value = ends_in_number(line) or _VALUE_WITH_UNIT.fullmatch(line)
        if not asked and (line[0] in "#%" or not is_value):
            continue
        for name, numbers in stretches:
            if not asked or has_any_name([name], asked):
                _refuse_doubtful(line)
                name = _series_name(name, series, asked)
            series.setdefault(name, []).extend(numbers)
    return series


def _series_name(name: str, series: Mapping[str, Numbers], asked: Names) -> str:
    """Take Fortran's FLOW(3) as the next value of an asked series that has two so far."""
    entry = re.fullmatch(r"(.+)\((\d+)\)", name)
    if entry and asked and name not in asked and int(entry[2]) == len(series.get(entry[1], ())) + 1:
        return entry[1]
    return name


def _refuse_doubtful(line: str) -> None:
    for doubt, pattern in _DOUBTS.items():
        if re.search(pattern, line):
            raise UnclearOutput(f'gave "{line[:60]}", which {doubt}')
