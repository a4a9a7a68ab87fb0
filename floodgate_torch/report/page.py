"""A result as HTML: a page for a colleague, and a fragment for a notebook."""

import json
from base64 import b64encode
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from floodgate_torch.platforms import shell_line
from floodgate_torch.report import sentences
from floodgate_torch.report.law_cards import law_cards
from floodgate_torch.results.record import ResultRecord

#: Outputs past this get tables but no figures of their own, which would take long to draw.
_MOST_DRAWN, _MOST_TABLED, _TOP = 24, 200, 25


@cache
def _templates() -> Environment:
    loader = PackageLoader("floodgate_torch.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _image(result: ResultRecord, kind: str, output: str | None = None, top: int = 6) -> str:
    """An SVG inside an img element can run no script and load nothing."""
    from floodgate_torch.report.figures import drawing
    from floodgate_torch.report.lettering import render

    encoded = b64encode(render(drawing(result, kind, output, top), "svg")).decode()
    return f"data:image/svg+xml;base64,{encoded}"


def _section(result: ResultRecord, output: str, drawn: bool) -> dict[str, Any]:
    header, rows = sentences.table(result, output)
    converges = drawn and len(result.convergence) > 1
    return {
        "name": output,
        "finding": sentences.finding(result, output),
        "screening": sentences.screening_sentence(result, output),
        "header": header,
        "rows": rows,
        "eps2": result.surrogate_error.get(output),
        "width": result.width.get(output),
        "intervals": _image(result, "intervals", output, _TOP) if drawn else None,
        "convergence": _image(result, "convergence", output) if converges else None,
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
    outputs = result.outputs
    sections = [_section(result, o, j < _MOST_DRAWN) for j, o in enumerate(outputs[:_MOST_TABLED])]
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
        along=_image(result, "outputs") if len(outputs) > 1 else None,
        repeat=_repeat(result),
        record=record,
        laws=law_cards(result),
        draft=law.get("draft"),
        dependence=law.get("correlation", []),
        joint=law.get("joint", []),
        groups=result.settings.get("groups") or law.get("groups", {}),
    )


def notebook_fragment(result: ResultRecord) -> str:
    sections = [_section(result, output, drawn=False) for output in result.outputs[:_MOST_DRAWN]]
    return (_templates().get_template("fragment.html")).render(
        result=result,
        headline=sentences.headline(result),
        blind_spot=sentences.blind_spot_sentence(result),
        sections=sections,
        omitted=len(result.outputs) - len(sections),
    )
