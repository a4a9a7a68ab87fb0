"""Lay out a result as HTML: a page for a colleague, and a fragment for a notebook."""

import re
from base64 import b64encode
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.inputs.column_roles import role_table
from floodgate_torch.report.cards import distribution_cards, scatter_plots
from floodgate_torch.report.caveats import allowance, headline, went_on_sentences
from floodgate_torch.report.gallery import Gallery, Picture, attempted
from floodgate_torch.report.methods import methods_paragraph
from floodgate_torch.report.pictures import convergence_picture, curve_key
from floodgate_torch.report.sections import (
    MOST_SERIES,
    Section,
    index_section,
    outline,
    tabled_outputs,
)
from floodgate_torch.report.sentences import (
    advice,
    advised_subject,
    aggregation_sentence,
    quality_sentence,
    screening_of_all,
)
from floodgate_torch.report.tables import Cells
from floodgate_torch.report.wording import (
    confidence,
    index_kinds,
    label_of,
    paragraph,
    stored_inputs,
)
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    beside_overall,
    has_many_outputs,
    overall,
    simulated_outputs,
    varying_outputs,
)
from floodgate_torch.runs.outputs import with_maps_named

_MOST_IN_NOTEBOOK = 24
_WITH_MINUS = re.compile(r"(?<=\s)-?[\d.]+e-\d+")
_OPTION = re.compile(r"(?<=\s)--[a-z-]+")
#: A table is set in rows only on a screen that has one of these widths for it, in CSS's rem.
_TABLE_ROOMS = (20, 28, 36, 44, 52, 60)
#: A letter of a table is about so many rem wide, and a name wraps after about so many letters.
_LETTER_WIDTH = 0.47
_LONGEST_CELL = 34
_TEMPLATES = Environment(
    loader=PackageLoader("floodgate_torch.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
)


def report_page(result: ResultRecord, gallery: Gallery | None = None) -> str:
    """Write a page that holds its figures, and needs no other file."""
    indices, folded = _index_sections(result)
    sections = outline(result, indices)
    chapters = [section for section in sections if section.figures or section.table]
    # An output about which nothing is known is folded away, after the others.
    chapters.sort(key=lambda section: section.says_nothing)
    gallery = gallery or Gallery()
    for picture in (picture for section in chapters for picture in section.figures):
        gallery.order(picture, ["svg"])
    scatters = attempted("the scatter plots", lambda: scatter_plots(result)) or {}
    inputs = stored_inputs(result)
    outputs = with_maps_named(simulated_outputs(result), result.series)
    return _rendered(
        "report.html",
        result,
        sections=sections,
        answers=[section for section in chapters if not section.closes],
        closing=[section for section in chapters if section.closes],
        folded=folded,
        pictured=_pictured(result, folded) if scatters else [],
        untabled=len(varying_outputs(result)) - len(tabled_outputs(result)),
        curve_key=curve_key,
        label_of=label_of,
        whole_options=_whole_options,
        kinds=index_kinds(result),
        image=partial(_image, gallery),
        convergence=convergence_picture,
        scatters=scatters,
        distributions=attempted("the histograms", lambda: distribution_cards(result)) or [],
        # A part that the file of inputs lacks reads as an empty one.
        inputs=defaultdict(list, inputs),
        groups=result.settings.get("groups") or inputs.get("groups", {}),
        columns=role_table(inputs.get("inputs", ()), outputs, result.diagnostics),
        methods=attempted("the methods", lambda: methods_paragraph(result)),
        repeat=_repeating_command(result),
    )


def _index_sections(result: ResultRecord) -> tuple[list[Section], list[Section]]:
    """List the sections of indices that are shown, and those of the outputs that are folded."""
    outputs = [index_section(result, name, first_order=True) for name in tabled_outputs(result)]
    if not has_many_outputs(result):
        return outputs, []
    whole = _overall_section(result) or outputs[:1]
    beside = [
        index_section(view, name, first_order=True)
        for view, name in beside_overall(result)[:MOST_SERIES]
        if name != whole[0].output
    ]
    # A mean over unlike outputs says less than each of them does.
    shown = whole + beside if result.aggregation == "variance" else beside + whole
    names = {section.output for section in shown}
    return shown, [section for section in outputs if section.output not in names]


def _pictured(result: ResultRecord, folded: list[Section]) -> list[str]:
    """Choose the few folded outputs whose curves are shown all the same."""
    with_curves = {effect.output for effect in result.effects}
    telling = [section.output for section in folded if not section.says_nothing]
    return [output for output in telling if output in with_curves][:FEW_OUTPUTS]


def notebook_fragment(result: ResultRecord) -> str:
    """Write the sentences and the tables, with no figures, for a notebook's output."""
    outputs = varying_outputs(result)
    indices = _overall_section(result) if len(simulated_outputs(result)) > FEW_OUTPUTS else []
    for name in outputs[:_MOST_IN_NOTEBOOK]:
        indices.append(index_section(result, name, first_order=True))
    return _rendered(
        "fragment.html",
        result,
        sections=outline(result, indices),
        first=indices[0],
        omitted=len(outputs) - _MOST_IN_NOTEBOOK,
    )


def _rendered(template: str, result: ResultRecord, **values: Any) -> str:
    advised = advised_subject(result)
    return _TEMPLATES.get_template(template).render(
        values,
        confidence=confidence(result),
        whole_numbers=_whole_numbers,
        room_for=_room_for,
        table_rooms=_TABLE_ROOMS,
        quality=quality_sentence(*advised),
        advice=advice(*advised),
        result=result,
        outputs=varying_outputs(result),
        headline=headline(result),
        allowance=allowance(result),
        went_on=went_on_sentences(result),
    )


def _overall_section(result: ResultRecord) -> list[Section]:
    """Describe the aggregates in one section, or in none if the result has none."""
    whole = overall(result)
    if not whole:
        return []
    (name,) = whole.outputs
    is_series = whole.aggregation == "variance"
    section = replace(
        index_section(whole, name, first_order=True),
        title=f"Over {name if is_series and beside_overall(result) else 'all the outputs'}",
        explanation=paragraph(aggregation_sentence(result), screening_of_all(result)),
    )
    return [section]


def _whole_numbers(words: str) -> Markup:
    """Keep a browser from breaking a number such as 2.6e-5 at its minus sign."""
    return Markup(_WITH_MINUS.sub(r'<span class="whole">\g<0></span>', str(escape(words))))


def _whole_options(command: str) -> Markup:
    """Keep a browser from breaking an option such as --max-runs at its hyphens."""
    return Markup(_OPTION.sub(r'<span class="whole">\g<0></span>', str(escape(command))))


def _room_for(cells: Cells) -> int:
    """Give the first of the `_TABLE_ROOMS` that a table fits in. A heading may wrap."""
    headings = [max(re.split("[ -]", heading), key=len) for heading in cells.header]
    lengths = [
        min(_LONGEST_CELL, max(map(len, column)))
        for column in zip(headings, *cells.rows, strict=True)
    ]
    width = sum(_LETTER_WIDTH * length + 1 for length in lengths)
    return next((room for room in _TABLE_ROOMS if width <= room), _TABLE_ROOMS[-1])


def _image(gallery: Gallery, picture: Picture) -> str | None:
    """Give a figure as the source of an img element, in which it can run and load nothing."""
    svg = gallery.files(picture, ["svg"]).get("svg")
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}" if svg else None


def _repeating_command(result: ResultRecord) -> str:
    """Give the command that made the result, or else the call that would."""
    if command := result.provenance.get("command"):
        return shell_line(command)
    start = "analyze(surrogate, runs"
    if "rows" in result.settings:
        start = "pick_freeze(simulator, inputs"
    keywords = (f", {key}={value!r}" for key, value in result.settings.items() if value is not None)
    return f"fg.{start}{''.join(keywords)})"
