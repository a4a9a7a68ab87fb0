"""Driving the engine's two passes: sharding, progress, saving and merging."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch

from floodgate_torch.analysis.resume_file import ResumeFile
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.engine.anchors import (
    FEWEST_POINTS,
    REPLICATES,
    AnchorPass,
    Anchors,
    anchors_of,
)
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.intervals import Bounds
from floodgate_torch.engine.ranks import Ranks
from floodgate_torch.engine.state import State
from floodgate_torch.engine.stream import RowPass
from floodgate_torch.progress import progress_bar
from floodgate_torch.seeds import Array

#: The surrogate-only pass grows until it adds no more than this share to any width.
ANCHOR_SHARE = 0.03
#: Or no more than this much, which no reader of an index would miss.
_NEGLIGIBLE = 2e-5


def anchor_share(found: Bounds) -> Array:
    """For each output, the largest share of a width that is due to the surrogate-only pass."""
    width = found.width
    added = width - replace(found, anchor_noise=0.0).width
    return np.asarray((added * (added > _NEGLIGIBLE) / np.maximum(width, 1e-300)).max(axis=1))


@dataclass(frozen=True)
class PassRunner:
    """Runs this process's share of each pass, and gives every process the merged outcome."""

    ranks: Ranks
    resume_file: ResumeFile
    progress: bool

    def rows(self, engine: RowPass, selection: Selection, size: int) -> State:
        """Stream the runs in chunks of `size` rows."""
        total, device = len(selection.runs), engine.integrand.redraws.device
        starts = [chunk * size for chunk in self.ranks.share(-(-total // size))]
        done, plain = self.resume_file.saved.get("rows", (0, State().to_plain()))
        reached = done, State.from_plain(plain, device)
        source = (selection.read(start, start + size) for start in starts[done:])
        stride = size * self.ranks.size
        with (
            progress_bar(
                "Analysing", total, "runs", self.progress, min(total, done * stride)
            ) as bar,
            self.resume_file.keeping("rows", lambda: [reached[0], reached[1].to_plain()]) as step,
        ):
            for count, state in enumerate(engine.run(reached[1], source), done + 1):
                reached = count, state
                step()
                bar.update(min(total, count * stride) - bar.n)
        states = self.ranks.gather(reached[1].to_plain())
        return reduce(State.merge, (State.from_plain(s, torch.device("cpu")) for s in states))

    def anchors(
        self,
        integrand: Integrand,
        mean_f: Array,
        k: int,
        most: int,
        enough: Callable[[Anchors], bool],
        name: str = "anchors",
    ) -> Anchors:
        """Double the surrogate-only points until they are `enough`, up to `most`."""
        engine = AnchorPass(integrand, mean_f, self.ranks.share(REPLICATES))
        each, plain = self.resume_file.saved.get(name, (FEWEST_POINTS // REPLICATES, {}))
        engine.restore(plain)
        # Processes may have saved at different sizes. All had agreed to go on to the largest.
        each = max(self.ranks.gather(each))
        done = sum(points for points, _ in engine.done.values()) * self.ranks.size
        label = "Surrogate alone, at most"
        with (
            progress_bar(label, most, "points", self.progress, min(most, done)) as bar,
            self.resume_file.keeping(name, lambda: [each, engine.to_plain()]) as step,
        ):
            while True:
                for added in engine.extend(each):
                    step()
                    bar.update(min(most - bar.n, added * self.ranks.size))
                parts = reduce(dict.__or__, self.ranks.gather(engine.to_plain()))
                sums = np.stack([parts[j][1].numpy() for j in range(REPLICATES)])
                found = anchors_of(sums, each, k, integrand.redraws.inputs)
                if 2 * found.points > most or enough(found):
                    bar.total = bar.n
                    return found
                each *= 2
