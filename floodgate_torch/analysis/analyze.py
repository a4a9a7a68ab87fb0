"""From a surrogate and held-out runs to intervals."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np
import torch

from floodgate_torch import limits
from floodgate_torch.analysis.findings import Findings
from floodgate_torch.analysis.matching import Match, as_model, match, probe
from floodgate_torch.analysis.passes import ANCHOR_SHARE, PassRunner, anchor_share
from floodgate_torch.analysis.questions import Plan, plan_for
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.resume_file import ResumeFile
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.engine.anchors import FEWEST_POINTS, MOST_POINTS, Anchors
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.intervals import anchored
from floodgate_torch.engine.ranks import process_group
from floodgate_torch.engine.stream import RowPass
from floodgate_torch.engine.threads import Threads, thread_pool
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import PathLike
from floodgate_torch.guards import check_runs
from floodgate_torch.inputs.joint import lawless, own_sampler
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.runs.store import RunStore, as_runs, whole_blocks
from floodgate_torch.surrogates.devices import choose_device, float64_home
from floodgate_torch.surrogates.evaluators import evaluating
from floodgate_torch.surrogates.rank_one import NetworkEvaluator
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")
#: Evaluations that the surrogate-only pass may always make. With many rows it may make more.
ANCHOR_EVALUATIONS = 2**24


def analyze(
    surrogate: Any,
    runs: RunStore | PathLike,
    *,
    method: str = "anchored",
    index: str = "total",
    groups: Mapping[str, Sequence[str]] | None = None,
    targets: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    alpha: float = 0.05,
    threshold: float | None = None,
    k: int | None = None,
    anchor_points: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    chunk_size: int | None = None,
    drop_failed: bool = False,
    state_file: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    progress: bool = False,
) -> Result:
    """Confidence intervals for the Sobol' indices of the simulator that made the runs.

    Args:
        surrogate: Ours, or the path of its checkpoint; the runs that it saw are left out. Or any
            torch module (given tensors), object with `predict`, or callable (given arrays), in
            which case you vouch that it has not seen these runs.
        runs: The runs, or the path of their file.
        method: `anchored`, `classic`, `panin` or `plugin`.
        index: `total`, `first` or `both`.
        groups: Name -> inputs to treat together. By default, the groups of the law.
        targets: The inputs and groups to report. By default the groups and all other inputs.
        outputs: The outputs to analyse. By default all.
        alpha: Each interval has confidence 1 - alpha.
        threshold: Screen the total indices against this, with simultaneous confidence.
        k: Redraws of each target for each run.
        anchor_points: The most points for the surrogate-only pass of `anchored`.
        seed: Seed of the redraws and of that pass.
        device: By default a CUDA GPU if there is one, or else the CPU.
        chunk_size: Runs read at once. It does not change the result.
        drop_failed: Go on without the runs that hold NaN or infinity.
        state_file: Where to save the state as the work goes. It is removed at the end.
        resume: Continue from `state_file`.
        distributed: Share the work among the processes of torchrun. All must make this call.
        progress: Show progress bars.
    """
    given = locals()
    options = {name: given[name] for name in AnalysisSettings.model_fields}
    settings = AnalysisSettings.checked(options, "analysis")
    model, runs, target = as_model(surrogate), as_runs(runs), choose_device(device)
    settings, notes = _feasible(settings, runs)
    plan = plan_for(runs.inputs, settings)
    with evaluating(model, target), process_group(target, distributed) as ranks:
        matched = match(model, runs, settings.outputs, target)
        pairs = len(matched.outputs) * len(plan.sets)
        limits.require_at_most(pairs, limits.INTERVALS, "intervals", "The analysis")
        selection = Selection(runs, matched.outputs, matched.seen, matched.columns)
        checked = check_runs(
            runs, matched.outputs, drop_failed=drop_failed, visit=selection.take, progress=progress
        )
        selection.require_enough()
        settings = settings.model_copy(
            update={"k": settings.redraws(selection.rows, len(plan.sets))}
        )
        values = probe(matched.evaluator, selection.probe, selection.standardisation()[1], target)
        weights = matched.description.get("weights")
        if not weights:
            # An outside function has no weights to compare, so its values stand in for them.
            weights = sha256(" ".join(f"{value:.6e}" for value in values.flat).encode()).hexdigest()
        identity = {"data": checked.digest, "weights": weights, **settings.model_dump()}
        if any(other != identity for other in ranks.gather(identity)):
            raise FloodgateError("The processes were given different data, weights or settings.")
        identity |= {"processes": ranks.size, "device": target.type, "version": __version__}
        resume_file = ResumeFile(state_file, identity, resume, ranks)
        runner = PassRunner(ranks, resume_file, progress)
        # A user's code may not be safe to call from two threads at once.
        ours = isinstance(matched.evaluator, NetworkEvaluator) and not runs.inputs.has_sampler
        with thread_pool(ours and target.type == "cpu") as threads:
            findings = _compute(runner, threads, matched, selection, plan, settings, target)
    result = findings.result()
    if selection.left_out:
        notes.append(f"{selection.left_out:,} runs that the surrogate has seen were left out.")
    provenance = {
        "data": str(runs.path) if runs.path else None,
        "data_digest": checked.digest,
        "simulator": runs.provenance.get("simulator"),
        "law": runs.inputs.to_dict(),
        "block_size": runs.block_size,
        "surrogate": matched.description,
        "anchor_points": findings.anchors.points if findings.anchors else 0,
        "device": str(target),
        "processes": ranks.size,
        "floodgate_torch": __version__,
        "torch": str(torch.__version__),
    }
    result = replace(
        result,
        warnings=[*checked.warnings, *matched.warnings, *result.warnings],
        notes=[*runs.notes, *notes, *result.notes],
        left_out={"seen": selection.left_out, "failed": checked.failed},
        settings=settings.model_dump(),
        provenance=provenance,
    )
    for warning in result.warnings if ranks.rank == 0 else ():
        logger.warning(warning)
    resume_file.discard()
    return result


def _feasible(settings: AnalysisSettings, runs: RunStore) -> tuple[AnalysisSettings, list[str]]:
    """The settings that can be used with this law, and a note if they had to change."""
    if runs.inputs.has_sampler:
        own_sampler(runs.inputs)
    if settings.threshold and settings.method == "plugin":
        raise FloodgateError("plugin says nothing of the simulator, so it cannot screen inputs.")
    if not (fixed := lawless(runs.inputs)):
        return settings, []
    reason = f"{listing(fixed)} has no law, so fresh points cannot be drawn"
    if settings.threshold:
        raise FloodgateError(f"Screening needs a law for every input, but {reason}.")
    if settings.method != "anchored":
        return settings, []
    note = f"The method is classic, not anchored: {reason}."
    return settings.model_copy(update={"method": "classic"}), [note]


def _compute(
    runner: PassRunner,
    threads: Threads,
    matched: Match,
    selection: Selection,
    plan: Plan,
    settings: AnalysisSettings,
    device: torch.device,
) -> Findings:
    runs, home, k = selection.runs, float64_home(device), settings.k or 1
    centre, scale = selection.standardisation()
    frame = [torch.as_tensor(each[:, None], device=home) for each in (centre, scale)]

    def integrand(sets: Any) -> Integrand:
        redraws = Redraws(runs.inputs, list(sets), home)
        return Integrand(matched.evaluator, redraws, frame[0], frame[1], settings.seed, threads)

    screen = None
    if settings.threshold:
        # Another seed, so that the choice of sets owes nothing to the points that bound them.
        pilot = replace(integrand(plan.targets.values()), seed=settings.seed + 1)
        own = runner.anchors(pilot, 0 * centre, k, 4 * FEWEST_POINTS, lambda _: False, "pilot").mean
        screen = Screen.planned(plan, settings.threshold, own[..., 0] / (own[..., 1] + 1e-300))
    whole = integrand(plan.sets)
    pairs = len(centre) * len(plan.sets)
    levels = int(np.clip(math.log2(selection.blocks / 8), 1, min(14, max(1, 2**18 // pairs))))
    # Even a small file gives each thread and process some chunks.
    size = whole_blocks(runs, settings.chunk_size or min(whole.slab(k), max(512, len(runs) // 16)))
    state = runner.rows(RowPass(whole, k, runs.block_size, levels), selection, size)
    anchors = None
    if settings.method == "anchored":
        terms = state.compute()

        def enough(found: Anchors) -> bool:
            return bool(anchor_share(anchored(terms, found, settings.alpha)).max() <= ANCHOR_SHARE)

        usual = max(ANCHOR_EVALUATIONS // (len(plan.sets) + 1), 2 * selection.rows)
        most = settings.anchor_points or int(np.clip(usual, 16 * FEWEST_POINTS, MOST_POINTS))
        anchors = runner.anchors(whole, terms.mean_f, k, 2 ** int(math.log2(most)), enough)
    names = [runs.outputs[output] for output in matched.outputs]
    return Findings(
        settings.method,
        settings.alpha,
        plan,
        screen,
        names,
        scale,
        selection.constant,
        state,
        anchors,
    )
