"""Each fold's stack, with all that it learns taken from the other folds' runs."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pkgutil import resolve_name

import numpy as np
import torch
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from floodgate_torch.basics.seeds import Array
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.runs.store import RunStore, array_reader, chunk_rows, header_of, outputs_of
from floodgate_torch.surrogates.components import Components
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.surrogates.scaling import spread
from floodgate_torch.surrogates.stack import Mix, Stack
from floodgate_torch.training.learner import MOST_STACKED_ROWS, Candidates, TrainingRuns
from floodgate_torch.training.recipe import FEWEST_RUNS_FOR_A_NETWORK, Recipe

#: A member with less weight gains little, and would cost as much to evaluate as any other.
_LEAST_WEIGHT = 0.1
#: A stack tries no costly member where it already misses less of the variance than this.
_GOOD_ENOUGH = 1e-3
#: Up to so many steps, fitting each costs little, and lets each have its own transform and terms.
_SHORT_SERIES = 32
#: Of the outputs that components are found from.
_MOST_VALUES = 2**25


@dataclass(frozen=True)
class FoldFit:
    """One fold's stack, on the CPU, and the steps that it took.

    Attributes:
        errors: Those on the study's own training runs while they were left out, (runs, outputs).
            There are none unless they were asked for.
    """

    stack: Stack
    steps: int
    errors: Array


def fitted_stacks(
    recipe: Recipe, folds: Sequence[TrainingRuns], with_errors: bool = False
) -> Iterator[FoldFit]:
    """Yield each fold's stack in turn."""
    if not folds:
        return
    views = [(runs, None) if recipe.network_only else _through_components(runs) for runs in folds]
    folds, components = zip(*views, strict=True)
    families = recipe.families
    if len(families) > 1 and max(len(runs.runs) for runs in folds) < FEWEST_RUNS_FOR_A_NETWORK:
        families = [name for name in families if not FAMILIES[name].network]
    learners = [resolve_name(FAMILIES[name].learner)(recipe, name) for name in families]
    if len(learners) > 1:
        widest = max(len(runs.outputs) for runs in folds)
        inputs = len(folds[0].runs.inputs)
        learners = [
            own for own in learners if widest <= own.most_outputs and inputs <= own.most_inputs
        ]
    cheap: dict[str, list[Candidates]] = {}
    for learner in (each for each in learners if not each.fitted_once_as):
        so_far = [dict(ChainMap(*(own[at] for own in cheap.values()))) for at in range(len(folds))]
        cheap[learner.family] = learner.candidates(folds, so_far)
    for at, runs in enumerate(folds):
        growing = _GrowingStack(runs, {family: found[at] for family, found in cheap.items()})
        # A member that is fitted once is tried on few runs, so the cheap ones speak for a stack.
        errors = growing.errors * spread(growing.y) if cheap else None
        for learner in learners:
            if learner.fitted_once_as and growing.wants_more():
                growing.add(learner.fitted_once_as, learner.family, predictor := learner.fit(runs))
                if with_errors and errors is None:
                    errors = learner.left_out_errors(runs, predictor)
        own_errors = np.empty((0, 0))
        if with_errors and errors is not None:
            own_errors = _of_own_runs(errors, runs, components[at])
        yield FoldFit(growing.stack(components[at]), growing.steps, own_errors)


def _of_own_runs(errors: Array, runs: TrainingRuns, components: Components | None) -> Array:
    """Keep the errors that are known and are on the study's own runs, and give them by output."""
    known = ~np.isnan(errors).all(axis=1)
    if runs.sources:
        known &= runs.arrays(MOST_STACKED_ROWS)[0][:, -1] == 0
    return errors[known] if components is None else errors[known] @ components.shapes.numpy()


class _GrowingStack:
    """Members, their weights, (members, outputs), and the standardised errors of their sum."""

    def __init__(self, runs: TrainingRuns, families: dict[str, Candidates]) -> None:
        self.runs, self.weights = runs, np.empty((0, len(runs.outputs)))
        self.members = {n: (f, own) for f, each in families.items() for n, (own, _) in each.items()}
        self.steps = max((own.steps for _, own in self.members.values()), default=0)
        if families:
            self.x, self.y = runs.arrays(MOST_STACKED_ROWS)
            # Only the study's own runs say which member is right for it.
            self.own = (
                self.x[:, -1:] == 0 if runs.sources else np.ones((len(self.x), 1), dtype=bool)
            )
            errors = [
                errors * self.own for each in families.values() for _, errors in each.values()
            ]
            self._weigh([each / spread(self.y) for each in errors], np.eye(len(errors))[..., None])

    def _weigh(self, errors: list[Array], parts: Array) -> None:
        """From some sums of the members: their errors, and weights, (sums, members, outputs)."""
        stacked = np.stack(errors, axis=-1)
        shares = np.stack([simplex_weights(own) for own in stacked.swapaxes(0, 1)])
        self.weights, self.errors = (parts * shares.T[:, None]).sum(0), (stacked * shares).sum(-1)

    def wants_more(self) -> bool:
        if not self.members:
            return True
        enough_runs = len(self.runs.runs) >= FEWEST_RUNS_FOR_A_NETWORK
        # A network learns from all the runs, and the others from only some.
        good_enough = _GOOD_ENOUGH * (len(self.y) / len(self.runs.rows.train)) ** 2
        return enough_runs and np.mean(self.errors**2, axis=0).max() >= good_enough

    def add(self, name: str, family: str, predictor: Predictor) -> None:
        """Weigh one more member against the sum so far, on the runs that validate."""
        parts = np.zeros((2, len(self.members) + 1, self.weights.shape[1]))
        parts[0, :-1], parts[1, -1] = self.weights, 1
        if self.members:
            chosen = self.runs.rows.validates[: len(self.y)]
            with torch.no_grad():
                errors = predictor(torch.from_numpy(self.x[chosen])).numpy() - self.y[chosen]
            errors *= self.own[chosen]
            so_far = self.errors[chosen] if len(self.errors) == len(chosen) else self.errors
            self._weigh([so_far, errors / spread(self.y)], parts)
        else:
            self.weights = parts[1]
        self.members[name], self.steps = (family, predictor), self.steps + predictor.steps

    def stack(self, components: Components | None) -> Stack:
        used = np.asarray(self.weights.any(axis=1))
        members = dict(compress(self.members.items(), used))
        mix = Mix(weights=self.weights[used]) if len(members) > 1 else None
        return Stack(members, mix, components, self.runs.sources)


def simplex_weights(errors: Array) -> Array:
    """Weights that add up to 1 and give the least mean square, from errors (runs, members)."""
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    weights = np.zeros(len(sizes))
    if not sizes.min() > 0:
        weights[sizes.argmin()] = 1
        return weights
    # The least of |E w|^2 + (sum w - 1)^2 lies in the same direction as that on the simplex.
    system = np.vstack([errors / (sizes * np.sqrt(len(errors))), sizes.min() / sizes])
    weights = nnls(system, np.append(np.zeros(len(errors)), 1))[0] / sizes
    weights *= weights >= _LEAST_WEIGHT * weights.sum()
    return np.asarray(weights / weights.sum())


def _through_components(runs: TrainingRuns) -> tuple[TrainingRuns, Components | None]:
    """For a long series, the runs with the sizes of a few of its components as their outputs."""
    store, names = runs.runs, runs.info["outputs"]
    specs = outputs_of(store, names) if len(names) > _SHORT_SERIES else []
    steps = {name for each in specs if each.dims for name in each.outputs}
    if len(steps) <= _SHORT_SERIES:
        return runs, None
    with threadpool_limits(1, "blas"):
        y = runs.arrays(min(MOST_STACKED_ROWS, max(200, _MOST_VALUES // len(names))))[1]
        if (found := Components.of(y, np.array([name in steps for name in names]))) is None:
            return runs, None
    (components, to_sizes), mean, outputs = found, found[0].mean.numpy(), np.array(runs.outputs)

    def read(start: int, stop: int) -> tuple[Array, Array]:
        parts, step = [], chunk_rows(len(store.outputs))
        for x, y in (
            store.read(at, min(stop, at + step)) for at in range(start, max(stop, start + 1), step)
        ):
            parts.append((x, np.einsum("ro,oc->rc", y[:, outputs] - mean, to_sizes)))
        x, sizes = map(np.vstack, zip(*parts, strict=True))
        return x, sizes

    if len(store) * (len(store.inputs) + to_sizes.shape[1]) <= _MOST_VALUES // 32:
        read = array_reader(*read(0, len(store)))  # type: ignore[assignment]
    names = [f"component {j + 1}" for j in range(to_sizes.shape[1])]
    sizes = RunStore(replace(header_of(store), outputs=tuple(names), series=()), len(store), read)
    training = runs.info["training"] | {"outputs": None, "output_weights": {}}
    info = runs.info | {"outputs": names, "training": training}
    return replace(runs, runs=sizes, outputs=range(len(names)), info=info), components
