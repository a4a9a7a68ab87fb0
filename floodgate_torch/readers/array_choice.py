"""Which arrays of a file hold the inputs and the outputs, and what their columns are called."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.readers.arrays import Container, StoredArray, as_texts, last_part
from floodgate_torch.readers.maps import arrays_about_cells
from floodgate_torch.readers.table import ReadOptions

#: What the arrays of inputs and of outputs are called by custom.
USUAL_PAIRS = (("x", "y"), ("inputs", "outputs"))
_USUAL_INPUTS = ("x", "inputs", "input", "params", "parameters", "design", "samples")
_RUN_AXIS = re.compile(
    r"(run|member|ens(emble)?|sample|reali[sz]ation|simulation|case|number)s?(_?id)?"
)
_DAKOTA_RESPONSES = re.compile(r"((models/simulation|interfaces/[^/]+)/[^/]+)/responses/functions")
#: These find, in the name of a list of texts, a hint of what the texts are.
_OF_NAMES = re.compile(r"name|label|col|header|descriptor|var|field|key|param", re.IGNORECASE)
_OF_OUTPUTS = re.compile(r"(^|[\W_])y|y$|out|resp|qoi|result", re.IGNORECASE)
_OF_INPUTS = re.compile(r"(^|[\W_])x|x$|in(put|_|name)|param|factor", re.IGNORECASE)


def choose_arrays(
    container: Container, options: ReadOptions, place: object
) -> tuple[list[str], list[str]]:
    """Choose the arrays: by the user's word, by the columns' names, by custom, or by elimination.

    Returns:
        The arrays of inputs and those of outputs. If there are none of outputs, the first list is
        the columns of one table, whose roles are settled later.
    """
    container, data = _candidates(container, options)
    if len(data or container) == 1 and not (options.x and options.y):
        return list(data or container), []
    x = [_find(container, name, place) for name in options.x]
    y = [_find(container, name, place) for name in options.y]
    if not (x and y) and (dakota := _dakota_arrays(container, place)):
        return x or dakota[0], y or dakota[1]

    y = y or _called(options.names[options.inputs :], _without(container, x))
    columns = _columns_beside(container, y)
    if options.drafting and not x and len(columns) > len(y) + 1:
        return columns, []
    x = x or _called(options.input_names, _without(container, y))
    by_name = {normalize_name(name): name for name in container}
    for first, second in USUAL_PAIRS:
        if first in by_name and second in by_name and by_name[second] not in x:
            x = x or [by_name[first]]
            y = y or [by_name[second]]

    others = _without(data, y)
    has_both_sides = x and (y or len(x) < len(data))
    if options.partial and not has_both_sides and all(container[name].is_column for name in others):
        return columns, []
    x = x or _matrix_of_inputs(container, others, options.input_names)
    if not x and y and options.partial and all(container[name].axes for name in y):
        # Another file has the inputs, and any further columns here are outputs too.
        return columns, []
    if not x and y and len(others) == 1:
        x = others
    if x and not y:
        y = _outputs_beside(container, container[x[0]], _without(data, x))
    if not x or not y:
        raise FloodgateError(
            f"{place} holds the arrays {quote_names(container, 20)}. Name the outputs with "
            f"{format_option(outputs=['A', 'B'])}, or the arrays of the inputs and the outputs "
            f"with {format_option(x='NAME')} and {format_option(y='NAME')}."
        )
    return x, y


def names_the_runs(axis: str) -> bool:
    """Tell whether an axis is called as that of the runs usually is."""
    return bool(_RUN_AXIS.fullmatch(normalize_name(last_part(axis))))


def _candidates(container: Container, options: ReadOptions) -> tuple[Container, list[str]]:
    """Leave out the arrays that hold no runs, unless the user named them.

    Returns:
        The other arrays, and the names of those that are not text, coordinates or stray objects.
    """
    named = {normalize_name(name) for name in (*options.names, *options.x, *options.y)}
    wanted = named.union(*USUAL_PAIRS)
    data = {
        name: array
        for name, array in container.items()
        if array.kind != "text" and not array.is_coordinate
        if array.kind != "matlab object" or normalize_name(name) in wanted
    }
    unused = arrays_about_cells(container, options)
    run_axes = {axis for array in data.values() for axis in array.axes if names_the_runs(axis)}
    if options.partial and len(run_axes) == 1:
        for name, array in data.items():
            if (array.axes or not array.shape) and run_axes.isdisjoint(array.axes):
                unused.add(name)
    kept = {
        name: container[name]
        for name in container
        if name not in unused or normalize_name(name) in named
    }
    return kept, [name for name in data if name in kept]


def _without(names: Iterable[str], excluded: Sequence[str]) -> list[str]:
    return [name for name in names if name not in excluded]


def _find(container: Container, name: str, place: object) -> str:
    if name.strip("/") not in container:
        raise unknown_name_error(f"array in {place}:", name, container)
    return name.strip("/")


def _called(names: Sequence[str], arrays: Sequence[str]) -> list[str]:
    """List the arrays that stand for any of the names, in the file's order."""
    index = NameIndex(map(last_part, arrays))
    positions = {position for name in names for position in index.find(name)}
    return [arrays[position] for position in sorted(positions)]


def _dakota_arrays(container: Container, place: object) -> tuple[list[str], list[str]] | None:
    """Find the inputs and outputs of Dakota's model, which it stores under its interface too."""
    groups = [match[1] for match in map(_DAKOTA_RESPONSES.fullmatch, container) if match]
    groups = [group for group in groups if group.startswith("models")] or groups
    if len(groups) > 1:
        raise FloodgateError(
            f"{place} holds the runs of {quote_names(groups)}. Choose with "
            f"{format_option(x='NAME/variables/continuous')} and "
            f"{format_option(y='NAME/responses/functions')}."
        )
    inputs = [name for name in container if groups and name.startswith(f"{groups[0]}/variables/")]
    return (inputs, [f"{groups[0]}/responses/functions"]) if inputs else None


def _columns_beside(container: Container, outputs: Sequence[str]) -> list[str]:
    """List the outputs and the arrays with one value for each run, in the file's order.

    The number of runs is the commonest length of a column that every output has along some axis.
    """
    lengths = {
        name: array.size
        for name, array in container.items()
        if array.is_column and not array.is_coordinate
    }
    counts = Counter(length for name, length in lengths.items() if container[name].kind != "text")
    shapes = [container[name].shape for name in outputs]
    fitting = [length for length in counts if all(length in shape for shape in shapes)]
    runs = max(fitting, key=counts.__getitem__, default=0)
    return [name for name in container if lengths.get(name) == runs or name in outputs]


def _matrix_of_inputs(container: Container, names: Sequence[str], inputs: list[str]) -> list[str]:
    """Find one array whose columns the file names after the inputs, or that is called as usual."""
    for name in names:
        array = container[name]
        is_matrix = len(array.shape) == 2 and array.kind == "numbers" and any(array.axes)
        if inputs and is_matrix and input_names(possible_names(array, container), inputs):
            return [name]
    return [name for name in names if normalize_name(last_part(name)) in _USUAL_INPUTS][:1]


def _outputs_beside(container: Container, inputs: StoredArray, names: list[str]) -> list[str]:
    """Choose the only array that is left, or else those of numbers with the inputs' long axis."""
    if len(names) == 1:
        return names
    runs = max(inputs.shape, default=0)
    axis = inputs.axes[inputs.shape.index(runs)] if inputs.axes else ""
    numeric = [name for name in names if container[name].kind == "numbers"]
    if axis:
        return [name for name in numeric if axis in container[name].axes]
    return [name for name in numeric if inputs.is_column and runs in container[name].shape]


@dataclass(frozen=True)
class AxisNames:
    """Texts that may name the positions along an axis of an array.

    Attributes:
        axis: Which axis they fit.
        names: The texts.
        origin: The array or attribute that holds them.
        is_attached: Whether the file ties them to this array, or there are merely enough of them.
    """

    axis: int
    names: list[str]
    origin: str
    is_attached: bool

    @property
    def are_distinct(self) -> bool:
        return len(set(self.names) - {""}) == len(self.names)

    def count_among(self, inputs: Sequence[str]) -> int:
        """Count the inputs that these texts name."""
        index = NameIndex(self.names)
        return sum(bool(index.find(name)) for name in inputs)

    def hints_at(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(last_part(self.origin)))


def possible_names(array: StoredArray, container: Container) -> list[AxisNames]:
    """Find every list of different texts that is as long as an axis, the surest first."""
    if len(array.shape) < 2:
        return []
    candidates: list[AxisNames] = []
    for axis, length in enumerate(array.shape):
        candidates += _names_in_arrays(array, axis, container)
        for key, names in array.name_lists.items():
            if len(names) == length:
                is_attached = not key.startswith("/") and bool(_OF_NAMES.search(key))
                candidates.append(AxisNames(axis, names, key, is_attached))
    candidates.sort(key=lambda candidate: not candidate.is_attached)
    return [candidate for candidate in candidates if candidate.are_distinct]


def _names_in_arrays(array: StoredArray, axis: int, container: Container) -> Iterator[AxisNames]:
    """Yield the arrays of text that may lie along an axis, the coordinates first."""
    length = array.shape[axis]
    axis_name = array.axes[axis] if array.axes else ""
    texts = [name for name, other in container.items() if other.kind == "text"]
    for name in sorted(texts, key=lambda name: not container[name].is_coordinate):
        other = container[name]
        other_axis = other.axes[0] if other.axes else ""
        are_both_named = bool(axis_name and other_axis)
        has_the_length = other.size == length <= limits.COLUMNS and length in other.shape
        if has_the_length and (axis_name == other_axis or not are_both_named):
            with suppress(FloodgateError):
                yield AxisNames(axis, as_texts(other.read()), name, are_both_named)


def input_names(candidates: Sequence[AxisNames], inputs: Sequence[str]) -> AxisNames | None:
    """Choose the list that names the most `inputs`, or if none is declared, one that is theirs."""
    if inputs:
        matching = [candidate for candidate in candidates if candidate.count_among(inputs)]
        return max(
            matching, key=lambda texts: (texts.count_among(inputs), texts.axis), default=None
        )
    likely = [
        candidate
        for candidate in candidates
        if candidate.is_attached
        or candidate.hints_at(_OF_INPUTS)
        or (candidate.hints_at(_OF_NAMES) and not candidate.hints_at(_OF_OUTPUTS))
    ]
    return min(likely, key=lambda texts: (not texts.is_attached, len(texts.names)), default=None)


def output_names(
    array: StoredArray, candidates: Sequence[AxisNames], stem: str
) -> list[str] | None:
    """Name the flattened columns of an array with its runs first, if any other axis has names."""
    names_by_axis: dict[int, Sequence[object]] = {}
    for candidate in candidates:
        if candidate.axis > 0 and (candidate.is_attached or candidate.hints_at(_OF_OUTPUTS)):
            names_by_axis.setdefault(candidate.axis, candidate.names)
    if not names_by_axis:
        return None
    parts = [
        names_by_axis.get(axis, range(1, length + 1))
        for axis, length in enumerate(array.shape[1:], 1)
    ]
    prefix = [stem] if stem else []
    return ["_".join(map(str, [*prefix, *words])) for words in product(*parts)]
