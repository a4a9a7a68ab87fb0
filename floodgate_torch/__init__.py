"""Confidence intervals for a simulator's Sobol' indices, from its runs and any surrogate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from floodgate_torch.version import __version__ as __version__

if TYPE_CHECKING:
    from floodgate_torch.analysis.pick_freeze import pick_freeze
    from floodgate_torch.analysis.result import Result
    from floodgate_torch.basics.errors import ExtrapolationWarning, FloodgateError
    from floodgate_torch.importing.runs import Runs
    from floodgate_torch.inputs.factors import ConditionalSampler
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.simulators.catalog import simulator
    from floodgate_torch.simulators.simulate import simulate
    from floodgate_torch.studies.api import analyze, study
    from floodgate_torch.studies.next_runs import add_runs, next_runs
    from floodgate_torch.surrogates.surrogate import Surrogate, load_surrogate
    from floodgate_torch.training.fit import train
    from floodgate_torch.training.module import SurrogateModule

__all__ = [
    "ConditionalSampler",
    "ExtrapolationWarning",
    "FloodgateError",
    "Inputs",
    "Result",
    "Runs",
    "Surrogate",
    "SurrogateModule",
    "add_runs",
    "analyze",
    "load_surrogate",
    "next_runs",
    "pick_freeze",
    "simulate",
    "simulator",
    "study",
    "train",
]

# Names load on first use: torch takes a second to import, and Lightning several.
_HOMES = {
    "ConditionalSampler": "inputs.factors",
    "ExtrapolationWarning": "basics.errors",
    "FloodgateError": "basics.errors",
    "Inputs": "inputs.joint",
    "Result": "analysis.result",
    "Runs": "importing.runs",
    "Surrogate": "surrogates.surrogate",
    "SurrogateModule": "training.module",
    "add_runs": "studies.next_runs",
    "analyze": "studies.api",
    "load_surrogate": "surrogates.surrogate",
    "next_runs": "studies.next_runs",
    "pick_freeze": "analysis.pick_freeze",
    "simulate": "simulators.simulate",
    "simulator": "simulators.catalog",
    "study": "studies.api",
    "train": "training.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
