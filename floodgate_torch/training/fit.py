"""From runs to a frozen surrogate."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, require_writable
from floodgate_torch.guards import (
    check_runs,
    in_independent_blocks,
    output_cohorts,
    set_aside_warnings,
)
from floodgate_torch.names import positions
from floodgate_torch.platforms import process_count, process_rank
from floodgate_torch.report.training_log import TrainingLog
from floodgate_torch.runs.store import RunStore, as_runs, header_of
from floodgate_torch.surrogates.devices import choose_device, within_granted_cores
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.training.earlier_fits import already_trained, remove_resume_files, resume_path
from floodgate_torch.training.kinds import FoldedFit, HeldOutFit, RunCounts
from floodgate_torch.training.network_fit import FitContext
from floodgate_torch.training.recipe import Recipe
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")


def train(
    runs: RunStore | PathLike,
    seed: int = 0,
    *,
    model: Mapping[str, Any] | None = None,
    training: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    log_dir: PathLike | None = None,
    drop_failed: bool = False,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Surrogate:
    """Fit a surrogate, in such a way that `analyze` has runs that it never saw.

    Few runs are cross-fitted: each fold gets a model that was fitted without it. Of many runs, or
    if `split` names a share to train on, the rest is held out.

    Args:
        runs: The runs, or the path of their file.
        seed: Decides the split, the first weights and the batches.
        model, training, split: The sections of a config, as in docs/reference.md.
        analysis: Defaults for `analyze.py`, kept in the checkpoint.
        out: Where to save the checkpoint. Without it and `log_dir`, no file is written.
        resume: Continue an interrupted fit of `out`.
        overwrite: Replace a different checkpoint at `out`. The same one is simply returned.
        log_dir: Where to write TensorBoard logs.
        drop_failed: Go on without the runs that hold NaN or infinity.
        device: By default a CUDA GPU if there is one, or else the CPU.
        progress: Show a progress bar.
    """
    runs, target = in_independent_blocks(as_runs(runs)), choose_device(device)
    recipe = Recipe.chosen(runs, model, training, split)
    names = list(recipe.training.outputs or _usual_outputs(runs, drop_failed))
    outputs = positions(names, runs.outputs, "output")
    if out is not None:
        require_writable(Path(out).parent)
    elif resume:
        raise FloodgateError("resume needs out, the checkpoint whose fit was interrupted.")
    kind = FoldedFit if recipe.split.folds or not recipe.network_only else HeldOutFit
    with closing(kind(runs, outputs, recipe, seed)) as fit, within_granted_cores():
        checked = check_runs(
            runs, outputs, drop_failed=drop_failed, visit=fit.take, progress=progress
        )
        info = _description(runs, checked.digest, names, seed, recipe, fit.counts())
        info["analysis"] = dict(analysis or {}) | ({"drop_failed": True} if drop_failed else {})
        if out is not None and not overwrite:
            left_open = not split and not (model or {}).get("architecture")
            if same := already_trained(Path(out), info, recipe, left_open):
                return same
        resume_file = None
        if out is not None:
            resume_file = resume_path(Path(out), fit.resume_suffix, info, resume, overwrite)
        for warning in checked.warnings:
            logger.warning(warning)
        with _training_log(log_dir, info) as log:
            surrogate, validation = fit.run(info, FitContext(target, progress, log, resume_file))
            if log:
                log.finish(validation.true, validation.predicted, validation.errors)
    surrogate.info = info | {"steps": validation.steps, "validation_error": validation.errors}
    if out is not None and process_rank() == 0:
        surrogate.save(out, overwrite=overwrite)
        remove_resume_files(Path(out), info["processes"])
    return surrogate.requires_grad_(False).eval()


def _usual_outputs(runs: RunStore, drop_failed: bool) -> Sequence[str]:
    """All, but for those that often fail alone if no run may be dropped."""
    if drop_failed or header_of(runs).drop_failed:
        return runs.outputs
    first, *others = output_cohorts(runs)
    way_out = "To fit it on its own runs, name it in --outputs and pass --drop-failed."
    for warning in set_aside_warnings(others, len(runs), way_out):
        logger.warning(warning)
    return first.names


def _description(
    runs: RunStore, digest: str, outputs: list[str], seed: int, recipe: Recipe, counts: RunCounts
) -> dict[str, Any]:
    """The surrogate's `info`, as far as it is known before the fit."""
    return {
        "data": str(runs.path.resolve()) if runs.path else None,
        "data_digest": digest,
        "simulator": runs.provenance.get("simulator"),
        "outputs": outputs,
        "seed": int(seed),
        "split": recipe.split.model_dump(),
        "model": recipe.model.model_dump(),
        "training": recipe.training.for_runs(counts.in_one_fit).model_dump(),
        "processes": process_count(),
        "train_runs": counts.train,
        "validation_runs": counts.validation,
        "held_out_runs": counts.held_out,
        "floodgate_torch": __version__,
        "lightning": str(lightning.__version__),
    }


def _training_log(
    folder: PathLike | None, info: dict[str, Any]
) -> AbstractContextManager[TrainingLog | None]:
    if folder is None or process_rank() > 0:
        return nullcontext()
    return closing(TrainingLog.started(Path(folder), info))
