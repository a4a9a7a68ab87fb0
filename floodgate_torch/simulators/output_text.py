"""Reading what a program printed or wrote: JSON, a table, `name value` lines, or bare numbers."""

import csv
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.names import NameIndex, normalize_name, without_unit
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.outputs import AXES, Axis, Given, RunFailed, Unclear, Wanted
from floodgate_torch.simulators.printed_numbers import (
    NUMBER,
    TOKEN,
    has_words,
    is_bare,
    number,
    pairs,
    plain_lines,
    written_lines,
)

#: One number to some readers, and to others several, or only its first part.
_DOUBTFUL = {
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


def read_outputs(text: str, wanted: Wanted) -> Given:
    """The numbers in the text. Lines that hold none of the wanted names are passed over."""
    if not (written := written_lines(text)):
        raise RunFailed("gave no output")
    if given := _json([line.strip() for line in written]):
        return given
    lines = [line for line in plain_lines(written, wanted.names) if line] or [written[-1]]
    return _table(lines, wanted) or _lines(lines, wanted)


def _row(numbers: Sequence[float | None]) -> Array:
    return np.array([numbers], dtype=np.float64)


def _json(lines: list[str]) -> Given | None:
    """An object that fills whole lines, or a list that also ends the text."""
    starts = [at for at, line in enumerate(lines) if line[0] in "{["]
    for start in dict.fromkeys([*starts[:20], *starts[-1:]]):
        try:
            text = "\n".join(lines[start:])
            content, end = json.JSONDecoder(parse_int=float).raw_decode(text)
            rest = text[end:]
            if rest and (rest[0] != "\n" or not isinstance(content, dict)):
                continue
            if (start and lines[start - 1][-1] in "},[") or "\n{" in rest:
                raise Unclear("gave several JSON values, or a broken one")
            if (numbers := _json_numbers(content)) is not None:
                return Given(numbers)
            return Given(dict(_json_members(content, "")))
        except (ValueError, RecursionError):
            continue
    if any(line == "{" or line.startswith('{"') for line in lines):
        raise RunFailed("gave broken JSON")
    return None


def _json_numbers(content: Any) -> Array | None:
    items = content if isinstance(content, list) else [content]
    items = [number(i) if isinstance(i, str) and NUMBER.fullmatch(i) else i for i in items]
    numeric = all(item is None or isinstance(item, float | bool) for item in items)
    return _row(items) if numeric else None


def _json_members(content: Any, prefix: str) -> Iterator[tuple[str, Array]]:
    for key, value in content.items() if isinstance(content, dict) else ():
        if (numbers := _json_numbers(value)) is not None:
            yield prefix + key, numbers
        else:
            yield from _json_members(value, f"{prefix}{key}.")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[]\S*[)\]])?', line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _table(lines: list[str], wanted: Wanted) -> Given | None:
    """A line of names, and the rows of numbers under it. Several rows are a series."""
    tables, asked = [], wanted.names
    for at, line in enumerate(lines[:-1]):
        delimiter = next((mark for mark in "\t;," if mark in line), None)
        header = _cells(line.lstrip("#% "), delimiter)
        if line[-1] == "=" or any(number(cell) is not None for cell in header):
            continue
        index = NameIndex(header, asked)
        if not (all(map(index.find, asked)) if asked else len(header) > 1 or at == 0):
            continue
        units = asked and delimiter and len(_cells(lines[at + 1], delimiter)) == len(header)
        first = at + 1 + bool(units and not _table_row(lines[at + 1], delimiter, len(header)))
        parsed = (_table_row(lines[j], delimiter, len(header)) for j in range(first, len(lines)))
        rows = list(takewhile(bool, parsed))
        if rows and (asked or rows[0][0] is not None):
            tables.append((header, rows, lines[first + len(rows) :], delimiter))
    if not tables:
        return None
    header, rows, after, delimiter = tables[-1]
    if len(tables) > 1 or len(set(header)) < len(header):
        raise Unclear("gave several tables, or a table with one name twice")
    numeric = [number((_cells(line, delimiter) or [""])[0]) is not None for line in after]
    if any(numeric[:1]) or any(
        starts and _table_row(line, delimiter, len(header))
        for starts, line in zip(numeric, after, strict=True)
    ):
        raise RunFailed(f'gave a row that does not fit its table: "{after[0][:60]}"')
    return _columns(header, rows, wanted)


def _table_row(line: str, delimiter: str | None, count: int) -> list[float | None]:
    """Empty if the line is no row of such a table."""
    cells = _cells(line, delimiter)
    numbers = [number(c.replace(",", ".") if delimiter == ";" else c) for c in cells]
    return numbers if len(cells) == count and any(n is not None for n in numbers) else []


def _columns(header: list[str], rows: list[list[float | None]], wanted: Wanted) -> Given:
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    # R and pandas write row numbers under an empty name.
    columns.pop("", None)
    others = [
        name for name in columns if normalize_name(name) not in map(normalize_name, wanted.names)
    ]
    timed = [name for name in others if without_unit(name) == "time"]
    first, axis = next(iter(timed or columns), ""), None
    is_axis = wanted.times or without_unit(first) in AXES
    if len(rows) > 1 and len(columns) > 1 and is_axis and first in others:
        axis = Axis(without_unit(first), _row(columns.pop(first)))
        if not wanted.times and not (np.diff(axis.positions) > 0).all():
            raise RunFailed(f'gave a table whose "{first}" does not increase')
    kept = {name: _row(own) for name, own in columns.items() if any(n is not None for n in own)}
    return Given(kept, dict.fromkeys(kept, axis) if axis else {})


def _lines(lines: list[str], wanted: Wanted) -> Given:
    """Named numbers if there are such, or else the one stretch of lines that hold only numbers."""
    asked = wanted.names
    named = _named(lines, asked)
    index = NameIndex(named, asked)
    bare = [at for at, line in enumerate(lines) if is_bare(line)]
    last = next((line for line in reversed(lines) if not is_bare(line)), "")
    # Numbers on one last line need no name, whatever stands above them.
    unnamed = bare[-1:] == [len(lines) - 1] and (len(bare) == 1 or not last.endswith("="))
    if any(map(index.find, asked)) or (named and not unnamed):
        return Given({name: _row(numbers) for name, numbers in named.items()})
    for line in lines:
        # Numbers alone, with something among them that is none.
        if not is_bare(line) and not has_words(line):
            _refuse_doubtful(line)
    if not bare:
        raise RunFailed(f'gave no numbers; its last line is "{lines[-1][:80]}"')
    if bare[-1] - bare[0] >= len(bare):
        raise Unclear("gave numbers without names in several places")
    if len(asked) < 2 and len(bare) == 1:
        _refuse_doubtful(lines[bare[0]])
    rows = [pairs(lines[at])[0][1] for at in bare]
    header = TOKEN.findall(lines[bare[0] - 1]) if bare[0] else []
    headed = any(map(NameIndex(header).find, asked)) or "," in lines[bare[0]]
    if asked and len(header) == len(rows[0]) > 1 and headed:
        raise Unclear(f"gave a table of {quote_names(header)}, not of {quote_names(asked)}")
    if wanted.times and len(rows) > 1 and {len(row) for row in rows} == {len(asked or "y") + 1}:
        return _columns(["time", *(asked or "y")], rows, wanted)
    if len(asked) > 1 and len(rows) > 1 and {len(row) for row in rows} == {len(asked)}:
        return Given(dict(zip(asked, map(_row, zip(*rows, strict=True)), strict=True)))
    if len(rows) > 1 and len(asked) < 2 and {len(row) for row in rows} == {2}:
        raise Unclear("gave two columns without names; name both, or print a header")
    return Given(_row([each for row in rows for each in row]))


def _named(lines: list[str], asked: Sequence[str]) -> dict[str, list[float | None]]:
    """A name that comes again continues its series, as do the lines under a lone `name =`."""
    named: dict[str, list[float | None]] = {}
    opened = ""
    for line in lines:
        if opened and is_bare(line):
            named.setdefault(opened, []).extend(pairs(line)[0][1])
            continue
        starts = NameIndex(TOKEN.findall(line)[:1])
        after = line if opened else line.partition("=")[2]
        if any(map(starts.find, asked)) or ((opened or not asked) and not has_words(after)):
            _refuse_doubtful(line)
        found = [(name, numbers) for name, numbers in pairs(line) if name]
        opened = line[:-1].strip() if line[-1] in "=:" and not found else ""
        if not asked and (line[0] in "#%" or number((TOKEN.findall(line) or [""])[-1]) is None):
            continue
        for name, numbers in found:
            if not asked or any(map(NameIndex([name]).find, asked)):
                _refuse_doubtful(line)
                name = _series_of(name, named, asked)
            named.setdefault(name, []).extend(numbers)
    return named


def _series_of(name: str, named: Mapping[str, Sequence[Any]], asked: Sequence[str]) -> str:
    """Fortran's FLOW(3) is the next value of an asked series that has two."""
    entry = re.fullmatch(r"(.+)\((\d+)\)", name)
    if entry and name not in asked and asked and int(entry[2]) == len(named.get(entry[1], ())) + 1:
        return entry[1]
    return name


def _refuse_doubtful(line: str) -> None:
    for doubt, pattern in _DOUBTFUL.items():
        if re.search(pattern, line):
            raise Unclear(f'gave "{line[:60]}", which {doubt}')
