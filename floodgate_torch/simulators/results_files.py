"""One set of outputs from all the files that a program wrote."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np

from floodgate_torch.basics.names import normalize_name
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.output_text import read_outputs
from floodgate_torch.simulators.outputs import Axis, Given, RunFailed, Unclear, Wanted
from floodgate_torch.simulators.printed_numbers import has_words

_SHOWN_LINES, _SHOWN_CHARACTERS = 16, 120


def read_results(texts: Mapping[str, str], wanted: Wanted) -> Given:
    """Numbers without names take their file's. A name in several files gets a prefix."""
    if len(texts) == 1:
        return read_outputs(next(iter(texts.values())), wanted)
    labels = _labels(list(texts))
    given = {
        labels[file]: _read(file, text, _within(text, labels[file], wanted)).with_axis(wanted)
        for file, text in texts.items()
    }
    bare = {label: own.values for label, own in given.items() if isinstance(own.values, np.ndarray)}
    named = {label: own.values for label, own in given.items() if isinstance(own.values, Mapping)}
    counts = Counter(normalize_name(name) for own in named.values() for name in own)
    if twice := [name for name in wanted.names if counts[normalize_name(name)] > 1]:
        choices = " or ".join(f'"{label}.{twice[0]}"' for label in named)
        raise Unclear(f'gave "{twice[0]}" in several files; name it as {choices}')
    found = {
        normalize_name(n)
        for label, own in named.items()
        for name in own
        for n in (name, f"{label}.{name}")
    }
    left = [
        name
        for name in wanted.names
        if normalize_name(name) not in {*found, *map(normalize_name, bare)}
    ]
    unnamed = [
        label for label in bare if normalize_name(label) not in map(normalize_name, wanted.names)
    ]
    if len(left) > len(unnamed) and not named:
        return Given(np.hstack(list(bare.values())))
    renamed = dict(zip(unnamed, left, strict=True)) if len(left) == len(unnamed) else {}
    values: dict[str, Array] = {}
    axes: dict[str, Axis] = {}
    for label, own in given.items():
        if label in bare:
            values[renamed.get(label, label)] = bare[label]
        for name, y in named.get(label, {}).items():
            whole = f"{label}.{name}"
            shared = counts[normalize_name(name)] > 1 or name in bare
            values[key := whole if shared or whole in wanted.names else name] = y
            axes |= {key: own.axes[name]} if name in own.axes else {}
    return Given(values, axes)


def _labels(files: list[str]) -> dict[str, str]:
    """The shortest that tell them apart."""
    paths = [PurePath(file) for file in files]
    ways = ([p.stem for p in paths], [p.with_suffix("").as_posix() for p in paths], files)
    return dict(zip(files, next(way for way in ways if len(set(way)) == len(way)), strict=True))


def _within(text: str, label: str, wanted: Wanted) -> Wanted:
    """Those of the wanted names that this file has. Two bare columns are the file's own series."""
    names, plain = (name.removeprefix(f"{label}.") for name in wanted.names), normalize_name(text)
    found = [
        name
        for name in names
        if re.search(rf"(?<!\w){re.escape(normalize_name(name))}(?!\w)", plain)
    ]
    return Wanted(
        tuple(found) or ((label,) if wanted.times and not has_words(text) else ()), wanted.times
    )


def _read(file: str, text: str, wanted: Wanted) -> Given:
    try:
        return read_outputs(text, wanted)
    except RunFailed as failure:
        raise type(failure)(f"{failure} ({file})") from None


def excerpts(texts: Mapping[str, str]) -> str:
    """Each file's name, and under it its first and last lines."""
    parts = []
    for name, text in texts.items():
        lines = [line.rstrip() for line in text.splitlines()]
        if (hidden := len(lines) - 2 * _SHOWN_LINES) > 1:
            lines[_SHOWN_LINES:-_SHOWN_LINES] = [f"({hidden:,} more lines)"]
        cut = (
            f"{line[:_SHOWN_CHARACTERS]} ..." if line[_SHOWN_CHARACTERS:] else line
            for line in lines
        )
        parts += [f"{name}:", *(f"  | {line}".rstrip() for line in cut)]
    return "\n".join(parts)
