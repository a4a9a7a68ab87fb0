"""Driving the engine's two passes: sharding, progress, saving and merging."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch

from floodgate_torch.analysis.resume_file import ResumeFile
from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.anchor_pass import AnchorPass
from floodgate_torch.inference.anchors import (
    REPLICATES,
    Anchors,
    fold_anchors,
    fold_means,
    fold_points,
)
from floodgate_torch.inference.contrasts import Kind
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.intervals import Bounds, Margin
from floodgate_torch.inference.probes import Probes
from floodgate_torch.inference.ranks import Ranks
from floodgate_torch.inference.state import State
from floodgate_torch.inference.stream import RowPass
from floodgate_torch.problem.selection import Selection

#: The surrogate-only pass grows until it adds no more than this share to any width.
ANCHOR_SHARE = 0.03
#: Or no more than this much, which no reader of an index would miss; or than this over the runs.
_NEGLIGIBLE, _NEGLIGIBLE_IN_RUNS = 2e-5, 0.02
#: From so many points on, a total index gets no more once they add only this share to its width,
#: or to the mean width.
_SETTLING_POINTS, _SETTLED_SHARE = 4 * FEWEST_POINTS, 0.01
#: Besides at each doubling of the rows, a watcher gets about so many looks.
_LOOKS = 16


def _added_width(found: Bounds, rows: int) -> tuple[Array, Array]:
    """What the pass adds to each smooth width; and that as a share, if it can be noticed."""
    width = found.smooth.width
    added = width - found.smooth.scaled({Margin.POINTS: 0}).width
    noticed = added > max(_NEGLIGIBLE, _NEGLIGIBLE_IN_RUNS / rows)
    return added, added * noticed / np.maximum(width, 1e-300)


def anchor_share(found: Bounds, rows: int) -> Array:
    """For each output, the largest share of a width that is due to the surrogate-only pass."""
    return np.asarray(_added_width(found, rows)[1].max(axis=1))


def needs_no_points(found: Bounds, rows: int, points: int) -> Mask:
    """The intervals that more than so many points would hardly narrow, (outputs, targets)."""
    (added, share), width = _added_width(found, rows), found.smooth.width
    slight = added <= _SETTLED_SHARE * np.maximum(width, width.mean(axis=1, keepdims=True))
    return np.asarray(slight & (share <= ANCHOR_SHARE) & (points >= _SETTLING_POINTS))


@dataclass(frozen=True)
class PassRunner:
    """Runs this process's share of each pass, and gives every process the merged outcome."""

    ranks: Ranks
    resume_file: ResumeFile
    progress: bool

    def rows(
        self,
        engine: RowPass,
        selection: Selection,
        size: int,
        watch: Callable[[State], None] | None = None,
    ) -> State:
        """Stream the runs in chunks of about `size` rows. `watch` gets this process's own state."""
        total, device = len(selection.runs), engine.integrand.redraws.device
        every = engine.blocks.spans(total, size)
        spans = [every[chunk] for chunk in self.ranks.share(len(every))]
        done, plain = self.resume_file.saved.get("rows", (0, State().to_plain()))
        reached = done, State.from_plain(plain, device)
        source = (selection.read(*span) for span in spans[done:])
        every_few = max(1, len(spans) // _LOOKS)
        stride = -(-total // len(every)) * self.ranks.size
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
                if watch and state.levels and (count.bit_count() == 1 or count % every_few == 0):
                    watch(state)
        states = self.ranks.gather(reached[1].to_plain())
        return reduce(State.merge, (State.from_plain(s, torch.device("cpu")) for s in states))

    def anchors(
        self,
        integrand: Integrand,
        selection: Selection,
        mean_f: Array,
        k: int,
        most: int,
        wanting: Callable[[Anchors], Mask],
        name: str = "anchors",
    ) -> Anchors:
        """Double the surrogate-only points, up to `most`, for the questions `wanting` more."""
        probes, seen_range = Probes.of(integrand), selection.standardised_range()
        passes = self._anchor_passes(integrand, probes, mean_f, seen_range)
        shares = selection.fold_rows / selection.rows
        each, saved, *rest = self.resume_file.saved.get(name, (FEWEST_POINTS // REPLICATES, []))
        settled: dict[int, int] = dict(*rest)
        for engine, plain in zip(passes, saved, strict=False):
            engine.restore(plain)
        # Processes may have saved at different sizes. All had agreed to go on to the largest.
        each, settled = max(self.ranks.gather((each, settled)), key=lambda own: own[0])
        done = sum(points for points, _ in passes[0].done.values()) * self.ranks.size
        label, inputs = "Exploring the surrogate, at most", integrand.redraws.inputs
        with (
            progress_bar(label, most, "points", self.progress, min(most, done)) as bar,
            self.resume_file.keeping(
                name, lambda: [each, [p.to_plain() for p in passes], settled]
            ) as step,
        ):
            while True:
                passes[0].settled = settled
                for engine, points in zip(passes, (each, fold_points(each)), strict=False):
                    for added in engine.extend(points):
                        step()
                        if engine is passes[0]:
                            bar.update(min(most - bar.n, added * self.ranks.size))
                means = [
                    self._gathered_sums(engine) / points
                    for engine, points in zip(passes, (each, fold_points(each)), strict=False)
                ]
                last, wanted = 2 * each * REPLICATES > most, np.ones(integrand.count, dtype=bool)
                if probes is None:
                    own = fold_means(means[0], means[-1])
                    found = fold_anchors(own, each, shares, k, inputs, integrand.weights)
                    wanted = wanting(found)
                elif last:
                    # The points cost less than a look at every cell would.
                    found = probes.anchors(means, each, shares, k, mean_f, seen_range)
                if last or not wanted.any():
                    bar.total = bar.n
                    return found
                each, settled = (
                    2 * each,
                    dict.fromkeys(np.flatnonzero(~wanted).tolist(), each) | settled,
                )

    def _anchor_passes(
        self, integrand: Integrand, probes: Probes | None, mean_f: Array, seen_range: Array
    ) -> list[AnchorPass]:
        """One for the first fold alone, and one for all of them if there are more."""
        if probes:
            integrand, (mean_f, seen_range) = (
                probes.integrand,
                map(probes.in_their_place, (mean_f, seen_range)),
            )
        first = replace(integrand, evaluators=integrand.evaluators[:1])
        integrands = [first, integrand] if len(integrand.evaluators) > 1 else [first]
        replicates = self.ranks.share(REPLICATES)
        return [AnchorPass(each, mean_f, seen_range, replicates) for each in integrands]

    def _gathered_sums(self, engine: AnchorPass) -> Array:
        parts = reduce(dict.__or__, self.ranks.gather(engine.to_plain()))
        return np.stack([parts[replicate][1].numpy() for replicate in range(REPLICATES)])


@dataclass(frozen=True)
class Pilot:
    """A short surrogate-only pass, for choices that are made before any output is read."""

    runner: PassRunner
    integrand: Integrand
    selection: Selection

    @property
    def device(self) -> torch.device:
        return self.integrand.redraws.device

    def indices(
        self, sets: Iterable[Sequence[int]], kind: Kind, name: str, points: int = FEWEST_POINTS
    ) -> Array:
        """The surrogate's, (outputs, questions)."""
        # Another seed, so that a choice owes nothing to the points that bound what was chosen.
        own = replace(self.integrand.redrawing(sets, kind), seed=self.integrand.seed + 1)
        centre, every = np.zeros(len(own.centre)), np.ones(own.count, dtype=bool)
        mean = self.runner.anchors(
            own, self.selection, centre, 1, points, lambda _: every, name
        ).mean
        return np.asarray(mean[..., 0] / (mean[..., 1] + 1e-300))
