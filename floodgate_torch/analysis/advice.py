"""Where the width comes from, and what would narrow it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.analysis.passes import anchor_share
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import Bounds
from floodgate_torch.errors import listing
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.law_file import misfit_warnings
from floodgate_torch.platforms import shell_line
from floodgate_torch.results.record import Width
from floodgate_torch.seeds import Array

#: How a width falls as the runs grow, if the surrogate is fitted again. docs/validation.md has it.
WITH_REFITS = 0.9
_NARROW = 1e-4
_HALVING = "more runs would halve them."
#: Factors by which the runs may grow.
_GROWTH = np.geomspace(1.1, 100, 48)


@dataclass(frozen=True)
class Prospects:
    """What the user can do about a width.

    Attributes:
        rows: The runs that were analysed.
        runs: All of them, also those that were only trained on.
        refits: Whether the surrogate is ours, and so improves with more runs.
        data: The runs file, if there is one.
        points: Those of the surrogate-only pass.
        inputs: The law.
    """

    rows: int
    runs: int
    refits: bool
    data: str | None
    points: int
    inputs: Inputs

    def grown(self, found: Bounds, factor: float) -> Bounds:
        """The bounds that so many times the runs would give."""
        root, middle = factor**-0.5, found.ends.mean(axis=0)
        gap, noise, missed = (factor**-WITH_REFITS,) * 3 if self.refits else (1, root, 1 / factor)
        return replace(
            found,
            ends=middle + (found.ends - middle) * gap,
            noise=found.noise * noise,
            # That pass sizes itself to the rest.
            anchor_noise=found.anchor_noise * noise,
            tail=found.tail * noise,
            allowance=found.allowance * missed,
            draft=found.draft * root,
        )

    def drawing(self, count: int) -> str:
        """How to get the inputs of more runs, with a seed that the first are unlikely to have."""
        if self.data is None:
            return f"runs.inputs.sample({count}, seed={self.runs})"
        words = ["--inputs", self.data, "--runs", count, "--seed", self.runs, "--out", "more.csv"]
        return shell_line(["floodgate", "sample", *words])


def widths(found: Bounds, places: Sequence[int], prospects: Prospects) -> list[Width]:
    """For each output, the causes of its mean width and the way to narrow it."""

    def mean_width(bounds: Bounds) -> Array:
        return np.asarray(bounds.width[:, places].mean(axis=1))

    now, defined = mean_width(found), np.asarray(found.defined[:, places].any(axis=1))
    gap = mean_width(Bounds(found.ends, 0 * found.noise, found.defined))
    confirmed = mean_width(replace(found, draft=0.0))
    more_points = mean_width(replace(found, anchor_noise=found.anchor_noise / 4))
    halved = np.array([mean_width(prospects.grown(found, each)) <= now / 2 for each in _GROWTH])
    # Nobody can vouch for a law that is just the runs' own values.
    described, confirmable = [], not misfit_warnings(prospects.inputs)
    for output, width in enumerate(now):
        share = float(gap[output] / width) if width else 0.0
        factors = _GROWTH[halved[:, output] & defined[output]]
        more = int(float(f"{(factors[0] - 1) * prospects.runs:.2g}")) if len(factors) else None
        if not defined[output]:
            advice = "The output does not vary in these runs, so it has no indices."
        elif width < _NARROW:
            advice, more = "No decision needs narrower intervals than these.", None
        elif more_points[output] < 0.6 * width:
            advice = (
                f"More computing would narrow them to about {more_points[output]:.2g}, with no new "
                f"run. Repeat the command with --anchor-points {16 * prospects.points}"
            )
        elif more is None:
            advice = (
                f"More runs alone cannot halve them, as {share:.0%} of their width is the "
                "surrogate's error. Fit a better one: "
                + (
                    f"floodgate train --data {shell_line([prospects.data])}"
                    if prospects.data
                    else "fg.train(runs)"
                )
            )
        else:
            command = prospects.drawing(more)
            how = (
                "Check the law, and then draw those" if prospects.inputs.draft else "To draw those"
            )
            advice = f"About {more:,} {_HALVING} {how}: {command}"
        if confirmable and width >= _NARROW and confirmed[output] < 0.7 * width:
            advice = (
                f"Confirming the law would narrow them to about {confirmed[output]:.2g}. {advice}"
            )
        described.append(Width(float(width), share, 1 - share, advice, more))
    return described


def with_way_to_runs(width: Width, way: str) -> Width:
    """If the advice is to make more runs, the same with another way to make them."""
    before, halving, _ = width.advice.partition(_HALVING)
    return replace(width, advice=f"{before}{halving} {way}") if halving else width


def mean_of(widths: Sequence[Width]) -> Width:
    """For a mean over outputs. The advice is that for the output in the middle of their width."""
    ordered = sorted(widths, key=lambda own: own.mean)
    means = np.array([own.mean for own in ordered])
    share = float(means @ [own.surrogate_share for own in ordered] / max(means.sum(), 1e-300))
    typical = ordered[int(np.searchsorted(means.cumsum(), means.sum() / 2))]
    # Its figure for a confirmed law is that output's own.
    advice = re.sub(r"them to about [\d.e-]*\d", "them", typical.advice)
    return Width(float(means.mean()), share, 1 - share, advice, typical.more_runs)


def anchor_notes(found: Bounds, anchors: Anchors, rows: int) -> list[str]:
    """Only where it matters beside the widths in general."""
    added = found.width - replace(found, anchor_noise=0.0).width
    share = float(added.sum() / max(found.width.sum(), 1e-300))
    if share <= 0.2 or not anchor_share(found, rows).any():
        return []
    return [
        f"Exploring the surrogate stopped at {anchors.points:,} points, which makes {share:.0%} of "
        f"the intervals' width. More need no new run: add --anchor-points {16 * anchors.points}"
    ]


def draft_notes(inputs: Inputs) -> list[str]:
    if not (draft := inputs.draft):
        return []
    whose = "the inputs" if len(draft.inputs) == len(inputs) else listing(draft.inputs)
    return [
        f"The law of {whose} is a draft, fitted to {draft.runs:,} runs, and the intervals count "
        "its error. To confirm it, check the file of inputs, delete its draft: section, and repeat "
        "the study or the import."
    ]
