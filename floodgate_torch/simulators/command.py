"""A user's command line, checked and made to work from any folder. Nothing here runs it."""

import hashlib
import os
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.telling import tell
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.files.decoding import detect_encoding
from floodgate_torch.files.packaged import or_example
from floodgate_torch.files.writing import existing
from floodgate_torch.simulators.placeholders import names_in

STDOUT, STDERR = "stdout.log", "stderr.log"
#: Stands for the run's number, unless an input has that name.
RUN = "run"
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")
_TEMPLATE_ENDINGS = (".tpl", ".tmpl", ".template")
_TEMPLATE_BYTES = 2**27


@dataclass(frozen=True)
class Template:
    """A file that each run gets a filled copy of, under each of `names`."""

    names: tuple[str, ...]
    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, given: str) -> "Template":
        path = existing(or_example(Path(given)), "template")
        limits.require_at_most(path.stat().st_size, _TEMPLATE_BYTES, "bytes", path)
        encoding = detect_encoding(path)
        try:
            text = path.read_bytes().decode(encoding, "surrogateescape")
        except UnicodeError:
            raise FloodgateError(f"{path} is not valid {encoding} text.") from None
        names = (path.name, path.stem) if path.suffix in _TEMPLATE_ENDINGS else (path.name,)
        return cls(names, text, encoding, path.stat().st_mode & 0o777 | 0o600)


@dataclass(frozen=True)
class Command:
    """What to run in a run's folder.

    Attributes:
        words: With their placeholders, and with whole paths for the user's files.
        results: The file in which the program leaves its outputs, if it does not print them.
        files: The program, and the files that its arguments name.
    """

    words: tuple[str, ...]
    templates: tuple[Template, ...]
    results: str | None
    files: tuple[Path, ...]

    @classmethod
    def checked(
        cls, text: str, templates: Sequence[str], results: str | None, inputs: Sequence[str]
    ) -> "Command":
        typed, read = _split(text), tuple(map(Template.read, templates))
        own = _own_names(templates, read, results)
        if os.path.normpath(typed[0]) in own:
            words = [os.path.join(".", own[os.path.normpath(typed[0])])]
        else:
            words = [_program(typed[0])]
        words += [_placed(word, own) for word in typed[1:]]
        _check_placeholders(typed, dict(zip(templates, read, strict=True)), inputs)
        paths = [Path(part) for word in words for part in (word, word.partition("=")[2])]
        files = [path for path in paths if path.is_absolute() and os.path.isfile(path)]
        return cls(tuple(words), read, results, tuple(files))

    def digest(self) -> str:
        """Changes with the program, the files that its arguments name, and the templates."""
        digest = hashlib.sha256()
        for path in self.files:
            try:
                with path.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
            except PermissionError:
                digest.update(str(path.stat().st_size).encode())
        for template in self.templates:
            digest.update(template.text.encode(errors="surrogateescape"))
        return digest.hexdigest()[:16]


def _split(text: str) -> list[str]:
    """As a POSIX shell splits it, but on Windows a backslash is part of a path."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if os.name == "nt" else lexer.escape
    try:
        words = list(lexer)
    except ValueError as error:
        raise FloodgateError(f"The command cannot be split into words: {error}.") from None
    if not words:
        raise FloodgateError('The command is empty. Give one such as "./model {load} {width}".')
    if found := [word for word in words if word in _SHELL_WORDS]:
        raise FloodgateError(
            f'The command has "{found[0]}", but it is run with no shell. Put the line in a script, '
            "and name that."
        )
    return words


def _own_names(
    given: Sequence[str], templates: Sequence[Template], results: str | None
) -> dict[str, str]:
    """How the command may spell each file of the run's folder -> its name there."""
    names = [name for template in templates for name in template.names]
    if results is not None:
        if PurePath(results).is_absolute() or ".." in PurePath(results).parts:
            raise FloodgateError(
                f"The results file {results} lies outside a run's own folder, where runs would "
                "overwrite "
                "each other. Give the name that the program writes in its working folder."
            )
        names.append(os.path.normpath(results))
    if twice := [name for name in names if names.count(name) > 1 or name in (STDOUT, STDERR)]:
        raise FloodgateError(f'Two files in a run\'s folder would be named "{twice[0]}".')
    paths = {os.path.normpath(p): t.names[0] for p, t in zip(given, templates, strict=True)}
    return paths | {name: name for name in names}


def _program(word: str) -> str:
    path = or_example(Path(word))
    if found := shutil.which(word) or shutil.which(os.path.abspath(path)):
        return os.path.abspath(found)
    if os.path.isfile(path):
        raise FloodgateError(
            f"{word} is not executable. Run chmod +x on it, or put its interpreter before it."
        )
    raise FloodgateError(f'The program "{word}" of the command is neither here nor on the PATH.')


def _placed(word: str, own: dict[str, str]) -> str:
    """The word, with a path from here replaced by one that holds in a run's folder."""
    flag, equals, value = word.partition("=")
    if equals and value and not os.path.exists(word):
        return f"{flag}={_placed(value, own)}"
    if word and os.path.normpath(word) in own:
        return own[os.path.normpath(word)]
    folder = os.path.dirname(word.partition("{")[0])
    try:
        path = or_example(Path(word))
    except (OSError, ValueError):
        return word
    if os.path.isfile(path):
        return os.path.abspath(path)
    read_from_folder = "{" in word or os.path.isdir(word)
    if read_from_folder and folder not in ("", ".") and os.path.isdir(folder):
        return os.path.join(os.getcwd(), word)
    return word


def _check_placeholders(
    words: list[str], templates: dict[str, Template], inputs: Sequence[str]
) -> None:
    known = dict.fromkeys([*inputs, RUN])
    used = set().union(
        *(names_in(word, known, "--command") for word in words),
        *(names_in(template.text, known, path) for path, template in templates.items()),
    )
    unused = [name for name in inputs if name not in used]
    if len(unused) == len(inputs):
        raise FloodgateError(
            f"No input reaches the program. Write {{{inputs[0]}}} and the like in the command, or "
            "in a template."
        )
    if unused:
        tell([Code.UNUSED_INPUTS(inputs=unused)])
