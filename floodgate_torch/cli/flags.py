"""Flags that are made from declared options, and the few others that commands share."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from floodgate_torch.basics.command_line import (
    REPEATABLE_OPTIONS,
    flag_name,
    split_names,
    split_pairs,
)
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options

_Command = Callable[..., None]


def flag(help_text: str | None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help_text, metavar=metavar, show_default=False)


TABLES_HELP = (
    "Name a table with one row for each run. Several files may hold more runs, or the inputs and "
    "then the outputs."
)
ConfigFile = Annotated[
    str | None,
    flag(
        "Read settings from this YAML file, or use the built-in study of this name.", metavar="FILE"
    ),
]
Device = Annotated[
    str | None,
    flag(
        "Compute on cpu, cuda, cuda:N or mps. The default is cuda if there is such a GPU.",
        metavar="NAME",
    ),
]
Overwrite = Annotated[bool, flag("Replace the file at --out, if there is one.", "--overwrite")]
PartialInputs = Annotated[
    Path | None,
    flag(
        "Read the distributions of some or all inputs from this file. The others are fitted to "
        "the runs, as a draft.",
        metavar="FILE",
    ),
]
ModelFactory = Annotated[
    str | None,
    flag("Name the function that builds your own torch module.", "--model", metavar="MODULE:NAME"),
]
Forcing = Annotated[
    Path | None,
    flag(
        "Read the daily rain, evaporation and flow for the simulator hymod from this file.",
        metavar="FILE",
    ),
]


def load_factory(reference: str | None) -> Any:
    """Import the function that `--model` names, if that flag was given."""
    if reference is None:
        return None
    if not all(reference.rpartition(":")):
        raise FloodgateError(
            "--model takes MODULE:NAME or FILE.py:NAME, such as nets.py:build, but got "
            f'"{reference}". A built-in architecture is chosen in the section model: of a config.'
        )
    from floodgate_torch.simulators.user_code import load_function

    return load_function(reference)


def with_forcing(simulating: Options, forcing: Path | None) -> Options:
    """Expand `--forcing FILE`, which is short for `--option forcing=FILE`."""
    if forcing is None:
        return simulating
    return simulating | {"options": simulating.get("options", {}) | {"forcing": str(forcing)}}


def with_flags(**groups: Mapping[str, FieldInfo]) -> Callable[[_Command], _Command]:
    """Give a command a flag for each of some declared options.

    Each keyword names a parameter of the command. In the signature that typer sees, the group's
    flags stand in its place. When the command runs, it gets the options that the user set. An
    option may be in several groups, and its first group then gives its help.
    """
    flagged = {name for fields in groups.values() for name in fields}

    def decorate(command: _Command) -> _Command:
        signature = inspect.signature(command)
        parameters: dict[str, inspect.Parameter] = {}
        for parameter in signature.parameters.values():
            if parameter.name not in groups:
                parameters[parameter.name] = parameter
            for name, field in groups.get(parameter.name, {}).items():
                parameters.setdefault(name, _flag_parameter(name, field))

        # Annotations are not copied, since typer would prefer them to those of the new signature.
        @wraps(command, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def run(**arguments: Any) -> None:
            plain = {name: value for name, value in arguments.items() if name not in flagged}
            options = {group: _options_set(fields, arguments) for group, fields in groups.items()}
            command(**plain, **options)

        run.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        return run

    return decorate


def _base_type(field: FieldInfo) -> Any:
    """Return the field's type, or the first member of its union."""
    kind = field.annotation
    while get_args(kind) and get_origin(kind) not in (list, dict, Literal):
        kind = get_args(kind)[0]
    return kind


def _flag_parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Declare an option to typer. Its default is None, which shows that it was not set."""
    kind = _base_type(field)
    if name in REPEATABLE_OPTIONS or get_origin(kind) is dict:
        kind = list[str]
    elif kind not in (bool, int, float):
        kind = str
    declaration = flag(field.description, flag_name(name), metavar=field.title)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if field.is_required() else None,
        annotation=Annotated[kind | None, declaration],
    )


def _options_set(fields: Mapping[str, FieldInfo], arguments: Mapping[str, Any]) -> Options:
    """Collect the flags of a group that were given, with their lists and pairs split up."""
    options: Options = {}
    for name, field in fields.items():
        value = arguments[name]
        if value is None or value is False:
            continue
        kind = _base_type(field)
        if get_origin(kind) is dict:
            parse = split_names if kind == dict[str, list[str]] else _parse_value
            value = {key: parse(text) for key, text in split_pairs(value, flag_name(name)).items()}
        elif get_origin(kind) is list and name not in REPEATABLE_OPTIONS:
            value = split_names(value)
        options[name] = value
    return options


def _parse_value(text: str) -> Any:
    """Read a value of no declared type as a list, a number, a truth value or else text."""
    if "," in text:
        return [_parse_value(part) for part in split_names(text)]
    for number_type in (int, float):
        with suppress(ValueError):
            return number_type(text)
    return {"true": True, "false": False}.get(text.lower(), text)
