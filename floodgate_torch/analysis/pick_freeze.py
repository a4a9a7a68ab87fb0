"""The baseline with no surrogate: Jansen's estimator on the simulator itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.to_result import to_result
from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FEWEST_BLOCKS
from floodgate_torch.basics.names import checked_names, default_outputs
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inference.contrasts import Contrasts
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.margins import MarginRule
from floodgate_torch.inference.state import State, row_terms
from floodgate_torch.inference.unseen import blind_spot
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, as_inputs, design_rows
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.questions.registry import ESTIMANDS
from floodgate_torch.surrogates.evaluators import GeneralEvaluator
from floodgate_torch.surrogates.family import spread
from floodgate_torch.version import __version__

_ROWS = 4096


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
        inputs: Their distributions; by default the simulator's own.
        rows: Independent base points.
        index, groups, targets, alpha, seed: As for `analyze`.
    """
    options = {"index": index, "groups": groups, "targets": targets, "alpha": alpha, "seed": seed}
    settings = AnalysisSettings.checked(options | {"method": "classic"}, "pick_freeze")
    if not ESTIMANDS[settings.index].of_total_indices:
        raise FloodgateError(
            f"pick_freeze has no index {index}. Pass the simulator to fg.analyze as its surrogate."
        )
    if not callable(simulator) or (inputs is None and not hasattr(simulator, "inputs")):
        raise FloodgateError(
            "pick_freeze needs a built-in simulator, or a function and its inputs."
        )
    law = as_inputs(simulator.inputs if inputs is None else inputs)
    design = Design.for_runs(rows, "iid", None, derive_seed(seed, "pick-freeze"))
    if rows < FEWEST_BLOCKS:
        raise FloodgateError(f"pick_freeze needs at least {FEWEST_BLOCKS} rows, not {rows}.")
    estimand = ESTIMANDS[settings.index](law, settings)
    state, scale = _simulated_state(simulator, law, design, rows, estimand, seed)
    named = getattr(simulator, "outputs", None) or default_outputs(len(scale))
    names = checked_names(named, "output", limits.CELLS)
    constant = ~(state.compute().mean[:, 0, -1] > 0)
    margins = MarginRule(worst=np.zeros(len(names)))
    found = to_result(
        Estimates(estimand, state, None, margins, names, scale, constant, law), settings
    )
    runs = rows * (len(estimand.sets) + 1)
    notes = [each for each in found.diagnostics if not Code.FEW_RUNS_FOR_CLASSIC.matches(each)]
    notes += [Code.SIMULATOR_RUNS(runs=runs), *([Code.DRAFT_AS_EXACT()] if law.draft else [])]
    return replace(
        found,
        method="pick_freeze",
        intervals=[replace(interval, method="pick_freeze") for interval in found.intervals],
        aggregates=[replace(each, method="pick_freeze") for each in found.aggregates],
        surrogate_error={},
        blind_spot=blind_spot(rows, alpha),
        settings={"rows": int(rows), **settings.model_dump(include=set(options))},
        provenance={
            "simulator_runs": int(runs),
            "law": law.to_dict(),
            "floodgate_torch": __version__,
        },
    ).with_diagnostics(notes)


def _simulated_state(
    simulator: Any, law: Inputs, design: Design, rows: int, estimand: Estimand, seed: int
) -> tuple[State, Array]:
    """The state with the simulator as its own surrogate, and what each output was divided by."""
    evaluator = GeneralEvaluator(partial(_simulate, simulator), torch.float64, _ROWS)
    redraws = Redraws(law, estimand.redrawn, torch.device("cpu"))
    zero, one = torch.zeros(1, 1).double(), torch.ones(1, 1).double()
    unscaled, state = Integrand([evaluator], redraws, zero, one, seed), State()
    for start in range(0, rows, _ROWS):
        stop = min(rows, start + _ROWS)
        x = torch.from_numpy(design_rows(law, design, start, stop))
        u = hashed_uniforms(torch.arange(start, stop), len(law), 1, derive_seed(seed, "redraws"))
        y, g, *_ = unscaled.evaluate(x, u, derive_seed(seed, "sampler", start))
        if not start:
            centre, scale = y[:, :1], torch.from_numpy(spread(y.T.numpy()))[:, None]
        y = (y - centre) / scale
        own, shared = row_terms(y, Contrasts(y, g / scale[..., None]), 1)
        state = state.update(own, shared, {0: slice(None)}, shared[:, 0])
    return state, scale[:, 0].numpy()


def _simulate(simulator: Any, x: torch.Tensor) -> torch.Tensor:
    y = np.array(simulator(x.numpy()), dtype=np.float64, ndmin=1)
    if len(y) != len(x) or y.ndim > 2 or not np.isfinite(y).all():
        raise FloodgateError(
            f"Given {len(x)} rows, the simulator must return as many rows of finite numbers, "
            f"but returned shape {y.shape} with {(~np.isfinite(y)).sum()} values not finite."
        )
    return torch.from_numpy(y.reshape(len(x), -1))
