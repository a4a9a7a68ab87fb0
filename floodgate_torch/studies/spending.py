"""What a round's runs are spent on: fresh points, repeats or pairs, by what makes the width."""

import math

from floodgate_torch.analysis.paired_runs import FEWEST_PAIRS, can_be_paired
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.plan import REPEAT, Change, Revisit, RunPlan
from floodgate_torch.studies.rounds import noise_share, widest_interval

#: So many repeats tell noise from roughness.
_PROBES = 12
#: Pairs begin once the surrogate's error is this share of the width, after so many points.
_MOSTLY_GAP, _POINTS_BEFORE_PAIRS = 0.5, 200


def planned(
    job: SimulationJob, runs: int, more: int, result: ResultRecord, estimand: Estimand, width: float
) -> tuple[RunPlan, str]:
    """The plan for `more` runs after the first `runs`; and in words, what they are."""
    plan, output = job.plan, widest_interval(result).output
    if noise_share(result):
        if plan.replicates > 1:
            return plan, f"runs, {plan.replicates} at each fresh point"
        return _revisiting(plan, runs, more, (REPEAT,)), "runs, so that each point has a repeat"
    gap = result.width[output].surrogate_share >= _MOSTLY_GAP
    paired = any(own.changes != (REPEAT,) for own in plan.revisits)
    wants_pairs = paired or (gap and plan.points(runs) >= _POINTS_BEFORE_PAIRS)
    suspect = wants_pairs or any(map(Code.LIKELY_NOISE.matches, result.diagnostics))
    if suspect and not result.noise and not plan.visited(REPEAT):
        if more >= _PROBES:
            probe = Revisit(runs, range(_PROBES), (REPEAT,))
            return plan.then(probe), f"runs, of which {_PROBES} are repeats, to look for noise"
    elif wants_pairs and (changes := _undecided(result, estimand, job.inputs, width)):
        behind = min(map(plan.visited, changes))
        changes = tuple(each for each in changes if plan.visited(each) == behind)
        if behind + more // len(changes) >= FEWEST_PAIRS:
            return _revisiting(plan, runs, more, changes), "runs, in pairs for the widest intervals"
    return plan, "fresh runs"


def _revisiting(plan: RunPlan, runs: int, more: int, changes: tuple[Change, ...]) -> RunPlan:
    """First at the points that have not had these changes, and then at fresh ones."""
    first, each = plan.visited(changes[0]), len(changes)
    waiting = plan.points(runs) - first
    fresh = max(0, math.ceil((more - waiting * each) / (plan.replicates + each)))
    start = min(runs + more, runs + fresh * plan.replicates)
    count = min(waiting + fresh, (runs + more - start) // each)
    return plan.then(Revisit(start, range(first, first + count), changes)) if count else plan


def _undecided(
    result: ResultRecord, estimand: Estimand, inputs: Inputs, width: float
) -> tuple[Change, ...]:
    """The sets of columns whose intervals are too wide, and that pairs can serve."""
    if not estimand.of_total_indices:
        return ()
    varying = (each for each in result.intervals if each.output not in result.constant_outputs)
    wide = {(each.input, each.index) for each in varying if each.upper - each.lower > width}
    asked = [estimand.redrawn[q.place] for q in estimand.questions if (q.target, q.index) in wide]
    sets = dict.fromkeys(tuple(j for j in own if j >= 0) for own in asked)
    continuous = {j for j, law in enumerate(inputs.marginals) if law.continuous}
    # The guards know a pair by a continuous value that it shares.
    return tuple(own for own in sets if can_be_paired(inputs, own) and continuous.difference(own))
