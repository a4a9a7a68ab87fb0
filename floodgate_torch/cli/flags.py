"""Flags from declared options, and the few others that several commands share."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from typer import Argument, Option

from floodgate_torch.basics.command_line import (
    REPEATABLE_OPTIONS,
    flag_name,
    split_names,
    split_pairs,
)
from floodgate_torch.basics.settings import Options
from floodgate_torch.options.signatures import Fields, expanded

_Command = Callable[..., None]


def flag(text: str | None, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, show_default=False)


ConfigFile = Annotated[str | None, flag("A YAML file, or a built-in study's name.", metavar="FILE")]
Device = Annotated[str | None, flag("cpu, cuda, cuda:N or mps (default: cuda if present).")]
Logs = Annotated[Path | None, flag("TensorBoard's folder (default logs/NAME).", metavar="DIR")]
Overwrite = Annotated[bool, flag("Replace what is at --out.", "--overwrite")]
Resume = Annotated[bool, flag("Continue after an interruption.", "--resume")]
RunsOut = Annotated[Path, flag("The runs file to write.", "--out", metavar="RUNS.h5")]
TABLES = "Tables of whole runs, or inputs and outputs."
Files = Annotated[list[Path], Argument(help=TABLES)]
PartialInputs = Annotated[
    Path | None,
    flag("The distributions of some or all inputs. The rest is drafted.", metavar="FILE"),
]
ExtraFiles = Annotated[
    list[Path] | None,
    flag("Runs that only help to train, such as a coarse model's.", "--extra-runs", metavar="FILE"),
]
Forcing = Annotated[Path | None, flag("Hymod's daily record.", metavar="FILE")]


def with_flags(**groups: Fields) -> Callable[[_Command], _Command]:
    """Each named parameter of a command becomes a group of flags, and gets those that were set."""

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def parsing(**arguments: Any) -> None:
            for group, fields in groups.items():
                typed = {name: own for name, own in arguments[group].items() if own is not False}
                arguments[group] = {n: _parsed(n, fields[n], own) for n, own in typed.items()}
            command(**arguments)

        return expanded(parsing, groups, _declared)

    return decorate


def _kind(field: FieldInfo) -> Any:
    """The field's type, or the first of its union."""
    kind = field.annotation
    while get_args(kind) and get_origin(kind) not in (list, dict, Literal):
        kind = get_args(kind)[0]
    return kind


def _declared(name: str, field: FieldInfo) -> tuple[Any, Any]:
    kind = _kind(field)
    typed = kind if kind in (bool, int, float) else str
    if name in REPEATABLE_OPTIONS or get_origin(kind) is dict:
        typed = list[str]
    usual = flag_name(name)
    spellings = dict.fromkeys([usual, usual.replace("ised", "ized"), usual.replace("mize", "mise")])
    declared = Annotated[typed | None, flag(field.description, *spellings, metavar=field.title)]  # type: ignore[valid-type]
    return declared, inspect.Parameter.empty if field.is_required() else None


def _parsed(name: str, field: FieldInfo, typed: Any) -> Any:
    kind = _kind(field)
    if get_origin(kind) is dict:
        parse = split_names if kind == dict[str, list[str]] else _any_value
        return {key: parse(text) for key, text in split_pairs(typed, flag_name(name)).items()}
    return (
        split_names(typed) if get_origin(kind) is list and name not in REPEATABLE_OPTIONS else typed
    )


def _any_value(text: str) -> Any:
    """A list, a truth value, a number or text."""
    if "," in text:
        return [_any_value(part) for part in split_names(text)]
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def with_forcing(simulating: Options, forcing: Path | None) -> Options:
    """`--forcing FILE` is short for `--option forcing=FILE`."""
    options = simulating.get("options", {}) | {"forcing": str(forcing)}
    return simulating | {"options": options} if forcing else simulating
