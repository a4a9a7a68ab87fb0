"""The baseline with no surrogate: Jansen's estimator on the simulator itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from floodgate_torch.analysis.doubts import output_warnings, size_warnings
from floodgate_torch.analysis.index_record import outputs_record, with_aggregates
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names, default_outputs
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.inference.integrand import Contrasts, Integrand
from floodgate_torch.inference.margins import MarginRule, blind_spot
from floodgate_torch.inference.state import SQUARED_ERROR, State, W, row_terms
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import as_inputs, design_rows
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.registry import INDEX_KINDS
from floodgate_torch.surrogates.evaluators import GeneralEvaluator
from floodgate_torch.surrogates.family import spread
from floodgate_torch.version import __version__

_ROWS_AT_ONCE = 4096


def pick_freeze(
    simulator: Any,
    inputs: Any = None,
    *,
    rows: int,
    index: str = "total",
    groups: Mapping[str, Sequence[str]] | None = None,
    targets: Sequence[str] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
) -> Result:
    """Estimate indices by running the simulator `rows` x (targets + 1) times.

    With the simulator as its own surrogate and one redraw, `classic` is Jansen's estimator with
    a delta-method interval.

    Args:
        simulator: A built-in one, or a function from (rows, inputs) to (rows,) or (rows, outputs).
        inputs: Their distributions. By default they are the simulator's.
        rows: The number of independent base points.
        index, groups, targets, alpha, seed: As for `analyze`.
    """
    options = {"index": index, "groups": groups, "targets": targets, "alpha": alpha, "seed": seed}
    settings = AnalysisSettings.checked(options | {"method": "classic"}, "pick_freeze")
    if not INDEX_KINDS[settings.index].of_total_indices:
        raise FloodgateError(
            f'fg.pick_freeze cannot estimate the index "{index}". Use fg.analyze, with the '
            "simulator itself as the surrogate."
        )
    if not callable(simulator) or (inputs is None and not hasattr(simulator, "inputs")):
        raise FloodgateError(
            "pick_freeze needs a built-in simulator, or a function and its inputs."
        )
    inputs = as_inputs(simulator.inputs if inputs is None else inputs)
    design = Design.for_runs(rows, "iid", None, derive_seed(seed, "pick-freeze"))
    if rows < limits.FEWEST_BLOCKS:
        raise FloodgateError(f"pick_freeze needs at least {limits.FEWEST_BLOCKS} rows, not {rows}.")
    indices = INDEX_KINDS[settings.index](inputs, settings)
    redraws = Redraws(inputs, indices.redrawn, torch.device("cpu"))
    state, scale = _simulated_state(simulator, redraws, design, rows, seed)

    named = getattr(simulator, "outputs", None) or default_outputs(len(scale))
    names = checked_names(named, "output", limits.CELLS)
    constant = ~(state.compute().mean[:, 0, W] > 0)
    rule = MarginRule(worst=np.zeros(len(names)))
    estimates = Estimates(settings, state, rule, constant, np.zeros_like(constant))
    runs = int(rows) * (len(indices.sets) + 1)
    diagnostics = [
        *(note for note in size_warnings(estimates) if not Code.FEW_RUNS_FOR_CLASSIC.matches(note)),
        *output_warnings(estimates, names, steps=set()),
        Code.SIMULATOR_RUNS(runs=runs),
        *([Code.DRAFT_AS_EXACT()] if inputs.draft else []),
    ]
    record = replace(
        outputs_record(indices, estimates, names, scale),
        method="pick_freeze",
        surrogate_error={},
        diagnostics=diagnostics,
        blind_spot=blind_spot(rows, alpha),
        settings={"rows": int(rows), **settings.model_dump(include=set(options))},
        provenance={
            "simulator_runs": runs,
            "law": inputs.to_dict(),
            "floodgate_torch": __version__,
        },
    )
    return Result.of(with_aggregates(record))


def _simulated_state(
    simulator: Any, redraws: Redraws, design: Design, rows: int, seed: int
) -> tuple[State, Array]:
    """Find the state with the simulator as its surrogate, and what each output was divided by."""
    evaluator = GeneralEvaluator(partial(_simulate, simulator), torch.float64, _ROWS_AT_ONCE)
    one = torch.ones(1, 1, dtype=torch.float64)
    unscaled = Integrand([evaluator], redraws, centre=0 * one, scale=one, seed=seed)
    state = State()
    for start in range(0, rows, _ROWS_AT_ONCE):
        stop = min(rows, start + _ROWS_AT_ONCE)
        x = torch.from_numpy(design_rows(redraws.inputs, design, start, stop))
        u = hashed_uniforms(
            torch.arange(start, stop), len(redraws.inputs), 1, derive_seed(seed, "redraws")
        )
        y, g, _, _ = unscaled.evaluate(x, u, derive_seed(seed, "sampler", start))
        if not start:
            centre = y[:, :1]
            scale = torch.from_numpy(spread(y.T.numpy()))[:, None]
        y = (y - centre) / scale
        target_terms, shared_terms = row_terms(y, Contrasts(y, g / scale[..., None]), 1)
        errors = shared_terms[:, SQUARED_ERROR]
        state = state.merge(State.of(target_terms, shared_terms, {0: slice(None)}, errors))
    return state, scale[:, 0].numpy()


def _simulate(simulator: Any, x: torch.Tensor) -> torch.Tensor:
    y = np.array(simulator(x.numpy()), dtype=np.float64, ndmin=1)
    if len(y) != len(x) or y.ndim > 2 or not np.isfinite(y).all():
        raise FloodgateError(
            f"Given {len(x)} rows, the simulator must return as many rows of finite numbers, "
            f"but returned shape {y.shape} with {(~np.isfinite(y)).sum()} values not finite."
        )
    return torch.from_numpy(y.reshape(len(x), -1))
