"""How an option is typed: as a flag while a command runs, and otherwise as Python."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import shell_line

_OTHER_FLAGS = {
    "groups": "--group",
    "k": "-k",
    "failed_values": "--failed-value",
    "options": "--option",
}
#: Lists whose flag is given once for each entry. Other lists stand between commas.
REPEATED = frozenset(["failed_values", "template", "results", "derive", "within"])
_PAIR = re.compile(r'\s*("(?:[^"]|"")*"|[^=]*?)\s*=(.*)', re.DOTALL)

#: The words of the command that is running.
_command: Sequence[str] | None = None


@contextmanager
def speaking_shell(command: Sequence[str] = ()) -> Iterator[None]:
    """While a command runs, messages name flags and commands."""
    global _command
    before, _command = _command, command
    try:
        yield
    finally:
        _command = before


def either(shell: str, python: str) -> str:
    return python if _command is None else shell


def flag_of(name: str) -> str:
    return _OTHER_FLAGS.get(name, f"--{name.replace('_', '-')}")


def spelled(**options: Any) -> str:
    """Some options as the user would type them. A value of `...` is left to the user.

    >>> spelled(drop_failed=True, outputs=...)
    'drop_failed=True, outputs='
    >>> with speaking_shell():
    ...     spelled(drop_failed=True, outputs=["a", "b"])
    '--drop-failed --outputs a,b'
    """
    keywords = (f"{name}={'' if v is ... else repr(v)}" for name, v in options.items())
    return either(shell_line(flag_words(options)), ", ".join(keywords))


def repeated_with(options: Mapping[str, Any]) -> str:
    """The running command with these options; in Python, the keywords to add.

    They replace any that the command has, unless their flag can be repeated. None drops an option
    that takes a value, and False drops a switch.

    >>> with speaking_shell(["floodgate", "study", "a.csv", "--inputs", "a.yaml", "--seed=1"]):
    ...     repeated_with({"inputs": None, "seed": 2})
    'floodgate study a.csv --seed 2'
    """
    return either(shell_line(_changed(_command or (), options)), spelled(**options))


def study_with(runs_file: Path | None, options: Mapping[str, Any]) -> str:
    """A study of the runs that are being analysed, for options that only a study has."""
    if _command and "study" in _command[1:2]:
        return repeated_with(options)
    folder = f"{runs_file.stem if runs_file else 'runs'}-study"
    dropped = {"ckpt": None, "data": None, "resume": False}
    flags = _changed((_command or ())[2:], {**dropped, **options, "out": folder})
    command = shell_line(["floodgate", "study", str(runs_file), *flags])
    return either(command, f"fg.study(runs, {spelled(**options)})")


def as_typed(file_name: str) -> str:
    """The path by which the running command names a file."""
    return next((word for word in _command or () if Path(word).name == file_name), file_name)


def _changed(command: Sequence[str], options: Mapping[str, Any]) -> list[str]:
    takes_value = {
        flag_of(name): not isinstance(value, bool)
        for name, value in options.items()
        if value is None or not (name in REPEATED or isinstance(value, dict))
    }
    kept = []
    words = iter(command)
    for word in words:
        flag, equals, _ = word.partition("=")
        if flag not in takes_value:
            kept.append(word)
        elif takes_value[flag] and not equals:
            next(words, None)
    return [*kept, *flag_words(options)]


def flag_words(options: Mapping[str, Any]) -> Iterator[str]:
    """The words of a command that set these options."""
    for name, value in options.items():
        if value is True or value is ...:
            yield flag_of(name)
        elif value is not None and value is not False:
            for text in _values(name, value):
                yield from [f"{flag_of(name)}={text}"] if text[:1] == "-" else [flag_of(name), text]


def _values(name: str, value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{joined_names([key], '=')}={joined_names(names)}" for key, names in value.items()]
    if isinstance(value, list):
        return value if name in REPEATED else [joined_names(value)]
    return [str(value)]


def joined_names(names: Iterable[str], delimiter: str = ",") -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="").writerow(names)
    return line.getvalue()


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def split_names(text: str) -> list[str]:
    """Names between commas, quoted as in a CSV file if they hold a comma or a double quote."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def split_pairs(pairs: Iterable[str], flag: str) -> dict[str, str]:
    """From NAME=VALUE. A name that holds an equals sign goes in double quotes."""
    found: dict[str, str] = {}
    for pair in pairs:
        key, value = parts.groups() if (parts := _PAIR.fullmatch(pair)) else ("", "")
        key = split_names(key)[0] if key.startswith('"') else key
        if not key or key in found:
            raise FloodgateError(f'{flag} takes NAME=VALUE, each name once, but got "{pair}".')
        found[key] = value.strip()
    return found
