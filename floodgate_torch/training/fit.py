"""From runs to a frozen surrogate."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.platforms import process_count, process_rank
from floodgate_torch.diagnostics.diagnostic import (
    Diagnostic,
    log_diagnostics,
    logged_once,
    logger,
    warnings_among,
)
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import require_no_runs, require_writable
from floodgate_torch.guards import check_runs, output_groups, set_aside_warnings, with_design
from floodgate_torch.importing.import_files import as_list, require_other_than
from floodgate_torch.report.training_log import TrainingLog
from floodgate_torch.runs.points import as_points
from floodgate_torch.runs.store import RunStore, as_runs, header_of
from floodgate_torch.surrogates.checkpoint import FitRecord, seal_of
from floodgate_torch.surrogates.devices import choose_device, working_on
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.training.earlier_fits import already_trained, remove_resume_files, resume_path
from floodgate_torch.training.extra_runs import ExtraRuns
from floodgate_torch.training.folded_fit import FoldedFit
from floodgate_torch.training.learner import FitContext, RunCounts
from floodgate_torch.training.recipe import Recipe
from floodgate_torch.version import __version__


def train(
    runs: RunStore | PathLike,
    seed: int = 0,
    *,
    model: Any = None,
    training: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    extra_runs: Any = None,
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
        model: That section of a config. Or any estimator with scikit-learn's `fit` and `predict`,
            of which each fold and output gets a copy. A checkpoint cannot hold those copies.
        training, split: The sections of a config, as in the manual's Config.
        analysis: Defaults for `analyze.py`, kept in the checkpoint.
        extra_runs: Runs, a frame or a file, or a list of them, that only help to train: another
            design, an older study, a coarse model. No interval rests on them.
        out: Where to save the checkpoint. Without it and `log_dir`, no file is written.
        resume: Continue an interrupted fit of `out`.
        overwrite: Replace a different checkpoint at `out`. The same one is simply returned.
        log_dir: Where to write TensorBoard logs.
        drop_failed: Go on without the runs that hold NaN or infinity.
        device: By default a CUDA GPU if there is one, or else the CPU.
        progress: Show a progress bar.
    """
    require_other_than(out, [runs, *as_list(extra_runs)])
    runs, target = as_points(with_design(as_runs(runs))), choose_device(device)
    recipe = Recipe.chosen(runs, model, training, split)
    names, aside = _outputs(runs, recipe, drop_failed)
    outputs = name_positions(names, runs.outputs, "output")
    if out is not None:
        require_no_runs(out)
        require_writable(Path(out).parent)
    elif resume:
        raise FloodgateError("resume needs out, the checkpoint whose fit was interrupted.")
    extra = ExtraRuns.read(extra_runs, runs, names)
    kind: Any = partial(FoldedFit, extra=extra)
    if recipe.network_only and not recipe.split.folds and extra is None:
        # Lightning takes seconds to import, and only networks need it.
        from floodgate_torch.training.network_fit import HeldOutFit as kind
    with (
        closing(kind(runs, outputs, recipe, seed)) as fit,
        working_on(target),
        logged_once() as told,
    ):
        log_diagnostics(aside)
        checked = check_runs(
            runs, outputs, drop_failed=drop_failed, visit=fit.take, progress=progress
        )
        info = _description(runs, checked.digest, names, seed, recipe, fit.counts())
        info |= {"extra_runs": extra.described()} if extra else {}
        info["analysis"] = dict(analysis or {}) | ({"drop_failed": True} if drop_failed else {})
        if out is not None and not overwrite:
            left_open = (
                not split and recipe.estimator is None and not (model or {}).get("architecture")
            )
            same = already_trained(Path(out), info, recipe, left_open)
            if same and recipe.estimator is None:
                logger.info("%s was trained on these runs with these settings already.", out)
                return same
            overwrite = same is not None
        resume_file = None
        if out is not None and recipe.estimator is None:
            resume_file = resume_path(Path(out), fit.resume_suffix, info, resume, overwrite)
        log_diagnostics(warnings_among(checked.warnings))
        with _training_log(log_dir, info) as log:
            surrogate, validation = fit.run(info, FitContext(target, progress, log, resume_file))
            if log:
                log.finish(validation.true, validation.predicted, validation.errors)
    info |= {"steps": validation.steps, "validation_error": validation.errors}
    surrogate.record = FitRecord(
        info, surrogate.seen, set(told), seal=seal_of(surrogate.state_dict())
    )
    if out is not None and process_rank() == 0:
        surrogate.save(out, overwrite=overwrite)
        remove_resume_files(Path(out), info["processes"])
    return surrogate.requires_grad_(False).eval()


def _outputs(
    runs: RunStore, recipe: Recipe, drop_failed: bool
) -> tuple[list[str], list[Diagnostic]]:
    """By default all, but for those that often fail alone if no run may be dropped."""
    if recipe.training.outputs or drop_failed or header_of(runs).drop_failed:
        return list(recipe.training.outputs or runs.outputs), []
    first, *others = output_groups(runs)
    return first.names, set_aside_warnings(others, len(runs))


def _estimator_text(estimator: Any) -> str:
    """Without addresses in memory, which differ from call to call."""
    return re.sub(r" at 0x\w+", "", " ".join(repr(estimator).split()))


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
        "lightning": metadata.version("lightning"),
        **({} if recipe.estimator is None else {"estimator": _estimator_text(recipe.estimator)}),
    }


def _training_log(
    folder: PathLike | None, info: dict[str, Any]
) -> AbstractContextManager[TrainingLog | None]:
    if folder is None or process_rank() > 0:
        return nullcontext()
    return closing(TrainingLog.started(Path(folder), info))
