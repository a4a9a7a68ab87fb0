"""How an answer changes under other distributions that fit the runs as well as the draft does."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.inputs.draft_bootstrap import (
    plausible_inputs,
    skew_allowance,
    with_weak_correlations,
)
from floodgate_torch.inputs.drafts import Draft, rows_for_a_draft
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.problem.selection import Selection
from floodgate_torch.runs.store import chunks, design_of

#: The bootstrap tries so many drafts, which are the degrees of freedom of its error.
DRAFTS = 32
#: All drafts share their points, so few show how an answer moves. The rows of a joint sample jump
#: from draft to draft, and need more.
_FEWEST_POINTS = 256
_USUAL_POINTS = 1024
_MOST_POINTS = 2**15
#: With more inputs, the drafts' tables of quantiles take too much memory to keep. Each input may
#: need 2 MB for all of them.
_MOST_INPUTS_KEPT = 50
#: Whoever makes one of these designs combines the inputs freely, unless the draft shows otherwise.
_FREE_DESIGNS = ("latin_hypercube", "sobol", "saltelli", "walks")


def points_for_each_draft(inputs: Inputs, affordable: int) -> int:
    wanted = max([_USUAL_POINTS, *(4 * len(sample.rows) for sample in inputs.joint)])
    return 2 ** int(np.log2(np.clip(min(wanted, affordable), _FEWEST_POINTS, _MOST_POINTS)))


class OtherDrafts:
    """A bootstrap of the drafted distributions, which the questions of one analysis share."""

    def __init__(self, selection: Selection, seed: int) -> None:
        self.selection = selection
        self.seed = seed
        # Later questions ask for the same drafts again, with or without the weak correlations.
        self._kept: dict[bool, dict[int, Inputs]] = {False: {}, True: {}}

    @cached_property
    def inputs(self) -> Inputs:
        """The runs' distributions, in which columns that were only observed are drawn from runs."""
        inputs = self.selection.runs.inputs
        joined = {name for sample in inputs.joint for name in sample.names}
        names = tuple(name for name in without_distribution(inputs) if name not in joined)
        if not names:
            return inputs
        columns = name_positions(names, inputs.names, "input")
        observed = JointSample(names, columns, self.selection.run_sample.x[:, columns])
        return replace(inputs, joint=(*inputs.joint, observed))

    @cached_property
    def _thinned_runs(self) -> Array:
        """The inputs of as many runs as a draft reads, with the failed ones among them."""
        runs = self.selection.runs
        step = -(-len(runs) // rows_for_a_draft(len(self.inputs)))
        x = np.vstack([chunk[::step].copy() for _, chunk, _ in chunks(runs)])
        return x[np.isfinite(x).all(axis=1)]

    def as_the_runs_are(self, draft: Draft, every_pair: bool) -> Inputs:
        """Give the distributions the weak correlations of the runs.

        Unless `every_pair` may have one, only the pairs that the draft doubts do.
        """
        designed = design_of(self.selection.runs).kind in _FREE_DESIGNS or not every_pair
        return with_weak_correlations(self.inputs, draft, self._thinned_runs, designed)

    def changes(
        self,
        draft: Draft,
        measures: Sequence[Callable[[Inputs], Array]],
        correlated: bool = True,
        progress: bool = False,
    ) -> Array:
        """Find how what is measured changes under each other draft, (drafts, ...).

        Args:
            measures: They measure one thing, each at its own points. The drafts are dealt among
                them, so that the chance of those points averages out.
            correlated: Whether the drafts also have the weak correlations that the draft does not
                even doubt.
        """
        apply = self.selection.change.apply
        as_drafted = [measure(apply(self.inputs)) for measure in measures]
        centre = self.as_the_runs_are(draft, correlated)
        kept = self._kept[correlated]
        changes = np.empty((DRAFTS, *as_drafted[0].shape), dtype=np.float32)
        count = 0
        with progress_bar(
            "Allowing for the drafted distributions", DRAFTS, "distributions", progress
        ) as bar:
            for number in range(DRAFTS):
                # A doubted correlation is otherwise one rival, which gets half of the draws.
                around = centre if correlated or number % 2 else self.inputs
                turn = number * len(measures) // DRAFTS
                rng = random_stream(self.seed, "other drafts", number)
                try:
                    other = kept.get(number) or apply(plausible_inputs(around, draft, rng))
                    if len(self.inputs) <= _MOST_INPUTS_KEPT:
                        kept[number] = other
                    changes[count] = measures[turn](other) - as_drafted[turn]
                    count += 1
                except FloodgateError:
                    # A user's function need not be defined beyond the draft's reach.
                    if number - count >= DRAFTS * 3 // 4:
                        raise
                bar.update()
        changes = changes[:count]
        if correlated and centre is not self.inputs:
            # Chance correlations among many inputs lower every total index: once in the runs, and
            # once more in each draw around them. The second step shows the size of both.
            at_centre = [measure(apply(centre)) for measure in measures]
            observed = np.mean(at_centre, axis=0) - np.mean(as_drafted, axis=0)
            changes -= 2 * (changes.mean(axis=0) - observed)
        changes *= skew_allowance(self.inputs, draft)
        return changes  # type: ignore[return-value]
