"""The runs of a noisy simulator, with the repeats at each point taken together."""

from dataclasses import replace

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, fingerprints
from floodgate_torch.runs.design import ONE_ROW_EACH, Blocks
from floodgate_torch.runs.store import RunStore, array_reader, design_of, header_of

#: With fewer repeated points than this, the noise is too uncertain to be taken out.
FEWEST_REPEATED = 10
#: Values of inputs and outputs that may be in memory for it.
_MOST_VALUES = 2**25


class Points(RunStore):
    """One row for each point, whose outputs are the means of its runs.

    Attributes:
        source: Those runs.
        point: Each one's row here.
        counts: The runs of a point that have a value, (points, outputs).
        variances: Their sample variance; 0 if there is only one.
    """

    def __init__(self, source: RunStore, x: Array, y: Array, point: Indices) -> None:
        first, known = np.unique(point, return_index=True)[1], np.isfinite(y)
        self.source, self.point, self.counts = source, point, _sums(known, point)
        self._single = y
        # From one of the point's own values, so that equal runs have no variance at all.
        base = np.zeros(self.counts.shape)
        for output, own in enumerate(known.T):
            base[point[own], output] = y[own, output]
        steps = np.where(known, y - base[point], 0)
        shift = _sums(steps, point) / np.maximum(self.counts, 1)
        squares = _sums(np.where(known, steps - shift[point], 0) ** 2, point)
        self.variances = squares / np.maximum(self.counts - 1, 1)
        means, design = np.where(self.counts > 0, base + shift, np.nan), design_of(source)
        sizes = np.bincount(design.blocks.of(first))
        design = replace(
            design,
            rows=len(first),
            blocks=ONE_ROW_EACH
            if sizes.max() == 1
            else Blocks(sizes.mean(), sizes.cumsum() - sizes),
            rows_per_draw=min(
                sizes.max(), max(1, round(design.rows_per_draw * len(first) / len(x)))
            ),
            origin=first if design.origin is None else design.origin[first],
        )
        header = replace(header_of(source), design=design)
        super().__init__(header, len(first), array_reader(x[first], means), source.path)

    def repeats(self, points: Indices, outputs: list[int]) -> tuple[Indices, Array]:
        """The single runs at some rising points that have these outputs: which one, and y."""
        runs = np.flatnonzero(np.isin(self.point, points))
        y = self._single[runs][:, outputs]
        known = np.isfinite(y).all(axis=1)
        return np.searchsorted(points, self.point[runs[known]]), y[known]


def _sums(values: np.ndarray, point: Indices) -> Array:
    sums = np.zeros((point.max() + 1, values.shape[1]))
    np.add.at(sums, point, values)
    return sums


def as_points(runs: RunStore) -> RunStore:
    """`Points`, if enough of the runs' points were repeated; or else the runs themselves.

    The runs have their design. A chain's repeats are weights, and so stay as they are.
    """
    design, columns = design_of(runs), len(runs.inputs) + len(runs.outputs)
    alone = design.blocks.size == 1 or design.kind in ("chain", "training_only")
    if alone or isinstance(runs, Points) or len(runs) * columns > _MOST_VALUES:
        return runs
    x, y = runs.read()
    blocks = design.blocks.of(np.arange(len(x)))
    keys = fingerprints(np.column_stack([x, blocks]))
    _, first, point, counts = np.unique(keys, True, True, True)
    # In a paired design, a discrete input that was redrawn can come out the same.
    meant = design.kind == "replicated" or counts.min() == counts.max()
    meant |= all(law.continuous or law.kind == "constant" for law in runs.inputs.marginals)
    meant |= "revisits" in runs.provenance
    if not meant or (counts > 1).sum() < FEWEST_REPEATED:
        return runs
    return Points(runs, x, y, first.argsort().argsort()[point])
