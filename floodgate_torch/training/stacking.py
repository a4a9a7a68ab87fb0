"""Fit each fold's stack: its members and their weights, all from the other folds' runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.options.fitting import FEWEST_RUNS_FOR_A_NETWORK
from floodgate_torch.surrogates.components import Components, through_components
from floodgate_torch.surrogates.family import (
    Candidates,
    Predictor,
    TrainingRuns,
    predictions,
    predictor_type,
    spread,
)
from floodgate_torch.surrogates.stack import Mix, Stack

#: A member with less weight gains little, and would cost as much to evaluate as any other.
_LEAST_WEIGHT = 0.1
#: A member is also dropped if the others together differ from the stack by less than this share of
#: its squared error.
_LEAST_DIFFERENCE = 0.02
#: The share in `with_unseen_errors` is the first of these, and the second for each input per run.
_LEAST_UNSEEN = 0.1
_UNSEEN_BY_CROWDING = 3.0
#: A stack tries no costly member where it already misses less of the variance than this.
_GOOD_ENOUGH = 1e-3


@dataclass(frozen=True)
class FoldFit:
    """One fold's stack, on the CPU, and the steps that it took.

    Attributes:
        errors: Those on the study's training runs while they were left out, (runs, outputs). They
            are empty unless they were asked for.
    """

    stack: Stack
    steps: int
    errors: Array


def fit_stacks(
    folds: Sequence[TrainingRuns], is_step: Mask, with_errors: bool = False
) -> Iterator[FoldFit]:
    """Yield each fold's stack in turn.

    The cheap families are fitted for all folds first, side by side. A costly one follows fold by
    fold, where the cheap ones are not good enough.

    Args:
        is_step: Which outputs may be fitted through components, as steps of a series.
    """
    if not folds:
        return
    folds, components = zip(*(through_components(runs, is_step) for runs in folds), strict=True)
    families = _suitable_families(folds)
    costly = {name: family for name, family in families.items() if family.fitted_once}
    candidates: list[Candidates] = [{} for _ in folds]
    family_of: dict[str, str] = {}
    for name, family in families.items():
        if name not in costly:
            for so_far, new in zip(candidates, family.candidates(folds, candidates), strict=True):
                so_far |= new
                family_of |= dict.fromkeys(new, name)
    for runs, cheap, shapes in zip(folds, candidates, components, strict=True):
        growing = _GrowingStack(runs, cheap, family_of)
        # A costly member is tried on few runs, so the cheap ones speak for the stack.
        errors = growing.errors * spread(runs.stacked_arrays[1]) if cheap else None
        for name, family in costly.items():
            if growing.wants_more():
                predictor = family.fit(replace(runs, rival=growing.worst_error()))
                growing.add(name, predictor)
                if with_errors and errors is None:
                    errors = predictor.left_out_errors(runs)
        study_errors = np.empty((0, 0))
        if with_errors and errors is not None:
            study_errors = _study_errors(errors, runs, shapes)
        yield FoldFit(growing.stack(shapes), growing.steps, study_errors)


def _suitable_families(folds: Sequence[TrainingRuns]) -> dict[str, type[Predictor]]:
    """Give the family that was asked for, or those of a stack that suit the problem's size."""
    families = {name: predictor_type(name) for name in folds[0].recipe.families}
    if len(families) == 1:
        return families
    outputs = max(len(runs.outputs) for runs in folds)
    return {
        name: family
        for name, family in families.items()
        if outputs <= family.most_outputs and len(folds[0].inputs) <= family.most_inputs
    }


def _from_the_study(runs: TrainingRuns) -> Mask:
    """Tell which of the `stacked_arrays` are the study's runs, and no extra ones."""
    x, _ = runs.stacked_arrays
    return np.asarray((x[:, -1] == 0) | (runs.sources == 0))


def _study_errors(errors: Array, runs: TrainingRuns, components: Components | None) -> Array:
    """Keep the errors that are known and are on the study's runs, and give them by output."""
    errors = errors[~np.isnan(errors).all(axis=1) & _from_the_study(runs)]
    return errors @ components.shapes.numpy() if components else errors


class _GrowingStack:
    """A fold's members so far.

    Attributes:
        members: Each one's family and predictor, by its name.
        weights: (members, outputs).
        errors: The standardised errors of their weighted sum on runs left out, (runs, outputs).
    """

    def __init__(self, runs: TrainingRuns, cheap: Candidates, family_of: dict[str, str]) -> None:
        self.runs = runs
        self.members = {name: (family_of[name], member) for name, (member, _) in cheap.items()}
        self.steps = max((member.steps for member, _ in cheap.values()), default=0)
        if cheap:
            errors = [self._standardised(candidate.errors) for candidate in cheap.values()]
            self._weigh(errors, np.eye(len(errors))[..., None])

    def _standardised(self, errors: Array, rows: Mask | slice = slice(None)) -> Array:
        """Scale errors. Only the study's runs say which member is right for it, so others get 0."""
        return errors * _from_the_study(self.runs)[rows, None] / spread(self.runs.stacked_arrays[1])

    def _weigh(self, errors: list[Array], sums: Array) -> None:
        """Mix some sums of members, given their errors and weights, (sums, members, outputs)."""
        stacked = np.stack(errors, axis=-1)
        crowding = len(self.runs.inputs) / len(self.runs.rows)
        unseen = _LEAST_UNSEEN + _UNSEEN_BY_CROWDING * crowding
        shares = np.stack([needed_weights(output, unseen) for output in stacked.swapaxes(0, 1)])
        self.weights = (sums * shares.T[:, None]).sum(0)
        self.errors = (stacked * shares).sum(-1)

    def worst_error(self) -> float:
        """Give the largest share of an output's variance that the members miss."""
        return float(np.mean(self.errors**2, axis=0).max()) if self.members else np.inf

    def wants_more(self) -> bool:
        """Tell whether a costly member is worth trying."""
        if not self.members:
            return True
        runs = self.runs
        # A network learns from all the runs, and the others from only some.
        good_enough = _GOOD_ENOUGH * (len(runs.stacked_arrays[1]) / len(runs.rows)) ** 2
        return runs.total >= FEWEST_RUNS_FOR_A_NETWORK and self.worst_error() >= good_enough

    def add(self, family: str, predictor: Predictor) -> None:
        """Weigh one more member against the sum so far, on the runs that validate."""
        sums = np.zeros((2, len(self.members) + 1, len(self.runs.outputs)))
        sums[1, -1] = 1
        if self.members:
            sums[0, :-1] = self.weights
            x, y = self.runs.stacked_arrays
            rows = self.runs.validates[: len(y)]
            errors = self._standardised(predictions(predictor, x[rows]) - y[rows], rows)
            # After an earlier costly member, the errors are on those runs already.
            so_far = self.errors[rows] if len(self.errors) == len(y) else self.errors
            self._weigh([so_far, errors], sums)
        else:
            self.weights = sums[1]
        self.members[predictor.member_name] = (family, predictor)
        self.steps += predictor.steps

    def stack(self, components: Components | None) -> Stack:
        """Finish the stack, without the members that have no weight."""
        used = self.weights.any(axis=1)
        members = dict(compress(self.members.items(), used))
        mix = Mix(weights=self.weights[used]) if len(members) > 1 else None
        return Stack(members, mix, components, self.runs.sources)


def needed_weights(errors: Array, unseen: float) -> Array:
    """Weigh members by their errors, (runs, members), and drop those that change the sum little.

    Args:
        unseen: The share in `with_unseen_errors`.
    """
    enlarged = with_unseen_errors(errors, unseen)
    weights = simplex_weights(enlarged)
    of_all = errors @ weights
    while len(kept := np.flatnonzero(weights)) > 1:
        trials = np.zeros((len(kept), len(weights)))
        for trial, dropped in zip(trials, kept, strict=True):
            others = kept[kept != dropped]
            trial[others] = simplex_weights(enlarged[:, others])
        differences = np.sum((trials @ errors.T - of_all) ** 2, axis=1)
        if differences.min() > _LEAST_DIFFERENCE * np.sum(of_all**2):
            break
        weights = trials[differences.argmin()]
    return weights


def with_unseen_errors(errors: Array, share: float) -> Array:
    """Add a row for each member to errors, (runs, members), with an error that is its alone.

    A run that is left out still helped to tune the members, so each errs more than it shows, and
    in a way of its own. The row adds that `share` to the member's sum of squares. Members that are
    nearly as good then share the weight, and one that is far better still takes it all.
    """
    return np.vstack([errors, np.diag(np.sqrt(share * np.sum(errors**2, axis=0)))])


def simplex_weights(errors: Array) -> Array:
    """Find weights that add up to 1 and give the least mean square of errors, (runs, members)."""
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    if not sizes.min() > 0:
        return np.eye(len(sizes))[sizes.argmin()]
    scaled = errors / (sizes * np.sqrt(len(errors)))
    # The small ridge lets members with the very same errors share their weight.
    products = scaled.T @ scaled + 1e-12 * np.eye(len(sizes))
    totals = sizes.min() / sizes
    # Members are few, so every subset is solved, and the best one with positive weights is kept.
    weights = np.zeros(len(sizes))
    best_precision = 0.0
    for count in range(1, len(sizes) + 1):
        for subset in map(list, combinations(range(len(sizes)), count)):
            solved = np.linalg.solve(products[np.ix_(subset, subset)], totals[subset])
            precision = solved @ totals[subset]
            if solved.min() > 0 and precision > best_precision:
                best_precision = precision
                weights[:] = 0
                weights[subset] = solved / sizes[subset]
    weights *= weights >= _LEAST_WEIGHT * weights.sum()
    return np.asarray(weights / weights.sum())
