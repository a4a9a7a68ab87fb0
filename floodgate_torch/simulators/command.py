"""A user's command line, checked and made to work from any folder. Nothing here runs it."""

import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.reading import existing, or_example
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.simulators.case_folder import CaseFolder
from floodgate_torch.simulators.placeholders import Field, fields_in, filled
from floodgate_torch.simulators.templates import Template

STDOUT, STDERR = "stdout.log", "stderr.log"
#: Stands for the run's number, unless an input has that name.
RUN = "run"
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")
#: Where these lie, and which build they are, differs between machines and changes no result.
_INTERPRETER = re.compile(
    r"(python[\d.]*|pypy3?|Rscript|julia|perl|ruby|node|java|octave(-cli)?|matlab|(ba|da|z)?sh"
    r"|[gm]?awk|env|mpirun|mpiexec|srun)(\.exe)?"
)


@dataclass(frozen=True)
class Command:
    """What to run in a run's folder.

    Attributes:
        words: With their fields, and with whole paths for the user's files.
        results: The files in which the program leaves its outputs.
        files: The program, and the files that its arguments name.
    """

    words: tuple[str, ...]
    templates: tuple[Template, ...]
    case: CaseFolder | None
    results: tuple[str, ...]
    files: tuple[Path, ...]
    fields: tuple[Field, ...]

    @classmethod
    def checked(cls, settings: SimulateSettings, inputs: Sequence[str], out: Path) -> "Command":
        typed = _split(settings.command or "")
        case = CaseFolder.read(settings.folder, out) if settings.folder else None
        results = tuple(_results_name(each, case) for each in settings.results)
        templates = [_template(each, case) for each in settings.template]
        spellings = {
            os.path.normpath(p): t.names[0]
            for p, t in zip(settings.template, templates, strict=True)
        }
        if case:
            written = {*results, STDOUT, STDERR, *(n for each in templates for n in each.names)}
            templates += _further_templates(case, inputs, written)
        names = [*results, *(name for template in templates for name in template.names)]
        logs = [STDERR] if STDOUT in results else [STDERR, STDOUT]
        if twice := [name for name in names if names.count(name) > 1 or name in logs]:
            raise FloodgateError(f'Two files in a run\'s folder would be named "{twice[0]}".')
        spellings |= {name: name for name in names}

        def own(word: str) -> str | None:
            return spellings.get(os.path.normpath(word)) or (case and case.name_of(word)) or None

        program = own(typed[0])
        is_own = program and (program in names or (case and (case.path / program).is_file()))
        words = [os.path.join(".", program or "") if is_own else _program(typed[0])]
        words += [_placed(word, own) for word in typed[1:]]
        paths = [Path(part) for word in words for part in (word, word.partition("=")[2])]
        files = tuple(path for path in paths if path.is_absolute() and os.path.isfile(path))
        case = case and case.without([*names, STDOUT, STDERR])
        fields = _checked_fields(typed, templates, inputs)
        return cls(tuple(words), tuple(templates), case, results or (STDOUT,), files, fields)

    @property
    def own_files(self) -> list[Path]:
        """Those whose content is part of the simulator."""
        named = [path for path in self.files if not _INTERPRETER.fullmatch(path.name)]
        return [*named, *(self.case.path / n for n in self.case.files)] if self.case else named

    def digest(self, files: Sequence[Path]) -> str:
        """Of those files and the templates."""
        digest = hashlib.sha256()
        for path in files:
            try:
                with path.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
            except PermissionError:
                digest.update(str(path.stat().st_size).encode())
        for template in self.templates:
            digest.update(template.text.encode(errors="surrogateescape"))
        return digest.hexdigest()[:16]

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        """An interpreter that this machine has elsewhere is taken from its PATH."""
        words = [filled(word, values) for word in self.words]
        absent = {str(path): path.name for path in self.files if not path.exists()}
        return [absent.get(word, word) for word in words]


def without_interpreters(description: str) -> str:
    """
    >>> without_interpreters("/opt/env/bin/python3.12 -u model.py {a}")
    'python -u model.py {a}'
    """
    word = rf"(?<!\S)(?:'[^']*/|\S*[/\\])?({_INTERPRETER.pattern})'?(?!\S)"
    return re.sub(word, lambda found: found[1].rstrip("0123456789."), description)


def _template(given: str, case: CaseFolder | None) -> Template:
    """One in the case folder keeps its place there."""
    if case and (name := case.name_of(given)):
        return Template.read(existing(case.path / name, "template"), name)
    path = existing(or_example(Path(given)), "template")
    return Template.read(path, path.name)


def _further_templates(case: CaseFolder, inputs: Sequence[str], but: set[str]) -> list[Template]:
    found = list(case.templates([*inputs, RUN], but))
    # A deck that was once filled by hand may lie beside its template.
    made = {name for each in found for name in each.names[1:]}
    found = [each for each in found if each.names[0] not in made]
    if found:
        log_diagnostics([Code.TEMPLATES_FOUND(names=[each.names[0] for each in found])])
    return found


def _results_name(given: str, case: CaseFolder | None) -> str:
    name = (case and case.name_of(given)) or os.path.normpath(given)
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise FloodgateError(
            f"The results file {given} lies outside a run's own folder, where runs would overwrite "
            "each other. Give the name that the program writes in its working folder."
        )
    return name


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


def _program(word: str) -> str:
    path = or_example(Path(word))
    if found := shutil.which(word) or shutil.which(os.path.abspath(path)):
        return os.path.abspath(found)
    if os.path.isfile(path):
        raise FloodgateError(
            f"{word} is not executable. Run chmod +x on it, or put its interpreter before it."
        )
    raise FloodgateError(f'The program "{word}" of the command is neither here nor on the PATH.')


def _placed(word: str, own: Callable[[str], str | None]) -> str:
    """The word, with a path from here replaced by one that holds in a run's folder."""
    flag, equals, value = word.partition("=")
    if equals and value and not os.path.exists(word):
        return f"{flag}={_placed(value, own)}"
    if word and (name := own(word)):
        return name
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


def _checked_fields(
    words: list[str], templates: Sequence[Template], inputs: Sequence[str]
) -> tuple[Field, ...]:
    texts = {"--command": "\n".join(words)} | {str(each.source): each.text for each in templates}
    fields = fields_in(texts, dict.fromkeys([*inputs, RUN]))
    used = {field.name for field in fields}
    unused = [name for name in inputs if name not in used]
    if len(unused) == len(inputs):
        raise FloodgateError(
            f"No input reaches the program. Write {{{inputs[0]}}} and the like in the command, or "
            "in a template."
        )
    if unused:
        log_diagnostics([Code.UNUSED_INPUTS(inputs=unused)])
    return tuple(fields)
