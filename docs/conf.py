"""The manual as a site. The directive `generated` makes its reference pages from the code."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import typer
from sphinx.util.docutils import SphinxDirective

import floodgate_torch as fg
from floodgate_torch.cli.app import app
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.diagnostics.catalog import SUBJECTS
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.options.config import SECTIONS, Config
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.report.paper import markdown
from floodgate_torch.results import record

project, version, html_title = "floodgate-torch", fg.__version__, "floodgate-torch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors, default_role, smartquotes = 3, "literal", False
autodoc_typehints, autodoc_member_order, add_module_names = "none", "bysource", False
autodoc_inherit_docstrings, napoleon_use_ivar, toc_object_entries = False, True, True


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["--"] * len(header), *rows])


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        if not command.hidden:
            rows = [[_usage(each), markdown(each.help or "")] for each in command.params]
            yield from (f"## floodgate {name}", command.help, _table(["", "meaning"], rows))


def _usage(parameter: Any) -> str:
    typed, value = parameter.opts[0], parameter.metavar or parameter.name.upper()
    if not typed.startswith("-"):
        return f"`{value}`"
    usage = f"`{typed}`" if parameter.is_flag else f"`{typed} {value}`"
    return usage + ", required" * parameter.required + ", may be repeated" * parameter.multiple


def config() -> Iterator[str]:
    for section, kind in {"": Config, "simulate": SimulateSettings, **SECTIONS}.items():
        rows = [
            [f"`{field.alias or key}`", _default(field), markdown(field.description)]
            for key, field in kind.model_fields.items()
        ]
        yield f"## `{section}:`" if section else "## At the top"
        yield _table(["key", "default", "meaning"], rows)


def _default(field: Any) -> str:
    value = None if field.is_required() or field.default_factory else field.default
    return "" if value in (None, [], {}) else f"`{str(value).lower()}`"


def diagnostics() -> Iterator[str]:
    for heading, entries in SUBJECTS.items():
        yield f"## {heading}"
        yield from (f"### `{each.code}` ({each.kind})\n\n{each.explanation}" for each in entries)


def _autodoc(kind: str, path: str, *options: str) -> str:
    return "\n".join(
        ["```{eval-rst}", f".. auto{kind}:: {path}", *(f"   {o}" for o in options), "```"]
    )


def python() -> Iterator[str]:
    for name in sorted(fg.__all__, key=lambda own: (own[0].isupper(), own)):
        kind = "class" if isinstance(getattr(fg, name), type) else "function"
        options = [":members:"] * (kind == "class" and name != "SurrogateModule")
        options += [":inherited-members:"] * (name == "Runs")
        # A result is not built by hand, and its arguments would fill a page.
        yield _autodoc(kind, f"floodgate_torch.{name}{'()' * (kind == 'class')}", *options)


def result_parts() -> Iterator[str]:
    own = [each for each in vars(record).values() if dataclasses.is_dataclass(each)]
    own = [each for each in own if each.__module__ == record.__name__]
    for kind in dict.fromkeys([record.ResultRecord, Diagnostic, Advice, *own]):
        short = "()" * (kind is record.ResultRecord)
        yield _autodoc("class", f"{kind.__module__}.{kind.__name__}{short}")


PAGES = {page.__name__: page for page in (commands, config, diagnostics, python)}


class Generated(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[Any]:
        text = "\n\n".join((PAGES | {"record": result_parts})[self.arguments[0]]())
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def setup(sphinx: Any) -> None:
    sphinx.add_directive("generated", Generated)
