"""Join the runs that have come back to a study's own, so that each counts only as it may."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array, Hashes, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.writing import keep_aside
from floodgate_torch.guards import can_regroup, for_training_only
from floodgate_torch.importing.import_files import failure_marks, logged_outputs
from floodgate_torch.inputs.joint import Inputs, describe_difference, inputs_from_stored
from floodgate_torch.readers.cells import POINT
from floodgate_torch.runs.file import sole_writer
from floodgate_torch.runs.pair_batch import PairBatch
from floodgate_torch.runs.store import (
    RunStore,
    array_reader,
    chunks,
    design_of,
    header_of,
    lasting_diagnostics,
    place_of,
    with_header,
    with_rows_after,
    write_runs,
)
from floodgate_torch.studies.folder import RUNS_ALL, StudyFolder, digest_of, file_digest
from floodgate_torch.studies.orders import (
    Order,
    Orders,
    Part,
    numbers_in_words,
    output_columns,
    witnesses_among,
)
from floodgate_torch.training.extra_runs import SAME_SIMULATOR

#: Runs still count after a change of an input's distribution that moves no more probability than
#: this, as when the end of a drafted range is corrected.
_SLIGHT_CHANGE = 0.02
_LEVELS = np.linspace(0.0025, 0.9975, 200)
#: A witness may have been saved again with fewer digits.
_SAME_OUTPUT = 1e-3


class JoinedRuns(NamedTuple):
    """A study's runs with those that have come back.

    Attributes:
        runs: The random runs, with the guided pairs in their header.
        for_training: The runs that only train, as a list of sources.
        digest: A hash of what has come back. It is empty if nothing has.
    """

    runs: RunStore
    for_training: list[RunStore]
    digest: str = ""


def with_returned_runs(runs: RunStore, folder: StudyFolder) -> JoinedRuns:
    """Bring `RUNS_ALL` up to date. The study's own runs file never changes."""
    orders = Orders.load(folder).orders
    in_table = _also_in_table(runs, orders)
    begun = [order for order in orders if any(part.begun for part in order.parts)]
    if not begun:
        return JoinedRuns(runs, [])
    sorter = _Sorter(runs, begun, in_table)
    for order in begun:
        sorter.sort(order)

    digest = digest_of([order.model_dump() for order in begun])
    made_from = digest_of(digest, runs.path and file_digest(runs.path))
    path = folder.path / RUNS_ALL
    is_the_users = folder.ledger.is_the_users(RUNS_ALL)
    if is_the_users or not folder.ledger.is_done(RUNS_ALL, made_from):
        with sole_writer(path):
            if is_the_users:
                keep_aside(path)
            folder.ledger.begin(RUNS_ALL, made_from)
            write_runs(sorter.joined(), path)
            folder.ledger.finish(RUNS_ALL, made_from)
    return JoinedRuns(RunStore.open(path), sorter.for_training(), digest)


def reason_against(order: Order, runs: RunStore) -> dict[str, object]:
    """Give the facts of `RUNS_NOT_JOINED` if an order is of other distributions, or else none."""
    then = inputs_from_stored(order.inputs)
    now = runs.inputs
    if then.names != now.names:
        return {"difference": describe_difference(then, now) or "the order of the inputs differs"}
    marginals = [
        new if _moved_probability(then, now, name) <= _SLIGHT_CHANGE else old
        for name, old, new in zip(now.names, then.marginals, now.marginals, strict=True)
    ]
    difference = describe_difference(replace(then, marginals=tuple(marginals)), now)
    return {"difference": difference} if difference else {}


def _moved_probability(then: Inputs, now: Inputs, name: str) -> float:
    """Find the largest difference between an input's two distribution functions."""
    old = then.by_name[name]
    new = now.by_name[name]
    if old.labels != new.labels or new.is_observed:
        return 1.0
    values = np.append(old.quantile(_LEVELS), new.quantile(_LEVELS))
    return float(np.abs(old.cdf(values) - new.cdf(values)).max())


def _also_in_table(runs: RunStore, orders: list[Order]) -> set[int]:
    """Find the fresh runs that the user has put into the study's table, and refuse chosen ones."""
    parts = [part for order in orders for part in order.parts if not order.driven]
    # Among few possible points, a run may equal another by chance.
    if not parts or design_of(runs).ties:
        return set()
    keys = [_rough_keys(np.array(part.x)) for part in parts]
    shared = [np.intersect1d(_rough_keys(x), np.concatenate(keys)) for _, x, _ in chunks(runs)]
    fresh: set[int] = set()
    for part, part_keys in zip(parts, keys, strict=True):
        numbers = part.numbers[np.isin(part_keys, np.concatenate(shared))]
        if part.kind == "random":
            fresh.update(numbers[numbers <= part.numbers[-1] - part.repeats].tolist())
        elif len(numbers):
            raise Code.CHOSEN_AS_RANDOM.refusal(
                place=place_of(runs), runs=numbers_in_words(numbers)
            )
    return fresh


def _rough_keys(x: Array) -> Hashes:
    """Hash runs so that a copy through a text file, with its last digits lost, is recognised."""
    with np.errstate(over="ignore"):
        return fingerprints(x.astype(np.float32).astype(np.float64))


@dataclass
class _Rows:
    """Runs that are being gathered."""

    x: list[Array] = field(default_factory=list)
    y: list[Array] = field(default_factory=list)

    def add(self, x: Array, y: Array) -> None:
        self.x.append(x)
        self.y.append(y)

    def __len__(self) -> int:
        return sum(map(len, self.x))


class _Sorter:
    """Sorts the runs that have come back by what they may serve, and notes what is amiss."""

    def __init__(self, runs: RunStore, orders: list[Order], in_table: set[int]) -> None:
        self._in_table = in_table
        self._runs = runs
        self._columns = output_columns(runs)
        self._random = _Rows()
        self._training = _Rows()
        self._pairs: list[PairBatch] = []
        self._refused: list[Diagnostic] = []
        #: These are the numbers of runs that are missing at the end of their part, of random runs
        #: that are missing before it, and of such runs of pairs or failed ones.
        self._to_come: list[int] = []
        self._gaps: list[int] = []
        self._incomplete: list[int] = []
        self._waiting = 0

        witness_keys = np.array([key for order in orders for key in order.witnesses], np.uint64)
        self._witnesses: dict[int, dict[str, float]] = {}
        for _, x, y in chunks(runs):
            is_witness = np.isin(fingerprints(x), witness_keys)
            self._witnesses = witnesses_among(runs, x[is_witness], y[is_witness]) | self._witnesses

    def sort(self, order: Order) -> None:
        parts = [part for part in order.parts if part.begun]
        lacking = [name for name in self._columns if any(name not in part.y for part in parts)]
        reason = reason_against(order, self._runs)
        if not reason and not self._is_of_these_runs(order):
            reason = {"other_runs": True}
        if not reason and lacking:
            reason = {"outputs": lacking}
        if reason:
            numbers = np.concatenate([part.numbers[part.returned] for part in parts])
            self._refused.append(Code.RUNS_NOT_JOINED(runs=numbers_in_words(numbers), **reason))
            return
        for part in order.parts:
            self._to_come += part.numbers[part.begun :].tolist()
            if part.begun:
                self._sort_part(order, part)

    def _is_of_these_runs(self, order: Order) -> bool:
        present = order.witnesses.keys() & self._witnesses.keys()
        return bool(present) and all(
            math.isclose(value, self._witnesses[key].get(name, value), rel_tol=_SAME_OUTPUT)
            for key in present
            for name, value in order.witnesses[key].items()
        )

    def _sort_part(self, order: Order, part: Part) -> None:
        x = np.array(part.x)[: part.begun]
        y = self._as_the_study_reads(part)[: part.begun]
        numbers = part.numbers[: part.begun]
        returned = np.array(part.returned[: part.begun])
        if part.kind == "random":
            # Runs that end first are no random sample, but an unbroken start of the list is.
            unbroken = np.cumprod(returned).astype(bool)
            self._gaps += numbers[~returned].tolist()
            self._waiting += int((returned & ~unbroken).sum())
            used = unbroken & ~np.isin(numbers, list(self._in_table))
            self._random.add(x[used], y[used])
        elif part.kind == "training":
            used = np.isfinite(y).any(axis=1)
            self._training.add(x[used], y[used])
        else:
            self._incomplete += numbers[np.isnan(y).all(axis=1)].tolist()
            pool = np.array(order.pool, dtype=np.uint64)
            picked = np.array(part.picked[: part.begun])
            self._pairs.append(
                PairBatch((*part.group,), pool, np.array(order.chances), picked, x, y)
            )

    def _as_the_study_reads(self, part: Part) -> Array:
        """Give a part's outputs, with the study's marks of failure and its logarithms."""
        y = part.outputs(self._columns)
        for text in failure_marks(self._runs):
            name, _, mark = text.rpartition("=")
            columns = NameIndex(self._columns).find(name) if name else slice(None)
            y[:, columns] = np.where(y[:, columns] == POINT.parse(mark), np.nan, y[:, columns])
        is_logged = np.isin(self._runs.outputs, list(logged_outputs(self._runs)))
        for row, column in np.argwhere((y <= 0) & is_logged):
            raise FloodgateError(
                f'"{self._columns[column]}" is {y[row, column]:.6g} in run {part.numbers[row]}, '
                "and only a positive number has a logarithm. Add that run again, mended or marked "
                "as failed."
            )
        return np.log(y, out=y, where=is_logged)

    def for_training(self) -> list[RunStore]:
        if not len(self._training):
            return []
        x = np.vstack(self._training.x)
        header = replace(header_of(self._runs), provenance={SAME_SIMULATOR: True})
        reader = array_reader(x, np.vstack(self._training.y))
        return [for_training_only(RunStore(header, len(x), reader))]

    def joined(self) -> RunStore:
        """Give the study's runs and the further random ones, under a header that has the pairs."""
        runs = self._runs
        changes: dict[str, object] = {}
        if len(self._random):
            y = np.vstack(self._random.y)
            # The guards find runs that share inputs wherever they stand, but not in even blocks.
            shares_inputs = design_of(runs).rows_per_draw > 1 or "replicates" in runs.provenance
            if shares_inputs and can_regroup(len(runs) + len(y), len(runs.inputs)):
                changes["block_size"] = 1
            changes["drop_failed"] = header_of(runs).drop_failed or bool(np.isnan(y).any())
            # This key tells the guards that repeats were made on purpose.
            changes["provenance"] = {"revisits": []} | runs.provenance
            runs = with_rows_after(runs, array_reader(np.vstack(self._random.x), y), len(y))
        diagnostics = (*self._diagnostics(), *lasting_diagnostics(self._runs))
        return with_header(runs, **changes, pairs=tuple(self._pairs), diagnostics=diagnostics)

    def _diagnostics(self) -> list[Diagnostic]:
        counts = {
            "random": len(self._random),
            "pairs": sum(int(np.isfinite(batch.y).any(axis=1).sum()) for batch in self._pairs),
            "training": len(self._training),
        }
        diagnostics = list(self._refused)
        if total := sum(counts.values()):
            kinds = {kind: count for kind, count in counts.items() if count}
            diagnostics.append(Code.RUNS_JOINED(runs=total, **kinds))
        for code, numbers in (
            (Code.RUNS_WAITING, self._gaps),
            (Code.PAIRS_INCOMPLETE, self._incomplete),
            (Code.RUNS_TO_COME, self._to_come),
        ):
            if numbers:
                count = self._waiting if code is Code.RUNS_WAITING else len(numbers)
                diagnostics.append(code(count=count, runs=numbers_in_words(numbers)))
        return diagnostics
