"""The runs of a noisy simulator, with the repeats at each point taken together."""

from dataclasses import replace

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, fingerprints
from floodgate_torch.runs.design import ONE_ROW_EACH, Blocks, RunDesign
from floodgate_torch.runs.store import RunStore, array_reader, design_of, header_of

#: With fewer repeated points than this, the noise is too uncertain to be taken out.
FEWEST_REPEATED = 10
#: Finding the repeats holds all inputs and outputs in memory, and is done up to so many values.
_MOST_VALUES = 2**25


class Points(RunStore):
    """Runs with one row for each point, whose outputs are the means of the runs at that point.

    Attributes:
        source: The single runs.
        point: For each single run, its row here. Points are in the order of their first runs.
        counts: The number of runs that have a value, (points, outputs).
        variances: The sample variance of those values, (points, outputs); 0 if there is only one.
    """

    def __init__(self, source: RunStore, x: Array, y: Array, point: Indices) -> None:
        self.source = source
        self.point = point
        self._single_outputs = y
        self.counts, means, self.variances = _moments_by_point(y, point)
        first_runs = np.unique(point, return_index=True)[1]
        header = replace(header_of(source), design=_design_of_points(design_of(source), first_runs))
        super().__init__(header, len(means), array_reader(x[first_runs], means), source.path)

    def repeats(self, points: Indices, outputs: list[int]) -> tuple[Indices, Array]:
        """Find the single runs at some points, in rising order, that have all these outputs.

        Returns:
            The position of each run's point in `points`, and its values, (runs, outputs).
        """
        runs = np.flatnonzero(np.isin(self.point, points))
        y = self._single_outputs[runs][:, outputs]
        complete = np.isfinite(y).all(axis=1)
        return np.searchsorted(points, self.point[runs[complete]]), y[complete]


def as_points(runs: RunStore) -> RunStore:
    """Return `Points` if enough points were repeated on purpose, and else the runs themselves.

    The runs must have their design. A chain's repeats are weights, and so stay as they are.
    """
    design = design_of(runs)
    has_no_repeats = design.blocks.size == 1 or design.kind in ("chain", "training_only")
    is_too_large = len(runs) * (len(runs.inputs) + len(runs.outputs)) > _MOST_VALUES
    if has_no_repeats or is_too_large or isinstance(runs, Points):
        return runs
    x, y = runs.read()
    keys = fingerprints(np.column_stack([x, design.blocks.of(np.arange(len(x)))]))
    _, first_runs, point, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    # In a paired design, a discrete input that was redrawn can come out the same by chance.
    on_purpose = (
        design.kind == "replicated"
        or "revisits" in runs.provenance
        or counts.min() == counts.max()
        or all(m.continuous or m.kind == "constant" for m in runs.inputs.marginals)
    )
    if not on_purpose or (counts > 1).sum() < FEWEST_REPEATED:
        return runs
    return Points(runs, x, y, first_runs.argsort().argsort()[point])


def _moments_by_point(y: Array, point: Indices) -> tuple[Array, Array, Array]:
    """Return the count, mean and sample variance of the finite values, each (points, outputs)."""
    import pandas as pd

    repeats = pd.DataFrame(np.where(np.isfinite(y), y, np.nan)).groupby(point)
    variances = repeats.var().fillna(0)
    # The mean of equal values may be off in the last bit, and a constant would then seem to vary.
    means = repeats.mean().mask(repeats.min() == repeats.max(), repeats.min())
    return np.array(repeats.count(), dtype=np.float64), np.array(means), np.array(variances)


def _design_of_points(design: RunDesign, first_runs: Indices) -> RunDesign:
    """Restate the design of the single runs for the first run at each point."""
    sizes = np.bincount(design.blocks.of(first_runs))
    points_per_draw = round(design.rows_per_draw * len(first_runs) / design.rows)
    return replace(
        design,
        rows=len(first_runs),
        blocks=ONE_ROW_EACH if sizes.max() == 1 else Blocks(sizes.mean(), sizes.cumsum() - sizes),
        rows_per_draw=min(sizes.max(), max(1, points_per_draw)),
        origin=first_runs if design.origin is None else design.origin[first_runs],
    )
