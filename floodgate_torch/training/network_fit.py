"""Fitting one network, with the weights that do best on its validation runs."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.guards import succeeded
from floodgate_torch.inputs.joint import Inputs, label_counts
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.runs.store import RunStore, chunks, place_of
from floodgate_torch.surrogates.checkpoint import FitRecord
from floodgate_torch.surrogates.devices import using_threads
from floodgate_torch.surrogates.networks import Mlp
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.surrogates.scaling import fit_scaling
from floodgate_torch.surrogates.stack import MemberBlueprint, StackBlueprint
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
from floodgate_torch.training.data import RunsData
from floodgate_torch.training.input_screening import MANY_INPUTS, inputs_that_matter
from floodgate_torch.training.learner import (
    MOST_STACKED_ROWS,
    FitContext,
    Learner,
    RunCounts,
    TrainingRuns,
    Validation,
)
from floodgate_torch.training.module import SurrogateModule
from floodgate_torch.training.monitor import Monitor
from floodgate_torch.training.recipe import Recipe
from floodgate_torch.training.split import Split
from floodgate_torch.training.trainer import run_trainer

_EPOCHS = 20
#: Hidden weights start so much larger than torch's, at which a signal keeps its size through SiLU.
_HIDDEN_GAIN = 2.5
#: Weights x rows in a step. With less, threads mostly wait for each other, and on a busy machine
#: that makes a fit ten times slower.
_WORK_PER_THREAD = 2**25


def network_module(inputs: Inputs, data: RunsData, info: dict[str, Any]) -> SurrogateModule:
    """An unfitted network, scaled to the training runs, with the settings in `info`."""
    model = ModelSettings.checked(info["model"], "model")
    scaling = fit_scaling(inputs, *data.training_sample(), model.architecture != "stepper")
    if len(inputs) > MANY_INPUTS and model.architecture != "stepper":
        used = inputs_that_matter(*data.training_sample(windows=2), label_counts(inputs))
        scaling = scaling.model_copy(update={"used": used})
    network = MemberBlueprint(family="mlp", settings=scaling.model_dump())
    folds = [StackBlueprint(members={"network": network})]
    blueprint = Blueprint(law=inputs.to_dict(), outputs=info["outputs"], model=model, folds=folds)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(info["seed"], "weights"))
        module = SurrogateModule(blueprint.model_dump(), info["training"])
    if isinstance(layers := module.neural.network, Mlp):
        for layer in layers.layers:
            layer.get_parameter("weight").data *= _HIDDEN_GAIN
    module.surrogate.record = FitRecord(info, data.seen())
    return module


def fit_network(
    module: SurrogateModule, data: RunsData, context: FitContext, label: str = "Training"
) -> Validation:
    """Fit the module, and leave it on the CPU with its best weights."""
    info = module.surrogate.info
    steps, batch_size = info["training"]["steps"], info["training"]["batch_size"]
    scaler = module.neural.scaler(torch.device("cpu"))
    data.prepare(scaler, module.neural.used, batch_size, math.ceil(steps / _EPOCHS))
    work = batch_size * sum(weights.numel() for weights in module.parameters())
    with (
        progress_bar(label, steps, "steps", context.progress) as bar,
        using_threads(min(torch.get_num_threads(), 1 + work // _WORK_PER_THREAD)),
    ):
        monitor = Monitor(bar, context.log, context.resume_file)
        run_trainer(
            module,
            steps,
            context.device,
            data=data,
            monitor=monitor,
            processes=info["processes"],
            resume_file=context.resume_file,
        )
    if "weights" not in monitor.best:
        raise FloodgateError("Training diverged. Lower training.learning_rate.")
    module.cpu().load_state_dict(monitor.best["weights"])
    errors = dict(zip(info["outputs"], monitor.best["eps2"], strict=True))
    true, predicted = scaler.unscale_outputs(monitor.best["shown"]).numpy()
    return Validation(monitor.best["step"], errors, true, predicted)


class HeldOutFit:
    """One network. Under torchrun all processes take part in each of its steps."""

    resume_suffix = ""

    def __init__(self, runs: RunStore, outputs: Sequence[int], recipe: Recipe, seed: int) -> None:
        self.runs = runs
        self.data = RunsData(runs, outputs, Split(runs, recipe.split, seed).roles, seed)
        self.take, self.close = self.data.take, self.data.close

    def counts(self) -> RunCounts:
        train, validation = self.data.train.rows, self.data.validation.rows
        if train < 2 or not validation:
            raise FloodgateError(f"{place_of(self.runs)}: too few runs succeeded to train on.")
        return RunCounts(train, validation, self.data.held_out, train)

    def run(self, info: dict[str, Any], context: FitContext) -> tuple[Surrogate, Validation]:
        module = network_module(self.runs.inputs, self.data, info)
        return module.surrogate, fit_network(module, self.data, context)


class NetworkLearner(Learner):
    """For one fold. `HeldOutFit` fits a single network in constant memory."""

    fitted_once_as = "network"

    def fit(self, runs: TrainingRuns) -> Predictor:
        roles, log = runs.rows.roles(len(runs.runs)), runs.context.log
        # Its charts are by output, which components are not.
        log = log if log and log.outputs == runs.info["outputs"] else None
        context = replace(runs.context, log=log and log.of_fold(runs.fold), resume_file=None)
        label = f"Training network {runs.fold + 1} of {self.recipe.split.folds or 1}"
        with closing(RunsData(runs.runs, runs.outputs, roles.__getitem__, runs.seed)) as data:
            for start, x, every_output in chunks(runs.runs):
                y = every_output[:, runs.outputs]
                data.take(np.arange(start, start + len(x)), x, y, succeeded(x, y))
            info = runs.info | {"seed": runs.seed, "processes": 1, "train_runs": data.train.rows}
            module = network_module(runs.runs.inputs, data, info)
            module.neural.steps = fit_network(module, data, context, label).steps
        return module.neural

    @torch.no_grad()
    def left_out_errors(self, runs: TrainingRuns, fitted: Predictor) -> Array:
        """A network is too costly to fit again, so only its validation runs count."""
        x, y = runs.arrays(MOST_STACKED_ROWS)
        errors = fitted(torch.from_numpy(x)).numpy() - y
        return np.where(runs.rows.validates[: len(y), None], errors, np.nan)
