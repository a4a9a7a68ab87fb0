"""Choosing the split and the architecture that the user left open, from the number of runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.platforms import process_count
from floodgate_torch.basics.settings import Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.options.fitting import (
    FEWEST_FOLDS,
    MOST_TRAINING_RUNS,
    ModelSettings,
    SplitSettings,
    TrainingSettings,
)
from floodgate_torch.runs.store import RunStore, design_of

#: Up to so many runs, a network that the user has named or set up is cross-fitted.
MOST_RUNS_FOR_FOLDED_NETWORKS = 10_000
#: A stack gets a network from so many runs up. With fewer, networks lose and take most of the time.
FEWEST_RUNS_FOR_A_NETWORK = 500
#: Ten folds leave each model more runs than five do, which counts most where they cost least.
_FOLDS, _COSTLY_FOLDS = 10, 5


@dataclass(frozen=True)
class Recipe:
    """The three sections of a fit, with the architecture and the number of folds decided."""

    model: ModelSettings
    training: TrainingSettings
    split: SplitSettings
    #: The user's own, if that is what is fitted.
    estimator: Any = None

    @classmethod
    def chosen(
        cls,
        runs: RunStore,
        model: Any,
        training: Mapping[str, Any] | None,
        split: Mapping[str, Any] | None,
    ) -> "Recipe":
        estimator = None
        if not isinstance(model, Mapping | None):
            estimator, model = model, {"architecture": "estimator"}
        given = cls(
            ModelSettings.checked(model or {}, "model"),
            TrainingSettings.checked(training or {}, "training"),
            SplitSettings.checked(split or {}, "split"),
        )
        if given.model.architecture == "estimator":
            _require_estimator(estimator)
        if given.split.folds and (others := _changed(given.split, but="folds")):
            raise FloodgateError(
                f"split: folds use every run, but {quote_names(others)} holds runs out. Remove one."
            )
        blocks = design_of(runs).blocks.count(len(runs))
        stacks = not _is_network(given._architecture(cross_fitted=True))
        most = MOST_TRAINING_RUNS if stacks else MOST_RUNS_FOR_FOLDED_NETWORKS
        few = len(runs) <= most or estimator is not None
        suits = few and blocks >= FEWEST_FOLDS
        cross_fitted = bool(given.split.folds) or (not split and suits)
        architecture = given._architecture(cross_fitted)
        costly = _is_network(architecture) or len(runs) >= FEWEST_RUNS_FOR_A_NETWORK
        usual = min(_COSTLY_FOLDS if costly else _FOLDS, blocks)
        folds = (given.split.folds or usual) if cross_fitted else None
        return cls(
            given.model.model_copy(update={"architecture": architecture}),
            given.training,
            given.split.model_copy(update={"folds": folds}),
            estimator,
        )

    def _architecture(self, cross_fitted: bool) -> str:
        for_networks = _changed(self.model, but="architecture")
        for_networks += _changed(self.training, but="outputs")
        if for_networks and self.model.architecture in FAMILIES and not self.network_only:
            raise FloodgateError(
                f"{quote_names(for_networks)} is a setting of networks, but the architecture is "
                f"{self.model.architecture}. Remove it, or choose stack or mlp."
            )
        return self.model.architecture or ("stack" if cross_fitted and not for_networks else "mlp")

    @property
    def network_only(self) -> bool:
        return _is_network(self.model.architecture)

    @property
    def families(self) -> list[str]:
        if self.model.architecture == "stack":
            return [name for name, family in FAMILIES.items() if family.stacked]
        return [str(self.model.architecture)]


def _is_network(architecture: str | None) -> bool:
    return architecture in FAMILIES and FAMILIES[architecture].network


def _require_estimator(estimator: Any) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, m) for m in ("fit", "predict")):
        raise FloodgateError(
            'model must be settings, such as {"architecture": "gp"}, or an estimator with fit and '
            f"predict, such as Ridge(), but it is {estimator!r:.60}."
        )
    if process_count() > 1:
        raise Code.CANNOT_REFIT.refusal(reason="that takes one process, started without torchrun")


def _changed(settings: Settings, but: str) -> list[str]:
    return list(settings.model_dump(exclude_defaults=True, exclude={but}))
