"""Find the runs and the checkpoint that a config names for a fit, without importing torch."""

import time
from pathlib import Path

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import process_count
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logged_once
from floodgate_torch.importing.runs import Runs
from floodgate_torch.options.config import Config
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.simulators.simulation import make_runs

_WAIT_SECONDS = 1.0


def checkpoint_path(config: Config, runs: Runs, out: Path | None) -> Path:
    """Give the path that was named, or else the config's, or else one named after the runs."""
    out = out or Path(config.out or f"models/{Path(runs.path or '').stem}.ckpt")
    if runs.path and out.exists() and out.samefile(runs.path):
        raise FloodgateError(f"{out} holds the runs. Choose another --out for the checkpoint.")
    return out


def runs_to_fit(config: Config, data: Path | None) -> Runs:
    """Open the runs that were named; or else the config's, simulating any that are missing."""
    if data is not None:
        return Runs.open(data)
    if config.data is None:
        raise FloodgateError("The config has no data: entry. Add one, or pass --data.")
    if config.simulate is None:
        return Runs.open(config.data)
    if process_count() > 1:
        if not Path(config.data).exists():
            raise FloodgateError(f"{config.data} is missing. Simulate it before starting torchrun.")
        return Runs.open(config.data)
    try:
        return _simulate_in_turn(config.simulate, Path(config.data))
    except FloodgateError as error:
        # Here --out and --overwrite concern the checkpoint, and never replace runs.
        for code in (Code.OTHER_RUNS, Code.SIMULATOR_EDITED, Code.SIMULATOR_UNCHECKED):
            if code.matches(error):
                facts = {**error.facts, "from_options": False, "from_config": True}
                raise code.refusal(**facts) from None
        raise


def _simulate_in_turn(settings: SimulateSettings, path: Path) -> Runs:
    """Make the runs, or wait for whoever is making them: all jobs of an array may ask at once."""
    with logged_once():
        while True:
            try:
                return make_runs(settings, path)
            except FloodgateError as error:
                if not Code.IN_USE.matches(error):
                    raise
            log_diagnostics([Code.WAITING_FOR_RUNS(place=path)])
            time.sleep(_WAIT_SECONDS)
