"""Where the width comes from, and what would narrow it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics.limits import MOST_POINTS
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.inference.intervals import Bounds, Margin
from floodgate_torch.inputs.inputs_file import draft_misfits
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.results.record import Width

#: How a width falls as the runs grow, if the surrogate is fitted again. docs/validation.md has it.
WITH_REFITS = 0.9
_NARROW = 1e-3
#: With so much of the variance missed, nothing shows that more runs would teach the surrogate.
_UNEXPLAINED = 0.9
#: From this share of noise on, it is what makes the width.
NOISY = 0.005
#: Factors by which the runs may grow.
_GROWTH = np.geomspace(1.1, 100, 48)


@dataclass(frozen=True)
class WaysToNarrow:
    """What the user can do about a width.

    Attributes:
        rows: The runs that were analysed.
        runs: All of them, also those that were only trained on.
        refits: Whether the surrogate is ours, and so improves with more runs.
        data: The runs file, if there is one.
        points: Those of the surrogate-only pass.
        inputs: The law.
        noisy: Whether repeated runs show noise.
    """

    rows: int
    runs: int
    refits: bool
    data: str | None
    points: int
    inputs: Inputs
    noisy: bool

    def grown(self, found: Bounds, factor: float) -> Bounds:
        """The bounds that so many times the runs would give."""
        root, middle = factor**-0.5, found.ends.mean(axis=0)
        gap, noise, missed = (factor**-WITH_REFITS,) * 3 if self.refits else (1, root, 1 / factor)
        # No surrogate learns away the scatter of noise, nor much of what pairs are needed for.
        noise = np.where(self.noisy | found.from_pairs, root, noise)
        # The surrogate-only pass sizes itself to the rest.
        factors = dict.fromkeys(Margin, noise) | {Margin.UNSEEN: missed, Margin.DRAFT: root}
        factors |= {Margin.WEAK_CORRELATIONS: root}
        factors |= {Margin.BLIND_SPOT: 1 / factor, Margin.UNCHECKED: factor**-WITH_REFITS}
        return replace(found.scaled(factors), ends=middle + (found.ends - middle) * gap)

    def more_runs(self, count: int, paired: bool) -> Advice:
        """With a seed that the first runs are unlikely to have."""
        # A drafted table of rows would only give those very rows again.
        undrawable = without_distribution(self.inputs) or (self.inputs.draft and self.inputs.joint)
        if undrawable or paired or self.noisy:
            return Advice.to("more_runs_alike", runs=count)
        return Advice.to("more_runs", runs=count, seed=self.runs, data=self.data)


def widths(found: Bounds, places: Sequence[int], ways: WaysToNarrow) -> list[Width]:
    """For each output, the causes of its mean width and the way to narrow it."""

    def mean_width(bounds: Bounds) -> Array:
        return np.asarray(bounds.width[:, places].mean(axis=1))

    now, defined = mean_width(found), np.asarray(found.defined[:, places].any(axis=1))
    gap = mean_width(replace(found, margins={}))
    smooth = mean_width(found.smooth)
    unexplained = ways.refits & (np.diff(found.ends, axis=0)[0].mean(axis=1) >= _UNEXPLAINED)
    confirmed = mean_width(found.scaled({Margin.DRAFT: 0, Margin.WEAK_CORRELATIONS: 0}))
    more_points = mean_width(found.scaled({Margin.POINTS: 1 / 4}))
    halved = np.array([mean_width(ways.grown(found, each)) <= now / 2 for each in _GROWTH])
    # Nobody can vouch for a law that is just the runs' own values.
    described, confirmable = [], not draft_misfits(ways.inputs)
    for output, width in enumerate(now):
        share = float(gap[output] / width) if width else 0.0
        factors = _GROWTH[halved[:, output] & defined[output]]
        more = int(float(f"{(factors[0] - 1) * ways.runs:.2g}")) if len(factors) else None
        if not defined[output]:
            step = Advice.to("constant")
        elif width < _NARROW:
            step, more = Advice.to("none"), None
        elif unexplained[output]:
            step, more = Advice.to("unexplained"), None
        elif confirmable and confirmed[output] < width / 2:
            step = Advice.to("confirm", width=float(confirmed[output]))
        elif more_points[output] < 0.6 * width:
            options = {"anchor_points": min(16 * ways.points, MOST_POINTS)}
            step = Advice.to("more_points", width=float(more_points[output]), options=options)
        elif more is None:
            step = Advice.to("better_surrogate", share=share, data=ways.data)
        else:
            step = ways.more_runs(more, bool(np.any(found.from_pairs)))
        described.append(
            Width(float(width), share, 1 - share, step.text, more, step, float(smooth[output]))
        )
    return described


def mean_of(widths: Sequence[Width]) -> Width:
    """For a mean over outputs. The advice is that for the output in the middle of their width."""
    ordered = sorted(widths, key=lambda own: own.mean)
    means = np.array([own.mean for own in ordered])
    share = float(means @ [own.surrogate_share for own in ordered] / max(means.sum(), 1e-300))
    typical = ordered[int(np.searchsorted(means.cumsum(), means.sum() / 2))]
    mean = Width(float(means.mean()), share, 1 - share, typical.advice, typical.more_runs)
    smooth = np.mean(
        [each.mean if each.smooth_mean is None else each.smooth_mean for each in widths]
    )
    mean = replace(mean, smooth_mean=float(smooth))
    # The widths that it forecasts are that output's own.
    return mean.advising(typical.step.revised(width=None)) if typical.step else mean
