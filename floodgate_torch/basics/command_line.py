"""Options as users type them: as flags while a command runs, and otherwise as Python keywords.

Messages build their advice from these functions, so that it can be pasted in either setting.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import shell_line

_IRREGULAR_FLAGS = {
    "groups": "--group",
    "k": "-k",
    "failed_values": "--failed-value",
    "options": "--option",
}
#: The flag of these lists is given once for each entry. Other lists are separated by commas.
REPEATABLE_OPTIONS = frozenset(["failed_values", "template", "results", "derive", "within"])
_NAME_AND_VALUE = re.compile(r'\s*("(?:[^"]|"")*"|[^=]*?)\s*=(.*)', re.DOTALL)

#: The words of the command that is running, or None when we are called from Python.
_command: Sequence[str] | None = None


@contextmanager
def running_command(command: Sequence[str] = ()) -> Iterator[None]:
    """Within this block, make messages name flags and commands instead of keywords and calls."""
    global _command
    previous = _command
    _command = command
    try:
        yield
    finally:
        _command = previous


def shell_or_python(shell: str, python: str) -> str:
    """Choose the first text while a command runs, and the second otherwise."""
    return python if _command is None else shell


def flag_name(option: str) -> str:
    return _IRREGULAR_FLAGS.get(option, f"--{option.replace('_', '-')}")


def format_option(**options: Any) -> str:
    """Write one option or several as the user would type them. A value of `...` is left open.

    >>> format_option(drop_failed=True, outputs=...)
    'drop_failed=True, outputs='
    >>> with running_command():
    ...     format_option(drop_failed=True, outputs=["a", "b"])
    '--drop-failed --outputs a,b'
    """
    keywords = (f"{name}={'' if value is ... else repr(value)}" for name, value in options.items())
    return shell_or_python(shell_line(flag_words(options)), ", ".join(keywords))


def repeat_command(options: Mapping[str, Any]) -> str:
    """Write the running command with these options; in Python, write the keywords to add.

    They replace any that the command has, unless their flag can be repeated. None drops an option
    that takes a value, and False drops a switch.

    >>> with running_command(["floodgate", "study", "a.csv", "--inputs", "a.yaml", "--seed=1"]):
    ...     repeat_command({"inputs": None, "seed": 2})
    'floodgate study a.csv --seed 2'
    """
    words = _replace_flags(_command or (), options)
    return shell_or_python(shell_line(words), format_option(**options))


def study_command(runs_file: Path | None, options: Mapping[str, Any]) -> str:
    """Write a study of the runs that are being analysed, for options that only a study has."""
    command = _command or ()
    if "study" in command[1:2]:
        return repeat_command(options)
    folder = f"{runs_file.stem if runs_file else 'runs'}-study"
    only_for_analyze = {"ckpt": None, "model": None, "data": None, "resume": False}
    flags = _replace_flags(command[2:], {**only_for_analyze, **options, "out": folder})
    return shell_or_python(
        shell_line(["floodgate", "study", runs_file, *flags]),
        f"fg.study(runs, {format_option(**options)})",
    )


def analyze_command(checkpoint: Path, runs_file: Path | None) -> list[str]:
    """Return the first words of the command that analyses a checkpoint on some runs."""
    return ["floodgate", "analyze", *flag_words({"ckpt": checkpoint, "data": runs_file})]


def path_as_typed(file_name: str) -> str:
    """Return the path by which the running command names a file."""
    return next((word for word in _command or () if Path(word).name == file_name), file_name)


def _replace_flags(command: Sequence[str], options: Mapping[str, Any]) -> list[str]:
    """Remove from a command the flags that the options replace, and append the options."""
    takes_value = {
        flag_name(name): not isinstance(value, bool)
        for name, value in options.items()
        if value is None or not (name in REPEATABLE_OPTIONS or isinstance(value, dict))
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
    """Yield the words of a command that set these options."""
    for name, value in options.items():
        flag = flag_name(name)
        if value is True or value is ...:
            yield flag
        elif value is not None and value is not False:
            for text in _flag_values(name, value):
                # A separate word that starts with a minus sign would be read as a flag.
                yield from [f"{flag}={text}"] if text.startswith("-") else [flag, text]


def _flag_values(option: str, value: Any) -> list[str]:
    """Return one text for each time that the option's flag has to be given."""
    if isinstance(value, dict):
        return [f"{join_names([key], '=')}={join_names(names)}" for key, names in value.items()]
    if isinstance(value, list):
        return value if option in REPEATABLE_OPTIONS else [join_names(value)]
    return [str(value)]


def quote_name(name: str) -> str:
    """Put a name in double quotes, as a CSV file does."""
    return '"' + name.replace('"', '""') + '"'


def join_names(names: Iterable[str], delimiter: str = ",") -> str:
    """Join names as a line of a CSV file, which `split_names` reads back."""
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="").writerow(names)
    return line.getvalue()


def split_names(text: str) -> list[str]:
    """Split at commas. A name that holds a comma or a double quote is quoted as in a CSV file."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def split_pairs(pairs: Iterable[str], flag: str) -> dict[str, str]:
    """Parse texts of the form NAME=VALUE. A name with an equals sign goes in double quotes."""
    values: dict[str, str] = {}
    for pair in pairs:
        match = _NAME_AND_VALUE.fullmatch(pair)
        name, value = match.groups() if match else ("", "")
        if name.startswith('"'):
            name = split_names(name)[0]
        if not name or name in values:
            raise FloodgateError(f'{flag} takes NAME=VALUE, each name once, but got "{pair}".')
        values[name] = value.strip()
    return values
