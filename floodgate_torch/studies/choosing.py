"""Turn the planner's allocation into an order: the very runs to make, with their odds."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from floodgate_torch.basics.seeds import Array, derive_seed, fingerprints, random_stream
from floodgate_torch.guards import can_regroup, with_design
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.guided_pairs import standardised_values
from floodgate_torch.inference.pair_shares import error_weights, picked_runs
from floodgate_torch.inference.passes import Passes
from floodgate_torch.inference.ranks import process_group
from floodgate_torch.inference.resume_file import ResumeFile
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, design_rows, without_distribution
from floodgate_torch.problem.problem import prepare
from floodgate_torch.questions.registry import checked_question
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.runs.store import RunStore, chunks, design_of
from floodgate_torch.simulators.plan import seed_for_more_runs
from floodgate_torch.studies.allocation import Allocation, Possibilities
from floodgate_torch.studies.orders import Order, Orders, Part, first_witnesses
from floodgate_torch.studies.planner import question_of
from floodgate_torch.surrogates.devices import thread_pool
from floodgate_torch.surrogates.surrogate import load_surrogate

#: So many fresh points are searched for each run near a limit, but no more than the second number.
_CANDIDATES_FOR_A_RUN = 200
_MOST_CANDIDATES = 2**16


def undrawable(inputs: Inputs) -> list[str]:
    """Name the inputs that keep a folder from drawing new runs."""
    if inputs.has_sampler:
        return list(inputs.names)
    # A drafted table of rows would only give those very rows again.
    drafted = [name for sample in inputs.joint for name in sample.names if inputs.draft]
    return [*without_distribution(inputs), *drafted]


def possibilities(runs: RunStore, checkpoint: Path | None, most_runs: int = 0) -> Possibilities:
    """Find what the runs allow, if they may grow to `most_runs`."""
    design = design_of(with_design(runs))
    are_distinct = (
        any(marginal.continuous for marginal in runs.inputs.marginals) and not design.ties
    )
    pairs = are_distinct and design.kind != "chain"
    repeats = pairs and can_regroup(max(most_runs, len(runs)), len(runs.inputs))
    unrepeated = len(_unrepeated_points(runs)) if repeats else 0
    return Possibilities(pairs, repeats, checkpoint is not None, unrepeated)


def _unrepeated_points(runs: RunStore) -> Array:
    """Give the inputs of the points that have just one run, which did not fail."""
    parts = [
        (x, np.isfinite(x).all(axis=1) & np.isfinite(y).any(axis=1)) for _, x, y in chunks(runs)
    ]
    x, succeeded = map(np.concatenate, zip(*parts, strict=True))
    _, point, counts = np.unique(fingerprints(x), return_inverse=True, return_counts=True)
    return np.asarray(x[succeeded & (counts[point] == 1)])


class Chooser:
    """Draws the runs of one further order.

    Args:
        runs: The study's runs, with those that have come back.
        result, checkpoint: The study's last answer, and the surrogate of its main outputs.
        outputs: The outputs that the runs are for.
        orders: The earlier orders. Each new one gets other runs.
    """

    def __init__(
        self,
        runs: RunStore,
        result: ResultRecord,
        checkpoint: Path | None,
        outputs: list[str],
        orders: Orders,
    ) -> None:
        self._runs = runs
        self._checkpoint = checkpoint
        self._outputs = outputs
        self._settings = question_of(result)
        self._first = orders.next_number(len(runs))
        self._seed = derive_seed(
            seed_for_more_runs(runs, self._settings.seed), "order", self._first
        )

    def order(self, allocation: Allocation) -> tuple[Order, Allocation]:
        """Draw the runs, and say what they came to. Too few may lie near an event's limit."""
        order = Order(inputs=self._runs.inputs.to_dict(), witnesses=first_witnesses(self._runs))
        near_limit = self._near_limits(allocation.training)
        fresh = self._drawn("fresh", allocation.fresh + allocation.training - len(near_limit))
        repeats = self._repeats(allocation.repeats, fresh)
        self._append(order, np.vstack([fresh, repeats]), kind="random", repeats=len(repeats))
        if allocation.pairs:
            self._add_pairs(order, allocation)
        self._append(order, near_limit, kind="training")
        return order, replace(allocation, fresh=len(fresh), training=len(near_limit))

    def _append(self, order: Order, x: Array, **description: object) -> None:
        if len(x):
            first = self._first + sum(len(part.x) for part in order.parts)
            runs = {"first": first, "x": x.tolist(), "returned": [False] * len(x)}
            order.parts.append(Part.model_validate(runs | description))

    def _drawn(self, purpose: str, count: int) -> Array:
        inputs = self._runs.inputs
        if not count:
            return np.empty((0, len(inputs)))
        return design_rows(inputs, Design("iid", 1, derive_seed(self._seed, purpose)), 0, count)

    def _repeats(self, count: int, fresh: Array) -> Array:
        """Pick points to repeat at random: first the study's, and then the order's fresh ones."""
        if not count:
            return fresh[:0]
        points = random_stream(self._seed, "repeats").permutation(_unrepeated_points(self._runs))
        return np.vstack([points, fresh])[:count]

    def _add_pairs(self, order: Order, allocation: Allocation) -> None:
        """Pick old runs by their errors, and redraw a group in each."""
        pool = self._engine.selection.run_sample
        y, f = standardised_values(self._engine, pool)
        weights = error_weights((y - f)[self._output_rows])
        chances = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
        order.pool = fingerprints(pool.x).tolist()
        order.chances = chances.tolist()
        for number, (group, count) in enumerate(allocation.pairs):
            columns = sorted(group)
            picked = picked_runs(chances, count, random_stream(self._seed, "picks", number))
            x = pool.x[picked]
            x[:, columns] = self._drawn(f"pairs {number}", count)[:, columns]
            names = [self._runs.inputs.names[column] for column in columns]
            self._append(order, x, kind="pairs", group=names, picked=picked.tolist())

    def _near_limits(self, count: int) -> Array:
        """Find up to so many fresh points at which the folds disagree about an event."""
        x = self._drawn("limits", min(_CANDIDATES_FOR_A_RUN * count, _MOST_CANDIDATES))
        if not count:
            return x
        integrand = self._engine.integrand
        events = [row for row in self._output_rows if self._engine.selection.events[row]]
        folds = range(len(integrand.evaluators))
        happens = np.array([integrand.predict(x, fold)[:, events] > 0.5 for fold in folds])
        return np.asarray(x[(happens != happens[0]).any(axis=(0, 2))][:count])

    @cached_property
    def _output_rows(self) -> list[int]:
        """The places of the outputs that the runs are for, among those of the main surrogate."""
        names = self._engine.selection.output_names
        return [row for row, name in enumerate(names) if name in self._outputs] or [0]

    @cached_property
    def _engine(self) -> Engine:
        """The surrogate, matched to the runs as the last analysis matched it."""
        assert self._checkpoint, "Without a checkpoint the planner asks for no guided run."
        device = torch.device("cpu")
        model = load_surrogate(self._checkpoint)
        whole_range, _, settings = checked_question(self._runs.inputs, self._settings)
        problem = prepare(model, self._runs, settings, whole_range, device)
        with process_group(device, False) as ranks, thread_pool(False) as threads:
            passes = Passes(threads, ranks, ResumeFile(None, {}, False, 0), False)
            return Engine.start(problem, problem.selection, passes, settings.seed)
