"""Names that go with inputs: their labels, groups, tied columns, and the texts of figures."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import checked_names, label_positions, name_positions

#: For an input, the columns that always move with it, as a length in feet does with one in metres.
TiedColumns = Mapping[str, Sequence[str]]


def joined_name(names: Sequence[str]) -> str:
    """Name some inputs that are taken together, briefly if they are many."""
    whole = "+".join(names)
    if len(whole) <= limits.NAME_CHARACTERS // 2:
        return whole
    return f"{names[0][:100]} and {len(names) - 1} others"


def target_name(name: str, tied: TiedColumns) -> str:
    """Name an input's index after all the columns that it stands for.

    >>> target_name("a", {"a": ["a_ft"]})
    'a+a_ft'
    """
    return joined_name([name, *tied[name]]) if name in tied else name


def input_for_name(name: str, tied: TiedColumns) -> str:
    """Return the input that a tied column or a joined name stands for. Other names stay."""
    for leader, columns in tied.items():
        if name in columns or name == target_name(leader, tied):
            return leader
    return name


def label_codes(texts: Collection[str], labels: Sequence[str], name: str) -> dict[str, int]:
    """Map each text to its position among the labels of the input `name`, or refuse it."""
    codes = label_positions(texts, labels)
    if strangers := set(texts) - codes.keys():
        raise unknown_name_error(f'label of "{name}":', min(strangers), labels)
    return codes


def checked_ties(section: Any, inputs: Sequence[str]) -> dict[str, list[str]]:
    """Check the `tied:` section of a file of inputs."""
    if not isinstance(section, Mapping) or not all(
        isinstance(columns, list) for columns in section.values()
    ):
        raise FloodgateError("tied must map an input's name to a list of columns, as in a: [a_ft].")
    tied = {
        str(name): list(checked_names(columns, "tied column", limits.COLUMNS))
        for name, columns in section.items()
    }
    name_positions(tied, inputs, "input under tied:")
    if both := [name for columns in tied.values() for name in columns if name in inputs]:
        raise FloodgateError(f"{quote_names(both)} is an input, so it cannot be listed under tied.")
    return tied


def checked_groups(groups: Any, inputs: Sequence[str]) -> dict[str, list[str]]:
    """Check that the members of each group are inputs, and that its name is no other input's."""
    if not isinstance(groups, Mapping):
        raise FloodgateError("groups must map each group's name to a list of inputs.")
    checked = {}
    for key, listed in groups.items():
        (name,) = checked_names([key], "group", 1)
        if not isinstance(listed, list | tuple | str):
            raise FloodgateError(f'The group "{name}" must be a list of inputs.')
        members = list(checked_names(listed, f'member of "{name}"', limits.INPUTS))
        name_positions(members, inputs, "input")
        if name in inputs and members != [name]:
            raise FloodgateError(f'The group "{name}" has the name of an input. Rename it.')
        checked[name] = members
    return checked


def checked_texts(texts: Any, section: str) -> dict[str, str]:
    """Check the `labels:` or the `units:` section, and put each text on one line."""
    if not isinstance(texts, Mapping):
        raise FloodgateError(f"{section} must map names to texts, as in {{load: N}}.")
    for name, text in texts.items():
        if not isinstance(text, str | int) or len(str(text)) > limits.NAME_CHARACTERS:
            raise FloodgateError(f'{section}: "{name}" needs one short text. Put it in quotes.')
    return {str(name): " ".join(str(text).split()) for name, text in texts.items() if text != ""}
