"""A result as HTML: a page for a colleague, and a fragment for a notebook."""

from base64 import b64encode
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.inputs.column_roles import role_table
from floodgate_torch.report import answers, caveats, phrases, sentences, tables
from floodgate_torch.report.captions import label_of
from floodgate_torch.report.distribution_cards import distribution_cards
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.methods import methods_paragraph
from floodgate_torch.report.pictures import Picture, attempted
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
    with_first_order,
)
from floodgate_torch.runs.outputs import with_maps_named

#: Outputs past these get no table of their own, and series no figure.
_MOST_TABLED, _MOST_SERIES, _MOST_IN_NOTEBOOK = 60, 6, 24


@cache
def _templates() -> Environment:
    loader = PackageLoader("floodgate_torch.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _image(gallery: Gallery | None, *picture: Any) -> str | None:
    """An SVG inside an img element can run no script and load nothing."""
    svg = gallery and gallery.file(Picture(*picture), "svg")
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}" if svg else None


def _section(result: ResultRecord, output: str, gallery: Gallery | None = None) -> dict[str, Any]:
    """With no gallery, it has no figures."""
    header, rows = tables.table(with_first_order(result), output)
    # With folds, every part of the runs would be judged by surrogates fitted to nearly all.
    converges = len(result.convergence) > 1 and result.provenance.get("folds", 1) == 1
    return {
        "name": output,
        "label": label_of(result, output),
        "finding": sentences.finding(result, output),
        "summary": answers.summary_sentence(result, output),
        "screening": sentences.screening_sentence(result, output),
        "header": header,
        "rows": rows,
        **_next_step(result, output),
        "scatters": attempted("the scatter plots", lambda: scatters(result, output)),
        "intervals": _image(gallery, result, "intervals", output),
        "convergence": _image(gallery, result, "convergence", output) if converges else None,
    }


def _next_step(result: ResultRecord, output: str) -> dict[str, Any]:
    return {
        "quality": sentences.quality(result, output),
        "advice": sentences.advice(result, output),
    }


def _overall_section(
    result: ResultRecord, whole: ResultRecord, gallery: Gallery | None = None
) -> dict[str, Any]:
    section = _section(whole, whole.outputs[0], gallery)
    if whole.aggregation == "variance":
        return section
    return section | _next_step(*sentences.advised_subject(result))


def _tabled_outputs(result: ResultRecord) -> list[str]:
    """All, or evenly many of them and those that have pictures."""
    outputs = varying_outputs(result)
    kept = {*outputs[:: -(-len(outputs) // _MOST_TABLED)], *result.glimpse.outputs}
    return [name for name in outputs if name in kept]


def _across(result: ResultRecord, gallery: Gallery) -> list[str]:
    """Figures of all the outputs, and of each series if they are not just one."""
    if not compares_outputs(result):
        return []
    count = len(simulated_outputs(result))
    apart = [s for s in result.series[:_MOST_SERIES] if len(s.outputs) < count and not s.grid]
    pictures = [("outputs",), *(("series", each.outputs[0]) for each in apart)]
    return [*filter(None, (_image(gallery, result, *each) for each in pictures))]


def _answers(result: ResultRecord, gallery: Gallery | None = None) -> dict[str, Any]:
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
        "figures": {kind: _image(gallery, result, kind) for kind, own in kinds.items() if own},
        "maps": {n: _image(gallery, result, "maps", n) for n in maps(result)[:_MOST_SERIES]},
    }


def _repeat(result: ResultRecord) -> str:
    """The command that made the result, or else the call that would, without the default seed."""
    if command := result.provenance.get("command"):
        return shell_line(command).replace(" --seed 0", "")
    call = (
        "pick_freeze(simulator, inputs" if "rows" in result.settings else "analyze(surrogate, runs"
    )
    shown = {k: v for k, v in result.settings.items() if v is not None and (k, v) != ("seed", 0)}
    return f"fg.{call}{''.join(f', {key}={value!r}' for key, value in shown.items())})"


def report_page(result: ResultRecord, gallery: Gallery | None = None) -> str:
    outputs, whole, gallery = varying_outputs(result), overall(result), gallery or Gallery()
    many = has_many_outputs(result)
    sections = [_section(result, n, None if many else gallery) for n in _tabled_outputs(result)]
    law = result.provenance.get("law", {})
    return (_templates().get_template("report.html")).render(
        result=result,
        headline=sentences.headline(result),
        allowance=caveats.intervals_sentence(result),
        went_on=caveats.went_on_sentences(result),
        confidence=phrases.confidence(result),
        indices={interval.index for interval in with_first_order(result).intervals},
        sections=sections,
        omitted=len(outputs) - len(sections),
        overview=sentences.overview(result),
        many=many,
        whole=_overall_section(result, whole, gallery) if whole and many else None,
        beside=[_section(*each, gallery) for each in beside_overall(result)[:_MOST_SERIES] if many],
        columns=role_table(
            law.get("inputs", ()),
            with_maps_named(simulated_outputs(result), result.series),
            result.diagnostics,
        ),
        aggregation=sentences.aggregation_sentence(result),
        screening=sentences.screening_of_all(result),
        across=_across(result, gallery),
        answers=_answers(result, gallery),
        repeat=_repeat(result),
        methods=attempted("the methods", lambda: methods_paragraph(result)),
        laws=attempted("the histograms", lambda: distribution_cards(result)) or [],
        draft=law.get("draft"),
        dependence=law.get("correlation", []),
        sampled=law.get("sampler", False),
        mixtures=law.get("mixtures", []),
        joint=law.get("joint", []),
        groups=result.settings.get("groups") or law.get("groups", {}),
    )


def notebook_fragment(result: ResultRecord) -> str:
    outputs, whole = varying_outputs(result), overall(result)
    sections = [_section(result, output) for output in outputs[:_MOST_IN_NOTEBOOK]]
    many = len(simulated_outputs(result)) > FEW_OUTPUTS
    return (_templates().get_template("fragment.html")).render(
        result=result,
        headline=sentences.headline(result),
        allowance=caveats.intervals_sentence(result),
        went_on=caveats.went_on_sentences(result),
        sections=sections,
        omitted=len(outputs) - len(sections),
        whole=_overall_section(result, whole) if whole and many else None,
        answers=_answers(result),
    )
