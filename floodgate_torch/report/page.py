"""A result as HTML: a page for a colleague, and a fragment for a notebook."""

import json
from base64 import b64encode
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.inputs.column_roles import role_table
from floodgate_torch.report import answers, sentences, tables
from floodgate_torch.report.law_cards import law_cards
from floodgate_torch.report.pictures import attempted
from floodgate_torch.report.scatter_cards import scatters
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    beside_overall,
    compares_outputs,
    has_many_outputs,
    overall,
    simulated_outputs,
    varying_outputs,
)
from floodgate_torch.runs.outputs import with_maps_named

#: Outputs past these get no table of their own, and series no figure.
_MOST_TABLED, _MOST_SERIES, _MOST_IN_NOTEBOOK, _TOP = 60, 6, 24, 25


@cache
def _templates() -> Environment:
    loader = PackageLoader("floodgate_torch.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _image(result: ResultRecord, kind: str, output: str | None = None, top: int = 6) -> str | None:
    """An SVG inside an img element can run no script and load nothing."""
    from floodgate_torch.report.lettering import render
    from floodgate_torch.report.output_figures import drawing

    svg = attempted(f"the figure {kind}", lambda: render(drawing(result, kind, output, top), "svg"))
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}" if svg else None


def _section(result: ResultRecord, output: str, drawn: bool) -> dict[str, Any]:
    header, rows = tables.table(result, output)
    # With folds, every part of the runs would be judged by surrogates fitted to nearly all.
    converges = drawn and len(result.convergence) > 1 and result.provenance.get("folds", 1) == 1
    return {
        "name": output,
        "finding": sentences.finding(result, output),
        "summary": answers.summary_sentence(result, output),
        "screening": sentences.screening_sentence(result, output),
        "header": header,
        "rows": rows,
        "quality": sentences.quality(result, output),
        "advice": sentences.advice(result, output),
        "scatters": attempted("the scatter plots", lambda: scatters(result, output)),
        "intervals": _image(result, "intervals", output, _TOP) if drawn else None,
        "convergence": _image(result, "convergence", output) if converges else None,
    }


def _tabled_outputs(result: ResultRecord) -> list[str]:
    """All, or evenly many of them and those that have pictures."""
    outputs = varying_outputs(result)
    kept = {*outputs[:: -(-len(outputs) // _MOST_TABLED)], *result.glimpse.outputs}
    return [name for name in outputs if name in kept]


def _across(result: ResultRecord) -> list[str]:
    """Figures of all the outputs, and of each series if they are not just one."""
    if not compares_outputs(result):
        return []
    count = len(simulated_outputs(result))
    apart = [s for s in result.series[:_MOST_SERIES] if len(s.outputs) < count and not s.grid]
    images = [_image(result, "outputs"), *(_image(result, "series", s.outputs[0]) for s in apart)]
    return [*filter(None, images)]


def _answers(result: ResultRecord, drawn: bool) -> dict[str, Any]:
    """To the questions beside the indices."""
    cells = {name for each in result.series if each.grid for name in each.outputs}
    listed = [name for name in (*result.derived, *_tabled_outputs(result)) if name not in cells]
    summaries = answers.summary_table(result, [*dict.fromkeys(listed)])
    kinds = {
        "summaries": summaries.rows,
        "means": maps(result),
        "within": result.within and result.within.variance_ratio,
        "decision": result.decisions,
    }
    return {
        "within": answers.within_sentence(result),
        "decision": answers.decision_sentence(result),
        "values": answers.decision_table(result),
        "options": answers.option_table(result),
        "summaries": summaries,
        "figures": {
            k: _image(result, k, top=_TOP) for k, wanted in kinds.items() if wanted and drawn
        },
        "maps": {
            name: _image(result, "maps", name) for name in maps(result)[:_MOST_SERIES] if drawn
        },
    }


def _repeat(result: ResultRecord) -> str:
    """The command that made the result, or else the call that would."""
    if command := result.provenance.get("command"):
        return shell_line(command)
    call = (
        "pick_freeze(simulator, inputs" if "rows" in result.settings else "analyze(surrogate, runs"
    )
    given = (f", {key}={value!r}" for key, value in result.settings.items() if value is not None)
    return f"fg.{call}{''.join(given)})"


def report_page(result: ResultRecord) -> str:
    outputs, whole = varying_outputs(result), overall(result)
    many = has_many_outputs(result)
    sections = [_section(result, output, not many) for output in _tabled_outputs(result)]
    record = {
        key.replace("_", " "): value
        if isinstance(value, str)
        else json.dumps(value, ensure_ascii=False)
        for key, value in result.provenance.items()
        if value and key not in ("command", "law")
    }
    law = result.provenance.get("law", {})
    return (_templates().get_template("report.html")).render(
        result=result,
        headline=sentences.headline(result),
        blind_spot=sentences.blind_spot_sentence(result),
        confidence=sentences.confidence(result),
        indices={interval.index for interval in result.intervals},
        sections=sections,
        omitted=len(outputs) - len(sections),
        overview=sentences.overview(result),
        many=many,
        whole=_section(whole, whole.outputs[0], drawn=True) if whole and many else None,
        beside=[
            _section(*each, drawn=True) for each in beside_overall(result)[:_MOST_SERIES] if many
        ],
        columns=role_table(
            law.get("inputs", ()),
            with_maps_named(simulated_outputs(result), result.series),
            result.diagnostics,
        ),
        aggregation=sentences.aggregation_sentence(result),
        screening=sentences.screening_of_all(result),
        across=_across(result),
        answers=_answers(result, drawn=True),
        repeat=_repeat(result),
        record=record,
        laws=attempted("the histograms", lambda: law_cards(result)) or [],
        draft=law.get("draft"),
        dependence=law.get("correlation", []),
        sampled=law.get("sampler", False),
        mixtures=law.get("mixtures", []),
        joint=law.get("joint", []),
        groups=result.settings.get("groups") or law.get("groups", {}),
    )


def notebook_fragment(result: ResultRecord) -> str:
    outputs, whole = varying_outputs(result), overall(result)
    sections = [_section(result, output, drawn=False) for output in outputs[:_MOST_IN_NOTEBOOK]]
    many = len(simulated_outputs(result)) > FEW_OUTPUTS
    return (_templates().get_template("fragment.html")).render(
        result=result,
        headline=sentences.headline(result),
        blind_spot=sentences.blind_spot_sentence(result),
        sections=sections,
        omitted=len(outputs) - len(sections),
        whole=_section(whole, whole.outputs[0], drawn=False) if whole and many else None,
        answers=_answers(result, drawn=False),
    )
