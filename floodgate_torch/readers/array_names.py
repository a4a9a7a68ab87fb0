"""Names for an array's columns, from wherever its file keeps them."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.readers.stored import Container, Stored, as_texts, last_part

_NAMING = re.compile(r"name|label|col|header|descriptor|var|field|key|param", re.IGNORECASE)
_OF_OUTPUTS = re.compile(r"(^|[\W_])y|y$|out|resp|qoi|result", re.IGNORECASE)
_OF_INPUTS = re.compile(r"(^|[\W_])x|x$|in(put|_|name)|param|factor", re.IGNORECASE)


@dataclass(frozen=True)
class AxisNames:
    """Texts that may name the positions along an axis.

    Attributes:
        origin: The array or attribute that holds them.
        attached: Whether the file ties them to this array, or they merely have the right number.
    """

    axis: int
    names: list[str]
    origin: str
    attached: bool

    def matches(self, inputs: Sequence[str]) -> int:
        index = NameIndex(self.names)
        return sum(bool(index.find(name)) for name in inputs)


def possible_names(stored: Stored, container: Container) -> list[AxisNames]:
    """Every list of distinct texts that is as long as an axis, the surest first."""
    shape = stored.shape if len(stored.shape) > 1 else ()
    found = [
        AxisNames(axis, names, key, key[0] != "/" and bool(_NAMING.search(key)))
        for key, names in stored.texts.items()
        for axis, length in enumerate(shape)
        if len(names) == length
    ]
    found = [*_from_arrays(stored, shape, container), *found]
    distinct = [each for each in found if len(set(filter(None, each.names))) == len(each.names)]
    return sorted(distinct, key=lambda each: not each.attached)


def _from_arrays(
    stored: Stored, shape: tuple[int, ...], container: Container
) -> Iterator[AxisNames]:
    for name, entry in sorted(container.items(), key=lambda item: not item[1].describes_axis):
        count = math.prod(entry.shape)
        if entry.kind != "text" or count > limits.COLUMNS or count not in entry.shape:
            continue
        for axis in (axis for axis, length in enumerate(shape) if length == count):
            own, theirs = stored.axes[axis] if stored.axes else "", "".join(entry.axes[:1])
            if not (own and theirs) or own == theirs:
                try:
                    yield AxisNames(
                        axis, as_texts(entry.open().read(())), name, bool(own and theirs)
                    )
                except FloodgateError:
                    break


def input_names(found: Sequence[AxisNames], inputs: Sequence[str]) -> AxisNames | None:
    """The list that names the most inputs; or if none is known, one that is surely theirs."""
    if inputs:
        best = max(found, key=lambda each: (each.matches(inputs), each.axis), default=None)
        return best if best and best.matches(inputs) else None
    hinted = [each for each in found if each.attached or _hints(each, _OF_INPUTS, _OF_OUTPUTS)]
    return min(hinted, key=lambda each: (not each.attached, len(each.names)), default=None)


def output_names(
    stored: Stored, found: Sequence[AxisNames], stem: str, taken: Sequence[str]
) -> list[str] | None:
    """Names for the flattened columns of an array with its runs first, if any axis has some."""
    parts: list[Sequence[object]] = []
    for axis, length in list(enumerate(stored.shape))[1:]:
        fitting = [
            each
            for each in found
            if each.axis == axis and each.origin not in taken
            if each.attached or _OF_OUTPUTS.search(last_part(each.origin))
        ]
        parts.append(fitting[0].names if fitting else range(1, length + 1))
    if all(isinstance(part, range) for part in parts):
        return None
    return ["_".join(map(str, filter(None, (stem, *each)))) for each in product(*parts)]


def _hints(each: AxisNames, own: re.Pattern[str], other: re.Pattern[str]) -> bool:
    name = last_part(each.origin)
    return bool(own.search(name) or (_NAMING.search(name) and not other.search(name)))
