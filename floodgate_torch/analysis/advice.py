"""Where the width comes from, and what would narrow it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from floodgate_torch.analysis.passes import anchor_share
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import Bounds
from floodgate_torch.errors import listing
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.results.record import Width
from floodgate_torch.seeds import Array


def width_split(
    found: Bounds, method: str, places: Sequence[int], rows: int, cross_fitted: bool
) -> list[Width]:
    """For each output, the causes of its mean width and the better way to narrow it."""

    def mean_width(bounds: Bounds) -> Array:
        return np.asarray(bounds.width[:, places].mean(axis=1))

    now = mean_width(found)
    gap = mean_width(Bounds(found.ends, 0 * found.noise, found.defined))
    more_rows = mean_width(
        replace(
            found,
            noise=found.noise / 2,
            tail=found.tail / 2,
            draft=found.draft / 2,
            allowance=found.allowance / 4,
        )
    )
    # Panin's gap goes with the root of eps2, and so does the noise of `anchored`.
    middle, shrink = found.ends.mean(axis=0), 2 if method == "panin" else 4
    noise = found.noise / 2 if method == "anchored" else found.noise
    better = mean_width(replace(found, ends=middle + (found.ends - middle) / shrink, noise=noise))
    more_points = np.where(
        anchor_share(found, rows), mean_width(replace(found, anchor_noise=0.0)), now
    )
    confirmed = mean_width(replace(found, draft=0.0))
    widths = []
    for output, width in enumerate(now):
        share = float(gap[output] / width) if width else 0.0
        by_rows = f"four times the held-out runs would give about {more_rows[output]:.2g}"
        by_model = f"a surrogate with a quarter of the error would give about {better[output]:.2g}"
        if not found.defined[output, places].any():
            advice = "The output shows no variance in these runs, so its indices are undefined."
        elif confirmed[output] < 0.7 * width:
            advice = (
                f"Confirming the law would narrow these intervals to about "
                f"{confirmed[output]:.2g}, and needs no simulator run."
            )
        elif share > 0.9 and not cross_fitted and width > 0.5:
            advice = "Only a better surrogate would narrow these intervals."
        elif more_points[output] < min(better[output], more_rows[output]):
            advice = (
                "A larger --anchor-points would narrow these intervals most, to about "
                f"{more_points[output]:.2g}, and needs no simulator run."
            )
        elif cross_fitted:
            advice = "More runs would narrow these intervals, and improve the surrogate as well."
        elif better[output] < more_rows[output]:
            advice = f"A better surrogate would narrow these intervals most: {by_model}; {by_rows}."
        else:
            advice = f"More held-out runs would narrow these intervals most: {by_rows}; {by_model}."
        widths.append(Width(float(width), share, 1 - share, advice))
    return widths


def anchor_notes(found: Bounds, anchors: Anchors, rows: int) -> list[str]:
    share = float(anchor_share(found, rows).max())
    if share <= 0.2:
        return []
    return [
        f"The surrogate-only pass stopped at its cap of {anchors.points:,} points and makes up to "
        f"{share:.0%} of an interval's width. Raise --anchor-points to remove that; it needs no "
        "simulator run."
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
