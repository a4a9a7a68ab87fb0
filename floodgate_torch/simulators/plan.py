"""At which inputs each run is made: a design's points in turn, and later visits to earlier ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, design_rows

#: The columns that a visit draws anew: none for a repeat, and a target's for a pair.
Change = tuple[int, ...]
REPEAT: Change = ()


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
        """Runs that a revisit joins do not stand together. The guards find them."""
        return 1 if self.revisits else self.design.block_size * self.replicates

    def points(self, runs: int) -> int:
        """How many the first so many runs have been to."""
        again = sum(int(np.clip(runs, own.start, own.stop)) - own.start for own in self.revisits)
        return -(-(runs - again) // self.replicates)

    def visited(self, change: Change) -> int:
        """How many of the first points have had that change."""
        return max((own.points.stop for own in self.revisits if change in own.changes), default=0)

    def then(self, revisit: Revisit) -> "RunPlan":
        return replace(self, revisits=(*self.revisits, revisit))

    def rows(self, inputs: Inputs, start: int, stop: int) -> Array:
        rows = np.arange(start, stop)
        again = sum(np.clip(rows, own.start, own.stop) - own.start for own in self.revisits)
        points, changed = (
            (rows - again) // self.replicates,
            np.zeros((len(rows), len(inputs)), bool),
        )
        for own in self.revisits:
            for row in range(max(start, own.start), min(stop, own.stop)):
                point, change = divmod(row - own.start, len(own.changes))
                points[row - start] = own.points[point]
                changed[row - start, list(own.changes[change])] = True
        x = design_rows(inputs, self.design, points.min(), points.max() + 1)[points - points.min()]
        if not changed.any():
            return x
        anew = Design("iid", 1, derive_seed(self.design.seed, "pairs"))
        return np.where(changed, design_rows(inputs, anew, start, stop), x)

    def to_plain(self) -> dict[str, Any]:
        """For the runs' provenance."""
        revisits = [
            {
                "start": own.start,
                "points": [own.points.start, own.points.stop],
                "changes": own.changes,
            }
            for own in self.revisits
        ]
        return {
            "design": self.design.kind,
            "design_block_size": self.design.block_size,
            "seed": self.design.seed,
            **({"replicates": self.replicates} if self.replicates > 1 else {}),
            **({"revisits": revisits} if revisits else {}),
        }

    def with_revisits_of(self, provenance: Mapping[str, Any]) -> "RunPlan":
        revisits = (
            Revisit(own["start"], range(*own["points"]), tuple(map(tuple, own["changes"])))
            for own in provenance.get("revisits", ())
        )
        return replace(self, revisits=tuple(revisits))
