"""The names of inputs that other columns are tied to, as a length is to the same in feet."""

from collections.abc import Mapping, Sequence
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import checked_names, name_positions

#: For an input, the columns that always move with it.
TiedColumns = Mapping[str, Sequence[str]]


def target_name(name: str, tied: TiedColumns) -> str:
    """Name an input's index after all the columns that it stands for.

    >>> target_name("a", {"a": ["a_ft"]})
    'a+a_ft'
    """
    return joined_name([name, *tied[name]]) if name in tied else name


def joined_name(names: Sequence[str]) -> str:
    """Name some inputs that are taken together, briefly if they are many."""
    whole = "+".join(names)
    short = f"{names[0][:100]} and {len(names) - 1} others"
    return whole if len(whole) <= limits.NAME_CHARACTERS // 2 else short


def input_for_name(name: str, tied: TiedColumns) -> str:
    """Return the input that a tied column or a joined name stands for. Other names stay."""
    matches = (each for each in tied if name in (*tied[each], target_name(each, tied)))
    return next(matches, name)


def checked_ties(content: Any, inputs: Sequence[str]) -> dict[str, list[str]]:
    """Check the `tied:` section of a file of inputs."""
    if not isinstance(content, Mapping) or not all(isinstance(v, list) for v in content.values()):
        raise FloodgateError("tied must map an input's name to a list of columns, as in a: [a_ft].")
    tied = {
        str(name): list(checked_names(columns, "tied column", limits.COLUMNS))
        for name, columns in content.items()
    }
    name_positions(tied, inputs, "input under tied:")
    if both := [name for columns in tied.values() for name in columns if name in inputs]:
        raise FloodgateError(f"{quote_names(both)} is an input, so it cannot be listed under tied.")
    return tied
