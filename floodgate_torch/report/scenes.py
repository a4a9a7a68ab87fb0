"""Say what a figure shows, as plain values that need no matplotlib.

A figure is drawn from its scene and from nothing else. So another process can draw it, and a scene
that has not changed need not be drawn again.
"""

import hashlib
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic_core import to_json

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.caveats import IF_SMOOTH, scope_note, warning_note
from floodgate_torch.report.curves import Curve, curves_of
from floodgate_torch.report.ranking import Ranking, ranking_of
from floodgate_torch.report.wording import (
    capitalized,
    confidence,
    index_name,
    label_of,
    label_with_unit,
    paragraph,
    shown_estimate,
)
from floodgate_torch.results.answers import Interval, ends_of
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import MOST_SUBJECTS
from floodgate_torch.version import __version__

#: Every figure that gets files is saved in these formats, in this order.
FIGURE_FORMATS = ("png", "pdf", "svg")
_Row = TypeVar("_Row")


@dataclass(frozen=True)
class Footer:
    """What qualifies a figure.

    Attributes:
        note: The study's scope and its first few warnings, which stand under the figure.
        warnings: All the warnings, for the file's metadata.
        intervals: The key's words for the default interval, if there is one, and the smooth one.
    """

    note: str = ""
    warnings: str = ""
    intervals: Sequence[str] = ()


@dataclass(frozen=True)
class Forest:
    """The ranked intervals of one output.

    Attributes:
        names, kinds: The names of the rows, and of the indices that each row has.
        ends: The numbers, (kinds, `ENDS`, rows).
        first_is_pale: Whether the first kind is too wide to rank anything.
        threshold: Where a line marks negligible indices. It is 0 if none was given.
    """

    title: str
    names: list[str]
    kinds: list[str]
    ends: Array
    first_is_pale: bool
    threshold: float
    footer: Footer


@dataclass(frozen=True)
class Effects:
    """One output's curves. `band` explains their bands, and is empty if they have none."""

    output: str
    curves: list[Curve]
    band: str
    footer: Footer


class Predictions(NamedTuple):
    """One output in some runs, and the share of its variance that the surrogate misses."""

    output: str
    predicted: Array
    true: Array
    error: float | None


@dataclass(frozen=True)
class Check:
    """Some outputs against what a surrogate that never saw the runs predicts."""

    outputs: list[Predictions]
    footer: Footer


@dataclass(frozen=True)
class WholeResult:
    """A figure of another `kind`, which may show any part of the result."""

    result: ResultRecord
    kind: str
    output: str | None
    footer: Footer


Scene = Forest | Effects | Check | WholeResult


def scene_of(result: ResultRecord, kind: str, output: str | None) -> Scene:
    match kind:
        case "intervals":
            ranking = ranking_of(result, chosen_output(result, output))
            return forest_of(ranking, ranking.unfolded, first_order=True)
        case "effects":
            return effects_of(result, output)
        case "check":
            return _check_of(result)
    return WholeResult(_bare(result), kind, output, footer_of(result, output))


def scene_digest(scene: Scene) -> str:
    """Hash all that a figure shows, and the version that draws it."""
    # As JSON, the values of a result that was loaded equal those of the one that was saved.
    content = to_json([__version__, type(scene).__name__, scene], fallback=_as_plain_value)
    return hashlib.sha256(content).hexdigest()[:32]


def _as_plain_value(value: Any) -> Any:
    return (
        value.tolist() if isinstance(value, np.ndarray | np.generic) else pickle.dumps(value).hex()
    )


def _bare(result: ResultRecord) -> ResultRecord:
    """Copy a result without its surrogate, its methods and the views that it has made."""
    record = ResultRecord(**{field.name: getattr(result, field.name) for field in fields(result)})
    return replace(record, original=_bare(record.original)) if record.original else record


def footer_of(result: ResultRecord, output: str | None = None) -> Footer:
    """Word a figure's footer. With an `output`, the warnings about other outputs are left out."""
    interval = f"{confidence(result)} interval"
    proviso = "for the surrogate" if result.method == "plugin" else IF_SMOOTH
    intervals = [f"{interval} {proviso}"]
    if result.allows_for_unseen:
        intervals = [
            f"Default {interval}, allowing for an unseen effect of up to 1 s.d.",
            f"Smooth {interval}, {proviso}",
        ]
    note = paragraph(scope_note(result), warning_note(result, output, most=4))
    return Footer(note, warning_note(result, output), intervals)


def forest_of(ranking: Ranking, top: int | None, first_order: bool = False) -> Forest:
    """Gather the `top` targets, and if asked the first-order indices beside their total ones."""
    result = ranking.result
    order = ranking.rows(first_order)
    shown = top_rows(order, top)
    part = f" ({len(shown)} largest of {len(order)})" if len(shown) < len(order) else ""
    return Forest(
        title=figure_title(result, label_with_unit(result, ranking.output) + part),
        names=target_labels(result, shown),
        kinds=[index_axis(interval.index) for interval in shown[0]],
        ends=column_ends(shown),
        first_is_pale=bool(ranking.column),
        threshold=result.settings.get("threshold") or 0,
        footer=footer_of(result, ranking.output),
    )


def effects_of(result: ResultRecord, output: str | None) -> Effects:
    """Gather the curves of one output, by default the first that has any."""
    outputs = list(dict.fromkeys(effect.output for effect in result.effects))
    if not outputs:
        raise FloodgateError(
            "This result has no curves of effects. Only inputs that matter get them, and only if "
            "they can be varied alone."
        )
    output = outputs[name_positions([output], outputs, "output with curves")[0] if output else 0]
    curves = curves_of(result, output)
    has_bands = any(np.isfinite(curve.pieces[0][2]).any() for curve in curves)
    band = f"{confidence(result)} band for the mean, {IF_SMOOTH}" if has_bands else ""
    return Effects(label_with_unit(result, output), curves, band, footer_of(result, output))


def _check_of(result: ResultRecord) -> Check:
    glimpse = result.glimpse
    outputs = [
        Predictions(
            label_with_unit(result, output),
            np.array(glimpse.predicted[output], dtype=np.float64),
            np.array(glimpse.outputs[output]),
            result.surrogate_error.get(output),
        )
        for output in list(glimpse.predicted)[:MOST_SUBJECTS]
    ]
    return Check(outputs, footer_of(result))


def check_of_fit(true: Array, predicted: Array, errors: dict[str, float | None]) -> Check:
    """Gather the worst outputs of a fit. Both arrays are (runs, outputs)."""
    outputs = map(Predictions, errors, predicted.T, true.T, errors.values())
    worst = sorted(outputs, key=lambda output: -(output.error or 0))
    return Check(worst[:MOST_SUBJECTS], Footer())


def index_ends(intervals: Sequence[Interval]) -> Array:
    """Gather the numbers of some indices, with NaN for the estimates that mean nothing."""
    ends = ends_of(intervals)
    ends[0] = np.array(list(map(shown_estimate, intervals)), dtype=np.float64)
    return ends


def column_ends(rows: list[list[Interval]]) -> Array:
    """Gather the numbers of a table of indices, (columns, `ENDS`, rows)."""
    return np.stack([index_ends(column) for column in zip(*rows, strict=True)])


def target_labels(result: ResultRecord, rows: list[list[Interval]]) -> list[str]:
    return [label_of(result, intervals[0].input) for intervals in rows]


def chosen_output(result: ResultRecord, output: str | None) -> str:
    place = 0 if output is None else name_positions([output], result.outputs, "output")[0]
    return result.outputs[place]


def top_rows(rows: list[_Row], top: int | None) -> list[_Row]:
    if top is not None and top < 1:
        raise FloodgateError(f"top must be 1 or more, not {top}.")
    return rows[:top]


def figure_title(result: ResultRecord, subject: str) -> str:
    """Title a figure of indices. An output's name keeps its case, unlike "the whole series"."""
    if result.method == "plugin":
        return f"{subject}: the surrogate's indices, which do not cover the simulator's"
    return capitalized(subject) if subject.startswith("the ") else subject


def index_axis(index: str) -> str:
    return capitalized(index_name(index))
