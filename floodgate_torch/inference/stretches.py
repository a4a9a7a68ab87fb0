"""Fresh points for a mean over the surrogates of all the folds."""

import math
from collections.abc import Iterator

import numpy as np

from floodgate_torch.basics.seeds import random_stream
from floodgate_torch.inference.anchors import REPLICATES
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.passes import FreshPoints
from floodgate_torch.inputs.sobol_points import SobolSequence


def stretches_by_fold(
    engine: Engine, stream: str, count: int, chunk_size: int
) -> Iterator[tuple[int, float, FreshPoints]]:
    """Give each fold a part of every replicate, in stretches of one length.

    Args:
        stream: The name of the random stream that scrambles the points.
        count: The least number of points, over all replicates and folds.
        chunk_size: The most points in one stretch of all replicates.

    Yields:
        The fold, the weight of each point, and the points. A replicate's weights sum to 1, and
        those of a fold to its share of the runs.
    """
    selection = engine.selection
    shares = selection.fold_shares
    wanted = max(4, count / REPLICATES / len(shares))
    per_fold = 2 ** math.ceil(math.log2(wanted))
    stretch = min(per_fold, 2 ** int(math.log2(chunk_size / REPLICATES)))
    sequences = [
        SobolSequence(len(selection.inputs), random_stream(engine.integrand.seed, stream, number))
        for number in range(REPLICATES)
    ]
    for start in range(0, len(shares) * per_fold, stretch):
        fold = start // per_fold
        drawn = np.stack([sequence.random(stretch) for sequence in sequences])
        yield fold, shares[fold] / per_fold, FreshPoints(drawn, start)
