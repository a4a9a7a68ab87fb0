"""Which runs each fold's model is fitted on, and which judge it. Blocks are never divided."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FEWEST_BLOCKS, FEWEST_RUNS
from floodgate_torch.basics.seeds import Array, Indices, fingerprints, random_stream
from floodgate_torch.guards import output_chunks
from floodgate_torch.options.fitting import MOST_TRAINING_RUNS, MOST_VALIDATION_RUNS, SplitSettings
from floodgate_torch.runs.store import RunStore, chunk_rows, design_of, place_of
from floodgate_torch.surrogates.seen import FRESH, PROBE_INPUTS, SEEN_BY_ALL, Recorder, SeenRuns

_TRAIN, _VALIDATION, _HELD_OUT = range(3)
#: The roles of so many blocks are drawn at once, which keeps the memory constant.
_TILE = 2**16
#: A split gives at least so many runs to training, and by default to validation too.
_FEWEST_IN_A_ROLE = 10

#: Each run's fold in an ancestor's fit, `SEEN_BY_ALL` or `FRESH`; None if there is no ancestor.
Inherited = NDArray[np.int8] | None


def read_rows(runs: RunStore, outputs: Sequence[int], rows: Indices) -> tuple[Array, Array]:
    """Read the inputs and the chosen outputs of some runs, in the order given."""
    x = np.empty((len(rows), len(runs.inputs)))
    y = np.empty((len(rows), len(outputs)))
    order = rows.argsort()
    chunk = rows[order] // chunk_rows(len(runs.inputs) + len(runs.outputs))
    for places in filter(len, np.split(order, np.flatnonzero(np.diff(chunk)) + 1)):
        wanted = rows[places]
        chunk_x, chunk_y = runs.read(wanted[0], wanted[-1] + 1)
        x[places] = chunk_x[wanted - wanted[0]]
        y[places] = chunk_y[wanted - wanted[0]][:, outputs]
    return x, y


class _Split:
    """Gives each block a uniformly random role: to train, to validate, or to be held out.

    With `inherited` folds, it divides only the blocks that no ancestor saw. The others train.
    """

    def __init__(
        self, runs: RunStore, settings: SplitSettings, seed: int, inherited: Inherited
    ) -> None:
        self.blocks = design_of(runs).blocks
        self.seed = seed
        size = self.blocks.size
        count = len(runs)
        blocks = self.blocks.count(count)
        self.new_blocks = None
        if inherited is not None:
            new_rows = np.flatnonzero(inherited == FRESH)
            self.new_blocks = np.unique(self.blocks.of(new_rows))
            count = len(new_rows)
            blocks = len(self.new_blocks)
        train = settings.train_runs or min(settings.train_fraction * count, MOST_TRAINING_RUNS)
        validation = settings.validation_runs or np.clip(
            settings.validation_fraction * count, _FEWEST_IN_A_ROLE, MOST_VALIDATION_RUNS
        )
        left = np.array([max(1, round(train / size)), max(1, round(validation / size)), 0])
        left[_HELD_OUT] = blocks - left.sum()
        if left[_HELD_OUT] < 0 or left[_TRAIN] * size < _FEWEST_IN_A_ROLE:
            which = "runs" if inherited is None else "new runs"
            raise FloodgateError(
                f"{place_of(runs)}: {count:,} {which}, in {blocks:,} independent sets, are too "
                f"few to give {max(train, _FEWEST_IN_A_ROLE):,.0f} for training and "
                f"{validation:,.0f} for validation. Add runs, or change the section split: of the "
                "config."
            )
        rng = random_stream(seed, "split")
        #: How many blocks of each tile have each role.
        self.counts = []
        for start in range(0, blocks, _TILE):
            self.counts.append(rng.multivariate_hypergeometric(left, min(_TILE, blocks - start)))
            left -= self.counts[-1]

    def roles(self, rows: Indices) -> Indices:
        """Give the role of each of some consecutive rows."""
        blocks = self.blocks.of(rows)
        if self.new_blocks is None:
            return self._roles_of(blocks)
        roles = np.full(len(rows), _TRAIN)
        is_new = np.isin(blocks, self.new_blocks)
        if is_new.any():
            roles[is_new] = self._roles_of(np.searchsorted(self.new_blocks, blocks[is_new]))
        return roles

    def _roles_of(self, blocks: Indices) -> Indices:
        first, last = (blocks[[0, -1]] // _TILE).tolist()
        roles = []
        for tile in range(first, last + 1):
            rng = random_stream(self.seed, "split", tile)
            roles.append(rng.permutation(np.repeat(range(3), self.counts[tile])))
        return np.concatenate(roles)[blocks - first * _TILE]


class Folds:
    """The runs that succeeded, dealt out to folds in one pass.

    If the split has no folds, runs are held out and there is one model. Its fold 0 is then the
    validation runs, and the training runs count as fold 1.

    Args:
        shuffle: Whether the training runs must come in random order. A network that streams its
            runs does not need that, which saves memory.
        inherited: Runs keep these folds. One that every earlier model saw trains in every fold.

    Attributes:
        count: How many models there are.
        rows, fold: The place in the file and the fold of each run that is used.
        held_out: How many other runs succeeded.
    """

    def __init__(
        self,
        runs: RunStore,
        outputs: Sequence[int],
        split: SplitSettings,
        seed: int,
        shuffle: bool,
        inherited: Inherited = None,
    ) -> None:
        self.runs = runs
        self.seed = seed
        self.cross_fitted = bool(split.folds)
        self.count = split.folds or 1
        self._recorder = Recorder(runs.inputs, design_of(runs).ties)
        holding_out = None if split.folds else _Split(runs, split, seed, inherited)
        self.rows, trains, self.held_out = self._collect(outputs, holding_out)
        if holding_out and (trains.all() or trains.sum() < 2):
            raise FloodgateError(
                f"{place_of(runs)}: too few runs succeeded to train on. Rerun those that failed, "
                "or add runs."
            )
        self._ranks = self._random_ranks() if shuffle else np.empty(0, dtype=np.int64)
        self.fold = trains if holding_out else self._ranks % self.count
        if inherited is not None and not holding_out:
            self.fold = self._folds_beside(inherited[self.rows].astype(np.int64))

    def _folds_beside(self, folds: Indices) -> Indices:
        """Deal out the runs that have inherited no fold, starting with the emptiest folds."""
        is_new = folds == FRESH
        emptiest_first = np.bincount(folds[folds >= 0], minlength=self.count).argsort(kind="stable")
        _, places = np.unique(self._ranks[is_new], return_inverse=True)
        folds[is_new] = emptiest_first[places % self.count]
        if len(np.unique(folds[folds >= 0])) < self.count:
            raise FloodgateError(
                f"{place_of(self.runs)}: {is_new.sum():,} runs are new to the earlier surrogate, "
                f"which is too few to judge {self.count} folds. Add runs."
            )
        return folds

    def _collect(
        self, outputs: Sequence[int], split: _Split | None
    ) -> tuple[Indices, Indices, int]:
        """Record the runs that are used. Give their rows, which train, and the count held out."""
        used_rows = []
        trains = []
        held_out = 0
        for rows, x, _, succeeded in output_chunks(self.runs, outputs):
            roles = split.roles(rows) if split else np.full(len(rows), _TRAIN)
            used = succeeded & (roles != _HELD_OUT)
            held_out += int((succeeded & ~used).sum())
            used_rows.append(rows[used])
            trains.append(roles[used] == _TRAIN)
            self._recorder.add(x[used], rows[used])
        return np.concatenate(used_rows), np.concatenate(trains), held_out

    def _random_ranks(self) -> Indices:
        """Number the blocks in random order, and give each run the number of its block."""
        blocks = design_of(self.runs).blocks
        # Runs that are known by one hash cannot be told apart, so they must share a fold.
        keys = blocks.of(self.rows) if blocks.size > 1 else self._recorder.hashes()
        _, first_rows, block = np.unique(keys, return_index=True, return_inverse=True)
        if self.cross_fitted:
            self._require_enough(len(first_rows))
        in_file_order = first_rows.argsort().argsort()
        return random_stream(self.seed, "folds").permutation(len(first_rows))[in_file_order][block]

    def _require_enough(self, blocks: int) -> None:
        place = place_of(self.runs)
        if len(self.rows) < FEWEST_RUNS or blocks < FEWEST_BLOCKS:
            raise FloodgateError(
                f"{place} has {len(self.rows):,} usable runs, in {blocks:,} independent sets. At "
                f"least {FEWEST_RUNS} runs in {FEWEST_BLOCKS} sets are needed, so add runs."
            )
        if blocks < self.count:
            raise FloodgateError(
                f"{place}: {blocks:,} independent sets of runs cannot fill {self.count} folds. "
                f"Add runs, or set split: {{folds: {blocks}}}."
            )

    def test_rows(self, fold: int) -> Indices:
        """Give the rows that a fold's model must not be fitted on, in the order of the file."""
        return self.rows[self.fold == fold]

    def training_rows(self, fold: int) -> tuple[Indices, Indices]:
        """Give the other rows with their blocks together, and each one's block, counted from 0.

        Without `shuffle` they come in the order of the file, and no blocks are given.
        """
        if not len(self._ranks):
            return self.rows[self.fold != fold], self._ranks
        others = np.flatnonzero(self.fold != fold)
        others = others[self._ranks[others].argsort(kind="stable")]
        ranks = self._ranks[others]
        return self.rows[others], np.cumsum(np.diff(ranks, prepend=ranks[0]) > 0)

    def seen(self, extra_inputs: Array | None) -> SeenRuns:
        """Finish the record of seen runs. Every model may have seen the extra runs too."""
        folds = self.fold
        if extra_inputs is not None:
            study_hashes = fingerprints(read_rows(self.runs, [], self.rows)[0])
            others = extra_inputs[~np.isin(fingerprints(extra_inputs), study_hashes)]
            self._recorder.add(others, np.full(len(others), -1))
            folds = np.append(folds, np.full(len(others), SEEN_BY_ALL))
        rng = random_stream(self.seed, "witnesses")
        probe_inputs, _ = read_rows(self.runs, [], rng.permutation(self.rows)[:PROBE_INPUTS])
        return self._recorder.record(probe_inputs, folds if self.cross_fitted else None)
