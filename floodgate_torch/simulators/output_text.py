"""Reading what a program printed or wrote: JSON, a table, `name value` lines, or bare numbers."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, takewhile
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import listing
from floodgate_torch.basics.names import NameIndex, folded, without_unit
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.outputs import Given, RunFailed

#: Fortran writes D for a double's exponent, and drops the letter before three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ed]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)
#: With Fortran's asterisks for a number that does not fit its field.
_NO_NUMBER = re.compile(r"[-+]?(nan(\(\w*\))?|inf|infinity)|na|\*{4,}", re.I)
_TOKEN = re.compile(r"[^\s,;=:\[\]\"]+")
_R_POSITION = re.compile(r"^\s*\[\d+\] (?=\s*\S)")
_DECIMAL_COMMA = re.compile(r"(?:^|[\s=:])[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*$")
#: A first column of such a name holds the positions of a series.
_AXES = ("t", "time", "step", "day", "hour", "month", "year", "x", "z", "depth", "frequency")


def read_outputs(text: str, asked: Sequence[str]) -> Given:
    """The numbers in the text. Lines that hold none of the `asked` names are passed over."""
    lines = _without_rules([_R_POSITION.sub("", line).rstrip() for line in text.splitlines()])
    if not lines:
        raise RunFailed("gave no output")
    return _json(lines) or _table(lines, asked) or _lines(lines, asked)


def _without_rules(lines: list[str]) -> list[str]:
    """Asterisks exactly as wide as all the rows of numbers are no rule, but Fortran's overflow."""
    rows = [line for line in lines if line.strip("* ") and _is_bare(line)]
    widths = set(map(len, rows)) if len(rows) > 1 else set()
    return [
        line.strip()
        for line in lines
        if line.strip().strip("*-=_ ") or (_is_bare(line) and widths == {len(line)})
    ]


def _number(token: str) -> float | None:
    if found := _NUMBER.fullmatch(token):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return np.nan if _NO_NUMBER.fullmatch(token) else None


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
                raise RunFailed("gave several JSON values, or a broken one")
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
    items = [_number(i) if isinstance(i, str) and _NUMBER.fullmatch(i) else i for i in items]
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


def _table(lines: list[str], asked: Sequence[str]) -> Given | None:
    """A line of names, and the rows of numbers under it. Several rows are a series."""
    tables = []
    for at, line in enumerate(lines[:-1]):
        delimiter = next((mark for mark in "\t;," if mark in line), None)
        header = _cells(line.lstrip("#% "), delimiter)
        if any(_number(cell) is not None for cell in header):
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
        raise RunFailed("gave several tables, or a table with one name twice")
    numeric = [_number((_cells(line, delimiter) or [""])[0]) is not None for line in after]
    if any(numeric[:1]) or any(
        starts and _table_row(line, delimiter, len(header))
        for starts, line in zip(numeric, after, strict=True)
    ):
        raise RunFailed(f'gave a row that does not fit its table: "{after[0][:60]}"')
    return _columns(header, rows, asked)


def _table_row(line: str, delimiter: str | None, count: int) -> list[float | None]:
    """Empty if the line is no row of such a table."""
    cells = _cells(line, delimiter)
    numbers = [_number(c.replace(",", ".") if delimiter == ";" else c) for c in cells]
    return numbers if len(cells) == count and any(n is not None for n in numbers) else []


def _columns(header: list[str], rows: list[list[float | None]], asked: Sequence[str]) -> Given:
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    # R and pandas write row numbers under an empty name.
    columns.pop("", None)
    others = [name for name in columns if folded(name) not in map(folded, asked)]
    timed = [name for name in others if without_unit(name) == "time"]
    first, steps = next(iter(timed or columns), ""), []
    axis = without_unit(first)
    if len(rows) > 1 and len(columns) > 1 and axis in _AXES and first in others:
        positions = _row(columns.pop(first))[0]
        if not (np.diff(positions) > 0).all():
            raise RunFailed(f'gave a table whose "{first}" does not increase')
        steps = [f"{axis}{position:.12g}" for position in positions]
    kept = {name: own for name, own in columns.items() if any(n is not None for n in own)}
    return Given({name: _row(own) for name, own in kept.items()}, steps)


def _pairs(line: str) -> list[tuple[str, list[float | None]]]:
    """Each stretch of numbers, with the words before it. Words after the last are a unit."""
    pairs, name = [], ""
    for numeric, group in groupby(_TOKEN.findall(line), lambda token: _number(token) is not None):
        if numeric:
            pairs.append((name, [_number(token) for token in group]))
        else:
            name = " ".join(group)
    return pairs


def _is_bare(line: str) -> bool:
    tokens = _TOKEN.findall(line)
    return bool(tokens) and all(_number(token) is not None for token in tokens)


def _lines(lines: list[str], asked: Sequence[str]) -> Given:
    """Named numbers if there are such, or else the one stretch of lines that hold only numbers."""
    named = _named(lines, asked)
    index = NameIndex(named, asked)
    bare = [at for at, line in enumerate(lines) if _is_bare(line)]
    if any(map(index.find, asked)) or (named and bare[-1:] != [len(lines) - 1]):
        return Given({name: _row(numbers) for name, numbers in named.items()})
    if not bare:
        raise RunFailed(f'gave no numbers; its last line is "{lines[-1][:80]}"')
    if bare[-1] - bare[0] >= len(bare):
        raise RunFailed("gave numbers without names in several places")
    if len(asked) < 2 and len(bare) == 1:
        _refuse_decimal_comma(lines[bare[0]])
    rows = [_pairs(lines[at])[0][1] for at in bare]
    header = _TOKEN.findall(lines[bare[0] - 1]) if bare[0] else []
    headed = any(map(NameIndex(header).find, asked)) or "," in lines[bare[0]]
    if asked and len(header) == len(rows[0]) > 1 and headed:
        raise RunFailed(f"gave a table of {listing(header)}, not of {listing(asked)}")
    if len(asked) > 1 and len(rows) > 1 and {len(row) for row in rows} == {len(asked)}:
        return Given(dict(zip(asked, map(_row, zip(*rows, strict=True)), strict=True)))
    if len(rows) > 1 and len(asked) < 2 and {len(row) for row in rows} == {2}:
        raise RunFailed("gave two columns without names; name both, or print a header")
    return Given(_row([number for row in rows for number in row]))


def _named(lines: list[str], asked: Sequence[str]) -> dict[str, list[float | None]]:
    """A name that comes again continues its series, as do the lines under a lone `name =`."""
    named: dict[str, list[float | None]] = {}
    opened = ""
    for line in lines:
        if opened and _is_bare(line):
            named.setdefault(opened, []).extend(_pairs(line)[0][1])
            continue
        pairs = [(name, numbers) for name, numbers in _pairs(line) if name]
        opened = line[:-1].strip() if line[-1] in "=:" and not pairs else ""
        if not asked and (line[0] in "#%" or _number((_TOKEN.findall(line) or [""])[-1]) is None):
            continue
        for name, numbers in pairs:
            if not asked or any(map(NameIndex([name]).find, asked)):
                _refuse_decimal_comma(line)
            named.setdefault(name, []).extend(numbers)
    return named


def _refuse_decimal_comma(line: str) -> None:
    if _DECIMAL_COMMA.search(line):
        raise RunFailed(
            f'gave "{line[:60]}", which may be one number or two; print a decimal point'
        )
