"""A user's command line and case folder, checked and made to work in a run's folder.

Nothing here runs the command.
"""

import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any, Self

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.reading import existing, or_example
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.simulators.templates import (
    TEMPLATE_SUFFIXES,
    Field,
    Template,
    fields_in,
    fill,
    has_fields,
)

STDOUT = "stdout.log"
STDERR = "stderr.log"
#: This field stands for the run's number, unless an input has that name.
RUN_FIELD = "run"
_SHELL_WORDS = ("|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>")
#: Where these lie, and which build they are, differs between machines and changes no result.
_INTERPRETER = re.compile(
    r"(python[\d.]*|pypy3?|Rscript|julia|perl|ruby|node|java|octave(-cli)?|matlab|(ba|da|z)?sh"
    r"|[gm]?awk|env|mpirun|mpiexec|srun)(\.exe)?"
)
#: These include the logs of the very job that runs us, which grow as it goes.
_NEVER_COPIED = re.compile(
    r"\.(git|hg|svn|ipynb_checkpoints|DS_Store)|__pycache__|(nohup|slurm-[\d_]+)\.out"
)
#: Such files are not searched for fields: code has braces too, and a backup is no part of a case.
_NEVER_SEARCHED = (".py", ".ipynb", ".awk", ".pl", ".r", ".tcl", ".md", ".tex", ".bak", ".orig")
_SEARCHED_BYTES = 2**22


@dataclass(frozen=True)
class CaseFolder:
    """A solver's case folder, of which each run gets a copy. Names are paths within it.

    Attributes:
        links: Where each link points. A target outside the folder is absolute, and runs share it.
    """

    path: Path
    folders: tuple[str, ...]
    files: tuple[str, ...]
    links: dict[str, str]

    @classmethod
    def read(cls, typed: str, ours: Sequence[Path]) -> Self:
        """List the folder, less the paths that we write and any subfolder that holds them."""
        path = or_example(Path(typed)).resolve()
        if not path.is_dir():
            raise FloodgateError(
                f"{typed}: there is no such folder. Check the name, and the folder that you are in."
            )
        skipped = {entry for written in ours for entry in (written, *written.parents)}
        folders = []
        files = []
        links = {}
        for entry in _entries(path, skipped):
            name = str(entry.relative_to(path))
            if entry.is_symlink():
                target = Path(os.path.realpath(entry))
                is_inside = target.is_relative_to(path)
                links[name] = os.path.relpath(target, entry.parent) if is_inside else str(target)
            elif entry.is_dir():
                folders.append(name)
            elif entry.is_file():
                files.append(name)
        return cls(path, tuple(folders), tuple(files), links)

    def name_of(self, word: str) -> str | None:
        """Return the name for a path that starts in this folder, or in the current one."""
        name = os.path.normpath(word)
        if name in (*self.files, *self.links, *self.folders):
            return name
        with suppress(OSError, ValueError):
            whole = Path(os.path.abspath(or_example(Path(word))))
            for path in (whole.parent.resolve() / whole.name, whole.resolve()):
                if word and path.is_relative_to(self.path) and (os.sep in name or path.exists()):
                    return str(path.relative_to(self.path))
        return None

    def templates(self, field_names: Collection[str], skipped: Collection[str]) -> list[Template]:
        """Find the files that have a template's suffix, or that hold one of the fields."""
        templates = []
        shared = [name for name, target in self.links.items() if os.path.isabs(target)]
        for name in (*self.files, *shared):
            path = self.path / name
            if name in skipped or not path.is_file() or name.endswith("~"):
                continue
            if path.suffix in TEMPLATE_SUFFIXES:
                templates.append(Template.read(path, name))
            elif (
                path.suffix.lower() not in _NEVER_SEARCHED and path.stat().st_size < _SEARCHED_BYTES
            ):
                with suppress(FloodgateError):
                    template = Template.read(path, name)
                    if has_fields(template.text, field_names):
                        templates.append(template)
        # A deck that was once filled by hand may lie beside its template.
        generated = {name for template in templates for name in template.names[1:]}
        return [template for template in templates if template.names[0] not in generated]

    def without(self, names: Collection[str]) -> Self:
        """Leave out the files that each run writes anew, wherever a link leads to them."""
        removed = set(names)
        links = dict(self.links)
        for name in names:
            parent = Path(os.path.realpath((self.path / name).parent))
            if not parent.is_relative_to(self.path):
                raise FloodgateError(
                    f"{self.path / name} lies behind a link to {parent}, where runs would "
                    "overwrite each other. Put a folder in place of the link."
                )
            removed.add(str(parent.relative_to(self.path) / Path(name).name))
            if os.path.isabs(links.get(name, "")):
                del links[name]
            elif name in links:
                removed.add(os.path.normpath(Path(name).parent / links[name]))
        files = tuple(name for name in self.files if name not in removed)
        return replace(self, files=files, links=links)

    def copy_to(self, folder: Path) -> None:
        for name in self.folders:
            (folder / name).mkdir()
        for name in self.files:
            copied = folder / name
            shutil.copy2(self.path / name, copied)
            copied.chmod(copied.stat().st_mode | 0o200)
        for name, target in self.links.items():
            (folder / name).symlink_to(target)


def _entries(folder: Path, skipped: Collection[Path]) -> Iterator[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise FloodgateError(f"Cannot read {folder}: {error.strerror}.") from None
    for entry in entries:
        if entry in skipped or _NEVER_COPIED.fullmatch(entry.name) or _is_our_log(entry):
            continue
        yield entry
        if entry.is_dir() and not entry.is_symlink():
            yield from _entries(entry, skipped)


def _is_our_log(path: Path) -> bool:
    """Say whether our standard output or standard error goes to this file."""
    with suppress(OSError):
        return any(os.path.samestat(path.stat(), os.fstat(stream)) for stream in (1, 2))
    return False


@dataclass(frozen=True)
class Command:
    """What to run in a run's folder.

    Attributes:
        words: The command's words, with their fields, and with whole paths for the user's files.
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
    def checked(
        cls, settings: SimulateSettings, inputs: Sequence[str], ours: Sequence[Path]
    ) -> Self:
        """Check the command. `ours` are the resolved paths of the runs file and its folder."""
        typed_words = _split(settings.command or "")
        case = CaseFolder.read(settings.folder, ours) if settings.folder else None
        results = tuple(_results_name(typed, case) for typed in settings.results)
        templates = _templates(settings.template, case, inputs, results)
        written = [*results, *(name for template in templates for name in template.names)]
        logs = [STDERR] if STDOUT in results else [STDERR, STDOUT]
        for name in written:
            if written.count(name) > 1 or name in logs:
                raise FloodgateError(
                    f'Two files in a run\'s folder would be named "{name}". Rename one of them.'
                )
        # The command may name a template by its path from here, or by its name in a run's folder.
        local_names = {
            os.path.normpath(typed): template.names[0]
            for typed, template in zip(settings.template, templates, strict=False)
        } | {name: name for name in written}
        words = _relocated_words(typed_words, local_names, case)
        paths = [Path(part) for word in words for part in (word, word.partition("=")[2])]
        return cls(
            words=words,
            templates=templates,
            case=case and case.without([*written, STDOUT, STDERR]),
            results=results or (STDOUT,),
            files=tuple(path for path in paths if path.is_absolute() and os.path.isfile(path)),
            fields=_checked_fields(typed_words, templates, inputs),
        )

    @property
    def simulator_files(self) -> list[Path]:
        """The files, other than templates, whose content is part of the simulator."""
        files = [path for path in self.files if not _INTERPRETER.fullmatch(path.name)]
        if self.case:
            files += [self.case.path / name for name in self.case.files]
        return files

    def digest(self) -> str:
        """Hash the simulator's files and templates. A file that we may only run counts by size."""
        digest = hashlib.sha256()
        for path in self.simulator_files:
            try:
                with path.open("rb") as stream:
                    digest.update(hashlib.file_digest(stream, "sha256").digest())
            except PermissionError:
                digest.update(str(path.stat().st_size).encode())
        for template in self.templates:
            digest.update(template.text.encode(errors="surrogateescape"))
        return digest.hexdigest()[:16]

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        """Return one run's words. An interpreter that a worker has elsewhere comes from PATH."""
        absent = {str(path): path.name for path in self.files if not path.exists()}
        return [absent.get(word) or fill(word, values) for word in self.words]


def without_interpreters(description: str) -> str:
    """Drop the folder and the version of each interpreter in a command.

    >>> without_interpreters("/opt/env/bin/python3.12 -u model.py {a}")
    'python -u model.py {a}'
    """
    word = rf"(?<!\S)(?:'[^']*/|\S*[/\\])?({_INTERPRETER.pattern})'?(?!\S)"
    return re.sub(word, lambda match: match[1].rstrip("0123456789."), description)


def _split(text: str) -> list[str]:
    """Split the command as a POSIX shell would. On Windows, a backslash is part of a path."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if os.name == "nt":
        lexer.escape = ""
    try:
        words = list(lexer)
    except ValueError as error:
        raise FloodgateError(f"The command cannot be split into words: {error}.") from None
    if not words:
        raise FloodgateError('The command is empty. Give one such as "./model {load} {width}".')
    for word in words:
        if word in _SHELL_WORDS:
            raise FloodgateError(
                f'The command has "{word}", but it is run with no shell. Put the line in a '
                "script, and name that."
            )
    return words


def _results_name(typed: str, case: CaseFolder | None) -> str:
    name = (case and case.name_of(typed)) or os.path.normpath(typed)
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise FloodgateError(
            f"The results file {typed} lies outside a run's own folder, where runs would overwrite "
            "each other. Give the name that the program writes in its working folder."
        )
    return name


def _templates(
    typed_paths: list[str], case: CaseFolder | None, inputs: Sequence[str], results: Sequence[str]
) -> tuple[Template, ...]:
    """Read the templates that the user named, and then the others in the case folder."""
    named = []
    for typed in typed_paths:
        if case and (name := case.name_of(typed)):
            named.append(Template.read(existing(case.path / name, "template"), name))
        else:
            path = existing(or_example(Path(typed)), "template")
            named.append(Template.read(path, path.name))
    taken = {*results, STDOUT, STDERR, *(name for template in named for name in template.names)}
    others = case.templates([*inputs, RUN_FIELD], taken) if case else []
    if others:
        log_diagnostics([Code.TEMPLATES_FOUND(names=[template.names[0] for template in others])])
    return (*named, *others)


def _relocated_words(
    words: list[str], local_names: Mapping[str, str], case: CaseFolder | None
) -> tuple[str, ...]:
    """Rewrite the command's paths so that they hold in a run's folder."""

    def local_name(word: str) -> str | None:
        return local_names.get(os.path.normpath(word)) or (case.name_of(word) if case else None)

    program, *arguments = words
    name = local_name(program)
    if name and (name in local_names or (case and (case.path / name).is_file())):
        program = os.path.join(".", name)
    else:
        program = _executable(program)
    return (program, *(_relocated(word, local_name) for word in arguments))


def _executable(word: str) -> str:
    path = or_example(Path(word))
    if executable := shutil.which(word) or shutil.which(os.path.abspath(path)):
        return os.path.abspath(executable)
    if os.path.isfile(path):
        raise FloodgateError(
            f"{word} is not executable. Run chmod +x on it, or put its interpreter before it."
        )
    raise FloodgateError(f'The program "{word}" of the command is neither here nor on the PATH.')


def _relocated(word: str, local_name: Callable[[str], str | None]) -> str:
    """Replace a path from here by its name in a run's folder, or else by its whole path."""
    flag, _, value = word.partition("=")
    if value and not os.path.exists(word):
        return f"{flag}={_relocated(value, local_name)}"
    if name := local_name(word):
        return name
    try:
        path = or_example(Path(word))
    except (OSError, ValueError):
        return word
    if os.path.isfile(path):
        return os.path.abspath(path)
    # A path such as meshes/{size}.msh is known by the folder before its field.
    folder = os.path.dirname(word.partition("{")[0])
    if ("{" in word or os.path.isdir(word)) and folder != "." and os.path.isdir(folder):
        return os.path.join(os.getcwd(), word)
    return word


def _checked_fields(
    words: list[str], templates: Sequence[Template], inputs: Sequence[str]
) -> tuple[Field, ...]:
    """List the fields, and report the inputs that have none."""
    texts = {str(template.source): template.text for template in templates}
    fields = fields_in(
        {"--command": "\n".join(words), **texts}, dict.fromkeys([*inputs, RUN_FIELD])
    )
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
