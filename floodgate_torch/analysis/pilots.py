"""Choices that a short surrogate-only pass makes, before any output is read."""

from dataclasses import replace

import numpy as np

from floodgate_torch.analysis.passes import PassRunner
from floodgate_torch.analysis.questions import Plan, separate_pairs
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.engine.anchors import FEWEST_POINTS
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.seeds import Array

#: All the pairs of ten targets. Of more, they are chosen among the pairs of the leading twenty.
MOST_PAIRS, _CANDIDATES = 45, 20


def _own_indices(
    runner: PassRunner, integrand: Integrand, selection: Selection, points: int, name: str
) -> Array:
    """The surrogate's, (outputs, questions)."""
    # Another seed, so that a choice owes nothing to the points that bound what was chosen.
    pilot, centre = (
        replace(integrand, seed=integrand.seed + 1, series=None),
        np.zeros(len(integrand.centre)),
    )
    every = np.ones(pilot.count, dtype=bool)
    own = runner.anchors(pilot, selection, centre, 1, points, lambda _: every, name).mean
    return np.asarray(own[..., 0] / (own[..., 1] + 1e-300))


def plan_screening(
    runner: PassRunner, targets: Integrand, selection: Selection, plan: Plan, threshold: float
) -> Screen:
    """Add to `plan` the sets that the surrogate suggests are negligible."""
    own = _own_indices(runner, targets, selection, 4 * FEWEST_POINTS, "pilot")
    return Screen.planned(plan, threshold, own)


def plan_pairs(runner: PassRunner, targets: Integrand, selection: Selection, plan: Plan) -> Plan:
    """The plan with all pairs, or with those that act together most in the surrogate."""
    if (count := sum(1 for _ in separate_pairs(plan.targets))) <= MOST_PAIRS:
        return plan.with_pairs(separate_pairs(plan.targets))
    # An interaction is no larger than either of its total indices.
    totals = _own_indices(runner, targets, selection, FEWEST_POINTS, "pilot").max(axis=0)
    leading = np.sort(np.argsort(-totals, kind="stable")[:_CANDIDATES])
    names = list(plan.targets)
    pairs = list(separate_pairs({names[j]: plan.targets[names[j]] for j in leading}))
    trial = plan.with_pairs(pairs)
    integrand = targets.redrawing(trial.sets, trial.kind(targets.redraws.device))
    sizes = _own_indices(runner, integrand, selection, FEWEST_POINTS, "pilot of pairs").max(axis=0)
    chosen = plan.with_pairs(
        pairs[j] for j in np.sort(np.argsort(-sizes, kind="stable")[:MOST_PAIRS])
    )
    chosen.notes.append(
        f"Of {count:,} pairs, these are the {len(chosen.pairs)} that act together most in the "
        f"surrogate; {count - len(chosen.pairs):,} were left out. To ask for others, name their "
        "inputs with --targets A,B."
    )
    return chosen
