"""A closed box of air under constant weather."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.cbmz.kinetics import mechanism, rate_constants, reactions
from floodgate_torch.simulators.cbmz.solver import MassAction
from floodgate_torch.simulators.simulator import Simulator, uniform_inputs

#: Runs solved together: enough to hide Python's overhead, few enough to stay in cache.
BATCH = 1024
_RTOL, _ATOL = 3e-4, 1e-5


@cache
def system() -> MassAction:
    species = list(mechanism()["species"])
    change = np.array([[r.change.get(name, 0.0) for r in reactions()] for name in species])
    return MassAction(
        [name_positions(r.reactants, species, "species") for r in reactions()], change
    )


def _run(x: Array, times: Array, shown: list[int], kept: list[int]) -> Array:
    results = [np.empty((0, len(shown) * len(kept)))]
    for start in range(0, len(x), BATCH):
        rows = np.ascontiguousarray(x[start : start + BATCH].T)
        with np.errstate(all="ignore"):
            constants = rate_constants(rows[-4:])
        states = system().integrate(rows[:-4], constants, times, _RTOL, _ATOL)
        results.append(states[shown][:, kept].reshape(-1, rows.shape[1]).T)
    return np.vstack(results)


def cbmz(species: str | Sequence[str] = "O3", hours: float = 2, hourly: bool = False) -> Simulator:
    """Concentrations in ppb after some hours, from 77 starting ones and the weather.

    Args:
        species: The species to report, or "all". Each gives an output such as `O3_final`.
        hours: The duration.
        hourly: Also report each earlier full hour, as `O3_1h` and so on.
    """
    every = list(mechanism()["species"])
    names = every if species == "all" else checked_names(species, "species", limits.OUTPUTS)
    if not 0 < hours <= 120:
        raise FloodgateError(f"cbmz needs hours above 0 and at most 120, not {hours}.")
    # The solver always stops on the hour, so that `hourly` does not change the final state.
    stops = np.append(np.arange(1, np.ceil(hours)), hours)
    shown = list(range(0 if hourly else len(stops) - 1, len(stops)))
    labels = ["final" if stop == hours else f"{stop:g}h" for stop in stops[shown]]
    ranges = {name: (0, entry["most"]) for name, entry in mechanism()["species"].items()}
    return Simulator(
        f"cbmz, {hours:g} hours",
        uniform_inputs(ranges | mechanism()["weather"]),
        tuple(f"{name}_{label}" for label in labels for name in names),
        partial(
            _run, times=3600 * stops, shown=shown, kept=name_positions(names, every, "species")
        ),
    )
