"""Our own surrogate: one model for each fold, or a single one if runs were held out."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import PathLike, require_new
from floodgate_torch.inputs.joint import Inputs, from_stored, label_counts
from floodgate_torch.names import frame_columns
from floodgate_torch.seeds import Array
from floodgate_torch.settings import Settings
from floodgate_torch.surrogates.blend import Blend
from floodgate_torch.surrogates.checkpoint import write_checkpoint
from floodgate_torch.surrogates.components import Components
from floodgate_torch.surrogates.networks import ModelSettings
from floodgate_torch.surrogates.scaled_network import ScaledNetwork
from floodgate_torch.surrogates.scaling import Scaling
from floodgate_torch.surrogates.seen import SeenRuns


class FoldBlueprint(Settings):
    """What one fold's model holds: a blend of these members, and a network if it has a scaling."""

    members: list[Literal["gp", "bent_gp", "polynomial"]] = Field(default_factory=list)
    scaling: Scaling | None = None
    #: Whether they predict the sizes of components, and not the outputs themselves.
    components: bool = False


class Blueprint(Settings):
    """All that is needed to rebuild a surrogate but its weights."""

    law: dict[str, Any]
    outputs: list[str]
    model: ModelSettings
    folds: list[FoldBlueprint] = Field(min_length=1, max_length=limits.FOLDS)

    @model_validator(mode="before")
    @classmethod
    def _from_version_1(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "scaling" not in values:
            return values
        rest = {key: value for key, value in values.items() if key != "scaling"}
        return rest | {"folds": [{"scaling": values["scaling"]}]}


class FoldModel(nn.Module):
    """What was fitted without one fold: a blend, a network, or a weighted sum of the two."""

    def __init__(
        self,
        blend: Blend | None,
        neural: ScaledNetwork | None,
        components: Components | None = None,
    ) -> None:
        super().__init__()
        if blend is None and neural is None:
            raise ValueError("a fold has no model")
        self.blend, self.neural, self.components = blend, neural, components

    def weights(self) -> dict[str, list[float]]:
        """Each member's weight in each output."""
        if self.blend is None:
            return {"network": [1.0] * len(self.network().scaling.output_mean)}
        weights = dict(zip(self.blend.members, self.blend.mix.weights.tolist(), strict=True))
        return weights | ({"network": (1 - self.blend.share).tolist()} if self.neural else {})

    def network(self) -> ScaledNetwork:
        if self.neural is None:
            raise FloodgateError("This surrogate has no network. Fit it with fg.train.")
        return self.neural

    def forward(self, x: Tensor) -> Tensor:
        return self._fitted(x) if self.components is None else self.components(self._fitted(x))

    def _fitted(self, x: Tensor) -> Tensor:
        if self.blend is None:
            return self.network()(x)
        blended = self.blend(x.to(self.blend.mix.low.device).double())
        return blended if self.neural is None else blended + (1 - self.blend.share) * self.neural(x)


class Surrogate(nn.Module):
    """Predicts a simulator's outputs, (rows, outputs), from its inputs, (rows, inputs).

    Both are in the simulator's own units. Get one from `fg.train` or `fg.load_surrogate`. If it was
    cross-fitted, it predicts with the mean of its folds.

    Attributes:
        inputs: The inputs, in the order of the columns, and their law.
        outputs: The outputs' names.
        info: How it was trained: the data, the split, the settings and the validation error.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.inputs: Inputs = from_stored(blueprint.law)
        self.outputs: tuple[str, ...] = tuple(blueprint.outputs)
        self.info: dict[str, Any] = {}
        self.seen: SeenRuns | None = None
        self.folds = nn.ModuleList(self._unfitted(fold) for fold in blueprint.folds)
        self.register_load_state_dict_pre_hook(_rename_weights_of_version_1)

    def _unfitted(self, fold: FoldBlueprint) -> FoldModel:
        blend = Blend.empty(label_counts(self.inputs), fold.members) if fold.members else None
        model = self.blueprint.model
        neural = ScaledNetwork(self.inputs, model, fold.scaling) if fold.scaling else None
        return FoldModel(blend, neural, Components() if fold.components else None)

    def forward(self, x: Tensor) -> Tensor:
        """Float64 outputs. Give float64 inputs if float32 would lose their differences."""
        if x.ndim != 2 or x.shape[1] != len(self.inputs):
            raise FloodgateError(
                f"The surrogate takes (rows, {len(self.inputs)}), but got {tuple(x.shape)}."
            )
        return torch.stack([fold(x) for fold in self.folds]).mean(0)

    def predict(self, x: Any) -> Array:
        """Like calling the module, but from and to NumPy. A frame is matched by name."""
        if hasattr(x, "columns"):
            x = frame_columns(x, self.inputs.names, "column")
        rows = torch.from_numpy(np.array(x, dtype=np.float64, ndmin=2))
        with torch.no_grad():
            return np.concatenate([self(piece).cpu().numpy() for piece in rows.split(8192)])

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Lightning checkpoint. An existing file is replaced only with `overwrite`."""
        require_new(path, overwrite)
        write_checkpoint(path, self.blueprint.model_dump(), self.state_dict(), self.info, self.seen)

    def extra_repr(self) -> str:
        return f"inputs: {listing(self.inputs.names)}; outputs: {listing(self.outputs)}"


def fold_models(surrogate: Surrogate) -> list[FoldModel]:
    return [fold for fold in surrogate.folds if isinstance(fold, FoldModel)]


def member_weights(surrogate: Surrogate) -> dict[str, float]:
    """Each kind of member's weight, on average over the folds and the outputs."""
    totals: dict[str, float] = {}
    for fold in fold_models(surrogate):
        for member, weights in fold.weights().items():
            totals[member] = totals.get(member, 0) + float(np.mean(weights)) / len(surrogate.folds)
    return totals


def _rename_weights_of_version_1(
    _: nn.Module, state: dict[str, Any], prefix: str, *__: Any
) -> None:
    """There the surrogate was its one network."""
    for key in [key for key in state if key.startswith(prefix)]:
        if not key.startswith(f"{prefix}folds."):
            state[f"{prefix}folds.0.neural.{key.removeprefix(prefix)}"] = state.pop(key)
