"""From the folds' models to one surrogate: sharing them among processes, saving and scoring."""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch

from floodgate_torch.engine.ranks import Ranks
from floodgate_torch.surrogates.checkpoint import training_record
from floodgate_torch.surrogates.scaling import spread
from floodgate_torch.surrogates.surrogate import Blueprint, FoldModel, Surrogate, fold_models
from floodgate_torch.surrogates.tensor_files import read_tensors, write_tensors
from floodgate_torch.training.fold_fit import FoldFitter
from floodgate_torch.training.folds import read_rows
from floodgate_torch.training.network_fit import Validation
from floodgate_torch.training.settings import MOST_VALIDATION_RUNS

_SHOWN_RUNS = 1000


def cross_fit(fitter: FoldFitter, ranks: Ranks) -> tuple[Surrogate, Validation]:
    """Each process fits its share of the folds, and all of them get the whole surrogate."""
    path = fitter.context.resume_file
    finished = read_tensors(path, "resume file")["folds"] if path and path.exists() else {}
    left = [number for number in ranks.share(fitter.folds.count) if number not in finished]
    for number, model, steps in fitter.fit(left):
        finished[number] = _to_plain(model, steps)
        if path:
            _save(path, fitter.info, finished)
    every = reduce(dict.__or__, ranks.gather(finished))
    stored = [every[number] for number in range(fitter.folds.count)]
    surrogate = _assembled(fitter, stored)
    return surrogate, _validation(fitter, surrogate, sum(fold["steps"] for fold in stored))


def _to_plain(model: FoldModel, steps: int) -> dict[str, Any]:
    blueprint = {
        "members": list(model.blend.members) if model.blend else [],
        "scaling": model.neural.scaling.model_dump() if model.neural else None,
        "components": model.components is not None,
    }
    return {"blueprint": blueprint, "weights": dict(model.state_dict()), "steps": steps}


def _save(path: Path, info: Mapping[str, Any], finished: Mapping[int, Any]) -> None:
    write_tensors(path, {"floodgate": training_record(info, None), "folds": finished})


def _assembled(fitter: FoldFitter, stored: list[dict[str, Any]]) -> Surrogate:
    blueprint = Blueprint(
        law=fitter.runs.inputs.to_dict(),
        outputs=fitter.info["outputs"],
        model=fitter.recipe.model,
        folds=[fold["blueprint"] for fold in stored],
    )
    with torch.random.fork_rng(devices=[]):
        surrogate = Surrogate(blueprint)
    for model, fold in zip(fold_models(surrogate), stored, strict=True):
        model.load_state_dict(fold["weights"])
    surrogate.seen = fitter.folds.seen()
    return surrogate


@torch.no_grad()
def _validation(fitter: FoldFitter, surrogate: Surrogate, steps: int) -> Validation:
    """Each model on its own fold, or on part of it if the folds are very large."""
    true, predicted, most = [], [], max(1, MOST_VALIDATION_RUNS // fitter.folds.count)
    for number, model in enumerate(fold_models(surrogate)):
        rows = fitter.folds.rows_of(number).test
        x, y = read_rows(fitter.runs, rows[:: -(-len(rows) // most)], fitter.outputs)
        true.append(y)
        predicted.append(model(torch.from_numpy(x)).numpy())
    y, f = np.vstack(true), np.vstack(predicted)
    unit, varies = spread(y), np.ptp(y, axis=0) > 0
    if log := fitter.context.log:
        misses = [
            float(np.mean(((a - b) / unit) ** 2)) for a, b in zip(true, predicted, strict=True)
        ]
        log.folds(misses, [model.weights() for model in fold_models(surrogate)])
    eps2 = np.mean(((y - f) / unit) ** 2, axis=0)
    errors = {
        name: float(error) if defined else None
        for name, error, defined in zip(surrogate.outputs, eps2, varies, strict=True)
    }
    every = -(-len(y) // _SHOWN_RUNS)
    return Validation(steps, errors, y[::every], f[::every])
