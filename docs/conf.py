"""The manual as a site. The directive `generated` makes its reference pages from the code."""

import dataclasses
import inspect
from collections.abc import Iterator
from itertools import chain
from typing import Any

import typer
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util.docutils import SphinxDirective

import floodgate_torch as fg
from floodgate_torch.cli.app import app
from floodgate_torch.cli.help import COMMAND_GROUPS, GUIDES, grouped_parameters
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.diagnostics.catalog import SUBJECTS
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.options.config import SECTIONS, Config
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.report.markup import markdown
from floodgate_torch.results import answers, record

project = html_title = "floodgate-torch"
version = fg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_static_path = ["outputs.css"]
html_css_files = ["outputs.css"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath", "html_image"]
html_math_renderer = "mathml"
default_role = "literal"
smartquotes = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
add_module_names = False
napoleon_use_ivar = True
toc_object_entries = True


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["--"] * len(header), *rows])


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name in chain.from_iterable(COMMAND_GROUPS.values()):
        command = group.commands[name]
        yield from (f"## floodgate {name}", markdown(inspect.cleandoc(command.help)))
        yield "\n".join(["```sh", *GUIDES[name].examples, "```"])
        for heading, parameters in grouped_parameters(name, command.params).items():
            rows = [[_usage(flag), markdown(flag.help or "")] for flag in parameters]
            yield _table([heading, "Meaning"], rows)


def _usage(parameter: Any) -> str:
    flag = parameter.opts[0]
    value = parameter.metavar or parameter.name.upper()
    if not flag.startswith("-"):
        return f"`{value}`"
    usage = f"`{flag}`" if parameter.is_flag else f"`{flag} {value}`"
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
        for entry in entries:
            yield f"### `{entry.code}` ({entry.kind})\n\n{entry.explanation}"


def _autodoc(kind: str, path: str, *options: str) -> str:
    return "\n".join(
        ["```{eval-rst}", f".. auto{kind}:: {path}", *(f"   {o}" for o in options), "```"]
    )


def python() -> Iterator[str]:
    for name in sorted(fg.__all__, key=lambda name: (name[0].isupper(), name)):
        kind = "class" if isinstance(getattr(fg, name), type) else "function"
        options = [":members:"] * (kind == "class" and name != "SurrogateModule")
        options += [":inherited-members:"] * (name == "Runs")
        # A result is not built by hand, and its arguments would fill a page.
        yield _autodoc(kind, f"floodgate_torch.{name}{'()' * (kind == 'class')}", *options)


def result_parts() -> Iterator[str]:
    parts = [
        part
        for module in (answers, record)
        for part in vars(module).values()
        if dataclasses.is_dataclass(part) and part.__module__ == module.__name__
    ]
    for kind in dict.fromkeys([record.ResultRecord, Diagnostic, Advice, *parts]):
        short = "()" * (kind is record.ResultRecord)
        yield _autodoc("class", f"{kind.__module__}.{kind.__name__}{short}")


PAGES = {page.__name__: page for page in (commands, config, diagnostics, python)}


class Generated(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[Any]:
        text = "\n\n".join((PAGES | {"record": result_parts})[self.arguments[0]]())
        return self.parse_text_to_nodes(text, allow_section_headings=True)


def write_mathml(translator: Any, formula: nodes.Element) -> None:
    """Write a formula as MathML, which browsers draw with no script and no network."""
    is_block = isinstance(formula, nodes.math_block)
    translator.body.append(tex2mathml(formula.astext(), as_block=is_block))
    raise nodes.SkipNode


def setup(sphinx: Any) -> None:
    sphinx.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    sphinx.add_directive("generated", Generated)
