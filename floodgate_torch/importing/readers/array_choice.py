"""Which arrays of a container hold the inputs, and which the outputs."""

from collections.abc import Sequence

from floodgate_torch.errors import FloodgateError, listing, unknown
from floodgate_torch.importing.readers.stored import Container, last_part
from floodgate_torch.importing.readers.table import ReadOptions
from floodgate_torch.names import NameIndex, folded

_USUAL = (("x", "y"), ("inputs", "outputs"))


def choose_arrays(
    container: Container, options: ReadOptions, place: object
) -> tuple[list[str], list[str]]:
    """As told, by the inputs' names, or by custom. With no outputs, the one array holds both."""
    data = [
        n for n, entry in container.items() if entry.kind != "text" and not entry.describes_axis
    ]
    if len(data or container) == 1 and not (options.x and options.y):
        return list(data or container), []
    x, y = ([_find(container, name, place) for name in names] for names in (options.x, options.y))
    x = x or _called(options.names[: options.inputs], [a for a in container if a not in y])
    y = y or _called(options.names[options.inputs :], [a for a in container if a not in x])
    by_name = {folded(name): name for name in container}
    for first, second in _USUAL:
        if first in by_name and second in by_name and by_name[second] not in x:
            x, y = x or [by_name[first]], y or [by_name[second]]
    rest = [name for name in data if name not in x]
    if x and not y and len(rest) == 1:
        y = rest
    if not x or not y:
        raise FloodgateError(
            f"{place} holds the arrays {listing(container, 20)}. "
            "Name those of the inputs and the outputs with --x NAME and --y NAME."
        )
    return x, y


def _find(container: Container, name: str, place: object) -> str:
    if name.strip("/") in container:
        return name.strip("/")
    raise unknown(f"array in {place}:", name, container)


def _called(names: Sequence[str], arrays: Sequence[str]) -> list[str]:
    """The arrays that stand for any of the names, in the container's order."""
    index = NameIndex(map(last_part, arrays))
    return [arrays[at] for at in sorted({at for name in names for at in index.find(name)})]
