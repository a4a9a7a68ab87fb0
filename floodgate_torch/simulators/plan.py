"""At which inputs the runs are made, whether by us or, from a table, by a simulator elsewhere."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, derive_seed, fingerprints
from floodgate_torch.files.writing import require_new, require_no_runs, write_csv
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, design_rows
from floodgate_torch.runs.store import RunStore, chunk_rows, chunks
from floodgate_torch.runs.user_columns import UserColumn

#: The columns that a visit draws anew: none for a repeat. Files of earlier releases have pairs too.
Change = tuple[int, ...]
REPEAT: Change = ()
#: With fewer runs, a table is written before a progress bar could be read.
_LONG_TABLE = 200_000


@dataclass(frozen=True)
class Revisit:
    """From the row `start` on, one run for each of the `changes` at each of the `points`."""

    start: int
    points: range
    changes: tuple[Change, ...]

    @property
    def stop(self) -> int:
        return self.start + len(self.points) * len(self.changes)


@dataclass(frozen=True)
class RunPlan:
    """Each row outside the `revisits` goes to the design's next point, `replicates` at a time."""

    design: Design
    replicates: int = 1
    revisits: tuple[Revisit, ...] = ()

    @property
    def block_size(self) -> int:
        """The size to record. Runs that a revisit joins lie apart, and the guards find them."""
        return 1 if self.revisits else self.design.block_size * self.replicates

    def points(self, runs: int) -> int:
        """Count the points that the first `runs` runs have been to."""
        return -(-int(self._fresh_before(runs)) // self.replicates)

    def visited(self, change: Change) -> int:
        """Count the first points that have had that change."""
        stops = (revisit.points.stop for revisit in self.revisits if change in revisit.changes)
        return max(stops, default=0)

    def then(self, revisit: Revisit) -> Self:
        return replace(self, revisits=(*self.revisits, revisit))

    def rows(self, inputs: Inputs, start: int, stop: int) -> Array:
        """Return the inputs of those rows, (rows, inputs)."""
        points = self._fresh_before(np.arange(start, stop)) // self.replicates
        redrawn = np.zeros((len(points), len(inputs)), bool)
        for revisit in self.revisits:
            for row in range(max(start, revisit.start), min(stop, revisit.stop)):
                point, change = divmod(row - revisit.start, len(revisit.changes))
                points[row - start] = revisit.points[point]
                redrawn[row - start, list(revisit.changes[change])] = True
        first = points.min()
        x = design_rows(inputs, self.design, first, points.max() + 1)[points - first]
        if not redrawn.any():
            return x
        redraws = Design("iid", 1, derive_seed(self.design.seed, "pairs"))
        return np.where(redrawn, design_rows(inputs, redraws, start, stop), x)

    def _fresh_before(self, rows: Any) -> Any:
        """Count the rows that are no revisits, before one row or each of an array of them."""
        spans = [(revisit.start, revisit.stop) for revisit in self.revisits]
        return rows - sum(np.clip(rows, start, stop) - start for start, stop in spans)

    def to_plain(self) -> dict[str, Any]:
        """Describe the plan for the runs' provenance."""
        plain: dict[str, Any] = {
            "design": self.design.kind,
            "design_block_size": self.design.block_size,
            "seed": self.design.seed,
        }
        if self.replicates > 1:
            plain["replicates"] = self.replicates
        for revisit in self.revisits:
            points = [revisit.points.start, revisit.points.stop]
            entry = {"start": revisit.start, "points": points, "changes": revisit.changes}
            plain.setdefault("revisits", []).append(entry)
        return plain

    def with_revisits_of(self, provenance: Mapping[str, Any]) -> Self:
        revisits = (
            Revisit(entry["start"], range(*entry["points"]), tuple(map(tuple, entry["changes"])))
            for entry in provenance.get("revisits", ())
        )
        return replace(self, revisits=tuple(revisits))


@dataclass(frozen=True, eq=False, kw_only=True)
class ListedPlan(RunPlan):
    """From `first_row` on, the runs are at the points `x`. Rows beyond them are never made."""

    x: Array
    first_row: int

    def rows(self, inputs: Inputs, start: int, stop: int) -> Array:
        return self.x[(np.arange(start, stop) - self.first_row).clip(0, len(self.x) - 1)]


def seed_for_more_runs(runs: RunStore, seed: int) -> int:
    """Derive a seed from the runs' points, so that it cannot be one that drew any of them."""
    points = sum(int(fingerprints(x).sum()) for _, x, _ in chunks(runs))
    return derive_seed(seed, "more runs", points % 2**64)


def write_design(
    inputs: Inputs,
    columns: Sequence[UserColumn],
    design: Design,
    runs: int,
    out: Path,
    overwrite: bool,
) -> None:
    """Write the design's first rows as a CSV file with these columns."""
    limits.require_at_most(runs, limits.RUNS, "runs", out)
    require_no_runs(out)
    require_new(out, overwrite)
    write_csv(
        out, [column.header for column in columns], _table_rows(inputs, columns, design, runs)
    )


def _table_rows(
    inputs: Inputs, columns: Sequence[UserColumn], design: Design, runs: int
) -> Iterator[tuple[Any, ...]]:
    size = chunk_rows(8 * len(inputs))
    with progress_bar("Sampling", runs, "runs", runs > _LONG_TABLE) as bar:
        for start in range(0, runs, size):
            x = design_rows(inputs, design, start, min(runs, start + size))
            yield from zip(*(column.written(inputs, x) for column in columns), strict=True)
            bar.update(len(x))
