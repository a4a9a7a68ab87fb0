"""Choosing the split and the architecture that the user left open, from the number of runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.runs.store import RunStore, blocks_of
from floodgate_torch.settings import Settings
from floodgate_torch.surrogates.networks import ModelSettings
from floodgate_torch.training.settings import FEWEST_FOLDS, SplitSettings, TrainingSettings

#: Up to so many runs the default is cross-fitted, and a stack. docs/validation.md measures both.
MOST_CROSS_FITTED_RUNS, MOST_STACKED_RUNS = 10_000, 2_500
#: A stack gets a network from so many runs up. With fewer, networks lose and take most of the time.
FEWEST_RUNS_FOR_A_NETWORK = 500
#: Ten folds leave each model more runs than five do, which counts most where they cost least.
_FOLDS, _COSTLY_FOLDS = 10, 5
NETWORKS = ("mlp", "resmlp", "stepper")


@dataclass(frozen=True)
class Recipe:
    """The three sections of a fit, with the architecture and the number of folds decided."""

    model: ModelSettings
    training: TrainingSettings
    split: SplitSettings

    @classmethod
    def chosen(
        cls,
        runs: RunStore,
        model: Mapping[str, Any] | None,
        training: Mapping[str, Any] | None,
        split: Mapping[str, Any] | None,
    ) -> "Recipe":
        given = cls(
            ModelSettings.checked(model or {}, "model"),
            TrainingSettings.checked(training or {}, "training"),
            SplitSettings.checked(split or {}, "split"),
        )
        if given.split.folds and (others := _changed(given.split, but="folds")):
            raise FloodgateError(
                f"split: folds use every run, but {listing(others)} holds runs out. Remove one."
            )
        blocks = blocks_of(runs).count(len(runs))
        suits = len(runs) <= MOST_CROSS_FITTED_RUNS and blocks >= FEWEST_FOLDS
        cross_fitted = bool(given.split.folds) or (not split and suits)
        architecture = given._architecture(cross_fitted and len(runs) <= MOST_STACKED_RUNS)
        costly = architecture in NETWORKS or len(runs) >= FEWEST_RUNS_FOR_A_NETWORK
        usual = min(_COSTLY_FOLDS if costly else _FOLDS, blocks)
        folds = (given.split.folds or usual) if cross_fitted else None
        return cls(
            given.model.model_copy(update={"architecture": architecture}),
            given.training,
            given.split.model_copy(update={"folds": folds}),
        )

    def _architecture(self, few_runs: bool) -> str:
        for_networks = _changed(self.model, but="architecture")
        for_networks += _changed(self.training, but="outputs")
        if for_networks and self.model.architecture in ("gp", "polynomial"):
            raise FloodgateError(
                f"{listing(for_networks)} is a setting of networks, but the architecture is "
                f"{self.model.architecture}. Remove it, or choose stack or mlp."
            )
        return self.model.architecture or ("stack" if few_runs and not for_networks else "mlp")

    @property
    def network_only(self) -> bool:
        return self.model.architecture in NETWORKS


def _changed(settings: Settings, but: str) -> list[str]:
    return list(settings.model_dump(exclude_defaults=True, exclude={but}))
