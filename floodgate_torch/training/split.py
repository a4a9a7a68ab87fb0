"""Which runs train, which validate, and which are held out."""

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Indices, random_stream
from floodgate_torch.options.fitting import MOST_TRAINING_RUNS, MOST_VALIDATION_RUNS, SplitSettings
from floodgate_torch.runs.store import RunStore, design_of, place_of

TRAIN, VALIDATION, HELD_OUT = range(3)
_TILE, _FEWEST = 2**16, 10


class Split:
    """A uniformly random assignment of whole blocks to the three roles, a tile at a time."""

    def __init__(self, runs: RunStore, settings: SplitSettings, seed: int) -> None:
        self.blocks, self.seed = design_of(runs).blocks, seed
        size, blocks = self.blocks.size, self.blocks.count(len(runs))
        train = settings.train_runs or min(settings.train_fraction * len(runs), MOST_TRAINING_RUNS)
        validation = settings.validation_runs or np.clip(
            settings.validation_fraction * len(runs), _FEWEST, MOST_VALIDATION_RUNS
        )
        left = np.array([max(1, round(train / size)), max(1, round(validation / size)), 0])
        left[HELD_OUT] = blocks - left.sum()
        if left[HELD_OUT] < 0 or left[TRAIN] * size < _FEWEST:
            raise FloodgateError(
                f"{place_of(runs)}: {len(runs):,} runs in {blocks:,} blocks cannot give "
                f"{max(train, _FEWEST):,.0f} for training and {validation:,.0f} for validation. "
                "Add runs, or change the split."
            )
        rng, self.counts = random_stream(seed, "split"), []
        for start in range(0, blocks, _TILE):
            self.counts.append(rng.multivariate_hypergeometric(left, min(_TILE, blocks - start)))
            left -= self.counts[-1]

    def roles(self, rows: Indices) -> Indices:
        """The role of each of some consecutive rows."""
        blocks = self.blocks.of(rows)
        first, last = int(blocks[0] // _TILE), int(blocks[-1] // _TILE)
        tiles = [
            random_stream(self.seed, "split", tile).permutation(
                np.repeat(range(3), self.counts[tile])
            )
            for tile in range(first, last + 1)
        ]
        return np.concatenate(tiles)[blocks - first * _TILE]
