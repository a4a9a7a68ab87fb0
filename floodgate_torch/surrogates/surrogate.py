"""Our own surrogate: one stack for each fold, or a single one if runs were held out."""

import warnings
from typing import Any

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import ExtrapolationWarning, FloodgateError, quote_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.settings import Settings
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import require_new
from floodgate_torch.inputs.categories import encode_labels
from floodgate_torch.inputs.joint import Inputs, inputs_from_stored
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.checkpoint import (
    FitRecord,
    migrate_weights,
    seal_of,
    write_checkpoint,
)
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.stack import Stack, StackBlueprint


class Blueprint(Settings):
    """All that is needed to rebuild a surrogate but its weights."""

    law: dict[str, Any]
    outputs: list[str]
    model: ModelSettings
    folds: list[StackBlueprint] = Field(min_length=1, max_length=limits.FOLDS)

    @model_validator(mode="before")
    @classmethod
    def _from_version_1(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "scaling" not in values:
            return values
        rest = {key: value for key, value in values.items() if key != "scaling"}
        return rest | {"folds": [{"scaling": values["scaling"]}]}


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
        self.inputs: Inputs = inputs_from_stored(blueprint.law)
        self.outputs: tuple[str, ...] = tuple(blueprint.outputs)
        self.record = FitRecord()
        stacks = (Stack.unfitted(fold, self.inputs, blueprint.model) for fold in blueprint.folds)
        self.folds: Any = nn.ModuleList(stacks)
        self.register_load_state_dict_pre_hook(migrate_weights)

    @property
    def info(self) -> dict[str, Any]:
        return self.record.info

    @info.setter
    def info(self, info: dict[str, Any]) -> None:
        self.record.info = info

    @property
    def seen(self) -> SeenRuns | None:
        return self.record.seen

    def forward(self, x: Tensor) -> Tensor:
        """Float64 outputs. Give float64 inputs if float32 would lose their differences."""
        if x.ndim != 2 or x.shape[1] != len(self.inputs):
            raise FloodgateError(
                f"The surrogate takes (rows, {len(self.inputs)}), but got {tuple(x.shape)}."
            )
        return torch.stack([fold(x) for fold in self.folds]).mean(0)

    def predict(self, x: Any) -> Array:
        """Like calling the module, but from and to NumPy.

        A frame is matched by name, and a category may be given by its label. Rows beyond the range
        of the training runs raise an `ExtrapolationWarning`.
        """
        rows = np.array(encode_labels(x, self.inputs, "column"), dtype=np.float64, ndmin=2)
        with torch.no_grad():
            predicted = [self(piece).cpu().numpy() for piece in torch.from_numpy(rows).split(8192)]
        for each in self.seen.extrapolation(self.inputs, rows) if self.seen else ():
            warnings.warn(each.message, ExtrapolationWarning, stacklevel=2)
        return np.concatenate(predicted)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Lightning checkpoint. An existing file is replaced only with `overwrite`."""
        require_new(path, overwrite)
        write_checkpoint(path, self.blueprint.model_dump(), self.state_dict(), self.record)

    def extra_repr(self) -> str:
        return f"inputs: {quote_names(self.inputs.names)}; outputs: {quote_names(self.outputs)}"


def is_retrained(surrogate: Surrogate) -> bool:
    """Tell whether the weights are no longer those that the record of seen runs describes."""
    return seal_of(surrogate.state_dict()) != surrogate.record.seal


def member_weights(surrogate: Surrogate) -> dict[str, float]:
    """Each kind of member's weight, on average over the folds and the outputs."""
    folds = [stack.weights() for stack in surrogate.folds]
    members = dict.fromkeys(member for own in folds for member in own)
    return {member: sum(own.get(member, 0) for own in folds) / len(folds) for member in members}
