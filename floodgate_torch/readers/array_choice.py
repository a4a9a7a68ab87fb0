"""Which arrays of a container hold the inputs, and which the outputs."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.readers.array_names import input_names, possible_names
from floodgate_torch.readers.known_layouts import dakota_arrays
from floodgate_torch.readers.maps import describing_cells
from floodgate_torch.readers.stored import Container, Entry, last_part
from floodgate_torch.readers.table import ReadOptions

USUAL_NAMES = (("x", "y"), ("inputs", "outputs"))
_OF_INPUTS = ("x", "inputs", "input", "params", "parameters", "design", "samples")
_RUNS = re.compile(
    r"(run|member|ens(emble)?|sample|reali[sz]ation|simulation|case|number)s?(_?id)?"
)


def choose_arrays(
    container: Container, options: ReadOptions, place: object
) -> tuple[list[str], list[str]]:
    """As told, by the inputs' names, or by custom. With no outputs, the first hold both."""
    wanted = {*map(normalize_name, options.names), *chain(*USUAL_NAMES)}
    objects = [
        n for n, e in container.items() if e.kind == "object" and normalize_name(n) not in wanted
    ]
    data = [
        n
        for n, e in container.items()
        if not (e.kind == "text" or e.describes_axis or n in objects)
    ]
    told = {*map(normalize_name, (*options.names, *options.x, *options.y))}
    aside = describing_cells(container, options)
    run_axes = {axis for name in data for axis in container[name].axes if names_the_runs(axis)}
    if options.partial and len(run_axes) == 1:
        described = [name for name in data if container[name].axes or not container[name].shape]
        aside.update(name for name in described if run_axes.isdisjoint(container[name].axes))
    aside = {name for name in aside if normalize_name(name) not in told}
    data = [name for name in data if name not in aside]
    container = {name: entry for name, entry in container.items() if name not in aside}
    if len(data or container) == 1 and not (options.x and options.y):
        return list(data or container), []
    x, y = ([_find(container, name, place) for name in names] for names in (options.x, options.y))
    if not (x and y) and (dakota := dakota_arrays(container, place)):
        return x or dakota[0], y or dakota[1]
    y = y or _called(options.names[options.inputs :], [a for a in container if a not in x])
    if options.drafting and not x and len(columns := _columns(container, y)) > len(y) + 1:
        return [name for name in container if name in {*columns, *y}], []
    x = x or _called(options.names[: options.inputs], [a for a in container if a not in y])
    by_name = {normalize_name(name): name for name in container}
    for first, second in USUAL_NAMES:
        if first in by_name and second in by_name and by_name[second] not in x:
            x, y = x or [by_name[first]], y or [by_name[second]]
    in_columns = all(name in y or is_column(container[name]) for name in data)
    if options.partial and in_columns and not (x and (y or len(x) < len(data))):
        return [name for name in container if name in {*_columns(container, y), *y}], []
    if not x:
        rest = [name for name in data if name not in y]
        usual = [name for name in rest if normalize_name(last_part(name)) in _OF_INPUTS]
        named = (n for n in rest if _has_columns(container, n, options.names[: options.inputs]))
        x = list(islice(named, 1)) or usual[:1]
        if not x and y and options.partial and all(container[name].axes for name in y):
            # Another file has the inputs, and any further arrays here are outputs too.
            return [name for name in container if name in {*_columns(container, y), *y}], []
        x = x or (rest if y and len(rest) == 1 else [])
    rest = [name for name in data if name not in x]
    if x and not y:
        y = rest if len(rest) == 1 else _along_the_runs(container, rest, container[x[0]])
    if not x or not y:
        raise FloodgateError(
            f"{place} holds the arrays {quote_names(container, 20)}. Name the outputs with "
            f"{format_option(outputs=['A', 'B'])}, or the arrays of the inputs and the outputs with "
            f"{format_option(x='NAME')} and {format_option(y='NAME')}."
        )
    return x, y


def names_the_runs(axis: str) -> bool:
    return bool(_RUNS.fullmatch(normalize_name(last_part(axis))))


def _find(container: Container, name: str, place: object) -> str:
    if name.strip("/") in container:
        return name.strip("/")
    raise unknown_name_error(f"array in {place}:", name, container)


def _called(names: Sequence[str], arrays: Sequence[str]) -> list[str]:
    """The arrays that stand for any of the names, in the container's order."""
    index = NameIndex(map(last_part, arrays))
    return [arrays[at] for at in sorted({at for name in names for at in index.find(name)})]


def _has_columns(container: Container, name: str, inputs: Sequence[str]) -> bool:
    """Whether the file gives a matrix the names of the inputs."""
    entry = container[name]
    if not inputs or len(entry.shape) != 2 or entry.kind != "numbers" or not any(entry.axes):
        return False
    return input_names(possible_names(entry.open(), container), inputs) is not None


def is_column(entry: Entry) -> bool:
    return entry.kind in ("numbers", "text") and 1 < math.prod(entry.shape) == max(entry.shape)


def _columns(container: Container, outputs: Sequence[str]) -> list[str]:
    """The arrays with one value for each run, and the outputs."""
    columns = {n: e for n, e in container.items() if is_column(e) and not e.describes_axis}
    lengths = Counter(max(entry.shape) for entry in columns.values() if entry.kind != "text")
    possible = [
        n for n, _ in lengths.most_common() if all(n in container[y].shape for y in outputs)
    ]
    same = [name for name, entry in columns.items() if [max(entry.shape)] == possible[:1]]
    return list(dict.fromkeys([*same, *outputs]))


def _along_the_runs(container: Container, names: Sequence[str], first: Entry) -> list[str]:
    """The arrays of numbers that have the runs' axis, as the `first` of the inputs shows it."""
    rows = max(first.shape, default=0)
    axis = first.axes[first.shape.index(rows)] if first.axes else ""
    fitting = {name: container[name] for name in names if container[name].kind == "numbers"}
    if axis:
        return [name for name, entry in fitting.items() if axis in entry.axes]
    return [name for name, entry in fitting.items() if is_column(first) and rows in entry.shape]
