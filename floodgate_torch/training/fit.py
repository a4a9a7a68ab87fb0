"""`fg.train`: from runs to a frozen surrogate."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.platforms import process_count, process_rank
from floodgate_torch.basics.seeds import Mask, derive_seed
from floodgate_torch.diagnostics import diagnostic
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logged_once, warnings_among
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import require_new, require_no_runs, require_writable
from floodgate_torch.guards import check_runs, output_groups, set_aside_warnings, with_design
from floodgate_torch.importing.import_files import as_list, require_other_than
from floodgate_torch.inference.ranks import process_group
from floodgate_torch.options.fitting import MOST_VALIDATION_RUNS, Recipe, choose_recipe
from floodgate_torch.report.tensorboard import TrainingLog
from floodgate_torch.results.answers import plain_numbers
from floodgate_torch.runs.points import as_points
from floodgate_torch.runs.store import RunStore, as_runs, design_of, header_of, outputs_of
from floodgate_torch.surrogates.checkpoint import FitRecord, read_tensors, seal_of, write_tensors
from floodgate_torch.surrogates.components import SHORT_SERIES
from floodgate_torch.surrogates.devices import choose_device, working_on
from floodgate_torch.surrogates.error_bars import LeftOutErrors
from floodgate_torch.surrogates.families.estimator import describe_estimator
from floodgate_torch.surrogates.family import (
    FitContext,
    TrainingRuns,
    predictions,
    spread,
    use_factory,
)
from floodgate_torch.surrogates.stack import Stack, StackBlueprint
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
from floodgate_torch.training.ancestors import Ancestor
from floodgate_torch.training.continuing import continue_stacks
from floodgate_torch.training.earlier_fits import prepare_resuming, resume_path, same_fit
from floodgate_torch.training.extra_runs import ExtraRuns, fit_with_extra_runs
from floodgate_torch.training.folds import Folds, read_rows
from floodgate_torch.training.stacking import FoldFit, fit_stacks
from floodgate_torch.version import __version__

#: The validation error comes from at most about so many values, and its figure from so many runs.
_VALIDATION_VALUES = 2**22
_SHOWN_RUNS = 1000


def train(
    runs: RunStore | PathLike,
    seed: int = 0,
    *,
    model: Any = None,
    training: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    extra_runs: Any = None,
    start: Surrogate | PathLike | None = None,
    callbacks: Any = None,
    logger: Any = None,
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
        model: That section of a config. Or a function that builds a torch module, given the numbers
            of inputs and of outputs. Or any estimator with scikit-learn's `fit` and `predict`, of
            which each fold and output gets a copy. A checkpoint cannot hold those copies.
        training: That section of a config: a network's steps, and the outputs to fit.
        split: That section of a config: the number of folds, or the runs to train on.
        analysis: Defaults for `floodgate analyze`, kept in the checkpoint.
        extra_runs: Runs, a frame or a file, or a list of them, that only help to train: another
            design, an older study, a coarse model. No interval rests on them.
        start: A surrogate or a checkpoint to go on from, which is left as it is. The runs may be
            new ones, or better the old and the new. None that it saw will check the new surrogate.
        callbacks, logger: Lightning's, or a function of the fold that gives them. They see
            `train_loss` and `val_loss`. With folds, each fold gets a copy of the callbacks.
        out: Where to save the checkpoint. Without it and `log_dir`, no file is written.
        resume: Continue an interrupted fit of `out`.
        overwrite: Replace a different checkpoint at `out`. The same one is simply returned,
            unless your code has a part in the fit, since that may have changed.
        log_dir: Where to write TensorBoard logs.
        drop_failed: Go on without the runs that hold NaN or infinity.
        device: By default a CUDA GPU if there is one, or else the CPU.
        progress: Show a progress bar.

    Returns:
        The surrogate, frozen and on the CPU. Its `info["validation_error"]` has the share of each
        output's variance that it misses on runs left out.

    Raises:
        FloodgateError: If a setting is unknown, the runs are too few or fail a check, an estimator
            or a module cannot be fitted in folds, `start` does not suit the runs, or `out` holds
            another fit.

    Example:
        >>> import floodgate_torch as fg
        >>> inputs = fg.Inputs.from_dict({"x": {"dist": "uniform", "low": 0, "high": 1}})
        >>> x = inputs.sample(30)
        >>> runs = fg.Runs.from_arrays(x, x**2, inputs)
        >>> surrogate = fg.train(runs, model={"architecture": "polynomial"}, progress=False)
        >>> len(surrogate.folds)
        10
        >>> surrogate.predict([[0.5]]).round(6)
        array([[0.25]])
    """
    require_other_than(out, [runs, *as_list(extra_runs)])
    ancestor = None if start is None else Ancestor.of(start, model)
    if ancestor:
        if as_list(extra_runs):
            raise Code.CANNOT_START.refusal(reason="only a new fit can draw on extra runs")
        model = ancestor.model
        split = split or ancestor.split
    hooks = {name: hook for name, hook in (("callbacks", callbacks), ("logger", logger)) if hook}
    runs = as_points(with_design(as_runs(runs)))
    device = choose_device(device)
    blocks = design_of(runs).blocks.count(len(runs))
    recipe = choose_recipe(len(runs), blocks, model, training, split, list(hooks))
    if out is not None:
        out = Path(out)
        require_no_runs(out)
        require_writable(out.parent)
    elif resume:
        raise FloodgateError("resume=True needs out=, the checkpoint whose fit was interrupted.")
    with working_on(device), logged_once() as warned:
        names = _outputs_to_fit(runs, recipe, ancestor, drop_failed)
        outputs = name_positions(names, runs.outputs, "output")
        extra = ExtraRuns.read(extra_runs, runs, names)
        checked = check_runs(runs, outputs, drop_failed=drop_failed, progress=progress)
        fit = _Fit(runs, outputs, recipe, seed, extra, ancestor, hooks)
        info = fit.description(checked.digest)
        info["analysis"] = dict(analysis or {}) | ({"drop_failed": True} if drop_failed else {})
        if out and (hooks or recipe.factory) and not resume:
            # The user's code may have changed, so only `resume` says that it is the same fit.
            require_new(out, overwrite)
        if out and not overwrite and (earlier := same_fit(out, info, recipe.factory)):
            if recipe.estimator is None:
                message = "%s was trained on these runs with these settings already."
                diagnostic.logger.info(message, out)
                return earlier
            # A checkpoint holds no estimators, so they are fitted again.
            overwrite = True
        resume_file = None
        if out and recipe.estimator is None:
            resume_file = resume_path(out, 0 if fit.one_network else process_rank())
            prepare_resuming(resume_file, out, info, resume, overwrite)
        log_diagnostics(warnings_among(checked.warnings))
        with _training_log(log_dir, info) as log:
            surrogate = fit.run(_Surroundings(device, progress, log, resume_file, info))
    surrogate.record.warned = set(warned)
    if out and process_rank() == 0:
        surrogate.save(out, overwrite=overwrite)
        for rank in range(process_count()):
            resume_path(out, rank).unlink(missing_ok=True)
    return surrogate.requires_grad_(False).eval()


def _outputs_to_fit(
    runs: RunStore, recipe: Recipe, ancestor: Ancestor | None, drop_failed: bool
) -> list[str]:
    """Name all outputs by default. If no run may be dropped, set aside those that often fail."""
    if ancestor:
        return ancestor.outputs_among(runs, recipe.training.outputs)
    if recipe.training.outputs or drop_failed or header_of(runs).drop_failed:
        return list(recipe.training.outputs or runs.outputs)
    first, *others = output_groups(runs)
    log_diagnostics(set_aside_warnings(others, len(runs)))
    return first.names


def _training_log(
    folder: PathLike | None, info: dict[str, Any]
) -> AbstractContextManager[TrainingLog | None]:
    if folder is None or process_rank() > 0:
        return nullcontext()
    return closing(TrainingLog.started(Path(folder), info))


@dataclass(frozen=True)
class _Surroundings:
    """Where a fit works, reports and saves, and the `info` that it stamps its files with."""

    device: torch.device
    progress: bool
    log: TrainingLog | None
    resume_file: Path | None
    info: dict[str, Any]


class _Fit:
    """The fit of a model for each fold, or of a single model if runs are held out.

    Attributes:
        one_network: Whether that single model is just a network. It then validates on the split's
            validation runs, saves after each epoch, and all processes of torchrun share its steps.
            Otherwise each process fits and saves whole folds.
        legacy: What the surrogate that it goes on from leaves to it, if there is one.
        hooks: The arguments `callbacks` and `logger` of `train`, if they were given.
        seen: The runs that the models will have seen, with those of their ancestors.
    """

    def __init__(
        self,
        runs: RunStore,
        outputs: Sequence[int],
        recipe: Recipe,
        seed: int,
        extra: ExtraRuns | None,
        ancestor: Ancestor | None,
        hooks: Mapping[str, Any],
    ) -> None:
        self.runs = runs
        self.names = [runs.outputs[output] for output in outputs]
        self.reader = partial(read_rows, runs, outputs)
        self.seed = seed
        self.extra = extra
        self.one_network = recipe.network_only and not recipe.split.folds and not extra
        self.hooks = hooks
        self.legacy = ancestor and ancestor.legacy_in(runs, recipe.split.folds)
        inherited = self.legacy.folds if self.legacy else None
        self.folds = Folds(runs, outputs, recipe.split, seed, not self.one_network, inherited)
        self.seen = self.folds.seen(extra.x if extra else None)
        if self.legacy:
            self.seen = self.seen.joined(self.legacy.seen)
        runs_in_one_fit = len(self.folds.rows) - len(self.folds.test_rows(0))
        self.recipe = replace(recipe, training=recipe.training.for_runs(runs_in_one_fit))

    def description(self, digest: str) -> dict[str, Any]:
        """Give the surrogate's `info`, as far as it is known before the fit."""
        runs = self.runs
        recipe = self.recipe
        validation_runs = 0 if recipe.split.folds else len(self.folds.test_rows(0))
        info = {
            "data": str(runs.path.resolve()) if runs.path else None,
            "data_digest": digest,
            "simulator": runs.provenance.get("simulator"),
            "outputs": self.names,
            "seed": int(self.seed),
            "split": recipe.split.model_dump(),
            "model": recipe.model.model_dump(),
            "training": recipe.training.model_dump(),
            "processes": process_count(),
            "train_runs": len(self.folds.rows) - validation_runs,
            "validation_runs": validation_runs,
            "held_out_runs": self.folds.held_out,
            "floodgate_torch": __version__,
            "lightning": _lightning_version(),
        }
        if recipe.estimator is not None:
            info["estimator"] = describe_estimator(recipe.estimator)
        if recipe.factory is not None:
            info["module"] = _name_of(recipe.factory)
        if callbacks := self.hooks.get("callbacks"):
            info["callbacks"] = [_name_of(callback) for callback in as_list(callbacks)]
        if self.legacy:
            info |= self.legacy.ancestor.described()
        if self.extra:
            info["extra_runs"] = self.extra.described()
        return info

    def run(self, surroundings: _Surroundings) -> Surrogate:
        """Fit the folds. Every process gets the whole surrogate."""
        stacks, steps = self._stacks(surroundings)
        blueprint = Blueprint.of_stacks(self.runs.inputs, self.names, self.recipe.model, stacks)
        surrogate = Surrogate(blueprint, stacks)
        missed, left_out = self._validate(stacks, surroundings.log)
        outcome = {"steps": steps, "validation_error": missed}
        surrogate.record = FitRecord(
            surroundings.info | outcome, self.seen, seal_of(surrogate.state_dict()), left_out
        )
        return surrogate

    def _stacks(self, surroundings: _Surroundings) -> tuple[list[Stack], int]:
        """Give every fold's stack, fitted here, elsewhere or earlier, and all their steps."""
        path = None if self.one_network else surroundings.resume_file
        # Each finished fold is kept as its blueprint, its weights and its steps.
        finished = read_tensors(path, "resume file")["stacks"] if path and path.exists() else {}
        stacks = {}
        with process_group(
            surroundings.device, process_count() > 1 and not self.one_network
        ) as ranks:
            numbers = [number for number in ranks.share(self.folds.count) if number not in finished]
            for number, fit in zip(numbers, self._fit_folds(numbers, surroundings), strict=True):
                stacks[number] = stack = fit.stack
                blueprint = stack.blueprint().model_dump()
                finished[number] = [blueprint, dict(stack.state_dict()), fit.steps]
                if path:
                    stamp = FitRecord(surroundings.info).to_plain()
                    write_tensors(path, {"floodgate": stamp, "stacks": finished})
            for others in ranks.gather(finished):
                finished |= others
        for number in finished.keys() - stacks.keys():
            blueprint, weights, _ = finished[number]
            stack = Stack.unfitted(StackBlueprint(**blueprint), self.runs.inputs, self.recipe.model)
            use_factory(stack, self._training_runs(number, surroundings).recipe.factory)
            stack.load_state_dict(weights)
            stacks[number] = stack.eval()
        return [stacks[number] for number in sorted(stacks)], sum(s for *_, s in finished.values())

    def _fit_folds(self, numbers: list[int], surroundings: _Surroundings) -> Iterable[FoldFit]:
        folds = [self._training_runs(number, surroundings) for number in numbers]
        if self.extra and (extra := self.extra.apart_from(self.runs)):
            return fit_with_extra_runs(folds, self._series_steps(), extra)
        if self.legacy and not self.recipe.network_only:
            return continue_stacks(folds, self._series_steps())
        return fit_stacks(folds, self._series_steps())

    def _training_runs(self, fold: int, surroundings: _Surroundings) -> TrainingRuns:
        trainer = partial(self._network_trainer, surroundings)
        runs = TrainingRuns(
            self.runs.inputs,
            self.names,
            self.reader,
            *self.folds.training_rows(fold),
            total=len(self.runs),
            fold=fold,
            seed=self.seed if self.one_network else derive_seed(self.seed, "fold", fold),
            recipe=self.recipe,
            context=FitContext(
                surroundings.device, surroundings.progress, surroundings.log, trainer
            ),
        )
        return self.legacy.handed_to(runs) if self.legacy else runs

    def _series_steps(self) -> Mask:
        """Tell which outputs may go through components. A network alone takes all as they are."""
        steps = set()
        if len(self.names) > SHORT_SERIES and not self.recipe.network_only:
            series = (spec for spec in outputs_of(self.runs, self.names) if spec.dims)
            steps = {name for spec in series for name in spec.outputs}
        return np.array([name in steps for name in self.names])

    def _network_trainer(
        self, surroundings: _Surroundings, runs: TrainingRuns
    ) -> AbstractContextManager[Any]:
        # Lightning takes seconds to import, and only networks need it.
        from floodgate_torch.training.hooks import hooks_for
        from floodgate_torch.training.network_trainer import fold_trainer, sole_trainer

        hooks = hooks_for(runs.fold, self.one_network, **self.hooks) if self.hooks else None
        inputs = self.runs.inputs
        record = self._record_of(runs.fold, surroundings.info)
        if self.one_network:
            rows = self.folds.test_rows(0)
            return closing(
                sole_trainer(runs, rows, inputs, record, hooks, surroundings.resume_file)
            )
        return closing(fold_trainer(runs, inputs, record, hooks))

    def _record_of(self, fold: int, info: dict[str, Any]) -> FitRecord:
        """Describe one fold's model as a surrogate in itself, from which that fold was held out."""
        if self.folds.cross_fitted:
            split = info["split"] | {"folds": None}
            info = info | {"split": split, "held_out_runs": len(self.folds.test_rows(fold))}
        return FitRecord(info, self.seen.of_fold(fold))

    def _validate(
        self, stacks: list[Stack], log: TrainingLog | None
    ) -> tuple[dict[str, float | None], LeftOutErrors]:
        """Measure the share of each output's variance that is missed; None for a constant one.

        Each model is judged on its fold, or on part of it if the folds are very large. The errors
        themselves are kept too, for the error bars of predictions.
        """
        affordable = max(2048, _VALIDATION_VALUES // (len(self.runs.inputs) + len(self.names)))
        most_in_a_fold = max(1, min(MOST_VALIDATION_RUNS, affordable) // len(stacks))
        true = []
        misses = []
        for number, stack in enumerate(stacks):
            rows = self.folds.test_rows(number)
            x, y = self.reader(rows[:: -(-len(rows) // most_in_a_fold)])
            true.append(y)
            misses.append(predictions(stack, x) - y)
        y = np.vstack(true)
        unit = spread(y)
        missed = np.mean((np.vstack(misses) / unit) ** 2, axis=0)
        missed[np.ptp(y, axis=0) == 0] = np.nan
        errors = dict(zip(self.names, plain_numbers(missed), strict=True))
        if log:
            if not self.one_network:
                fold_errors = [float(np.mean((miss / unit) ** 2)) for miss in misses]
                log.folds(fold_errors, [stack.weights() for stack in stacks])
            shown = slice(None, None, -(-len(y) // _SHOWN_RUNS))
            log.finish(y[shown], y[shown] + np.vstack(misses)[shown], errors)
        return errors, LeftOutErrors.of(misses)


def _name_of(code: Any) -> str:
    """Name a function, a class, or an object's class. The name is only ever shown."""
    code = getattr(code, "func", code)
    return str(getattr(code, "__name__", type(code).__name__))


@cache
def _lightning_version() -> str:
    return metadata.version("lightning")
