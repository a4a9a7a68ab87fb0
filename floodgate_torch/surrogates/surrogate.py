"""Our own surrogate: scaling, a learned warp of each input, a network and a learned bend."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import PathLike, require_new
from floodgate_torch.inputs.joint import Inputs, from_stored
from floodgate_torch.names import frame_columns
from floodgate_torch.seeds import Array
from floodgate_torch.settings import Settings
from floodgate_torch.surrogates.bend import Bend
from floodgate_torch.surrogates.checkpoint import write_checkpoint
from floodgate_torch.surrogates.devices import float64_home
from floodgate_torch.surrogates.networks import ModelSettings, build_network
from floodgate_torch.surrogates.scaling import Scaler, Scaling
from floodgate_torch.surrogates.seen import SeenRuns


class Blueprint(Settings):
    """All that is needed to rebuild a surrogate but its weights."""

    law: dict[str, Any]
    outputs: list[str]
    model: ModelSettings
    scaling: Scaling


class Surrogate(nn.Module):
    """Predicts a simulator's outputs, (rows, outputs), from its inputs, (rows, inputs).

    Both are in the simulator's own units. Get one from `fg.train` or `fg.load_surrogate`.

    Attributes:
        inputs: The inputs, in the order of the columns, and their law.
        outputs: The outputs' names.
        info: How it was trained: the data, the split, the settings and the validation error.
    """

    free: Tensor
    start: Tensor

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.inputs: Inputs = from_stored(blueprint.law)
        self.outputs: tuple[str, ...] = tuple(blueprint.outputs)
        self.info: dict[str, Any] = {}
        self.seen: SeenRuns | None = None
        counts = [len(law.labels) for law in self.inputs.marginals]
        self.categories = {column: count for column, count in enumerate(counts) if count}
        self.numeric = [column for column, count in enumerate(counts) if not count]
        owners = self.numeric + [j for j, count in self.categories.items() for _ in range(count)]
        names = [self.inputs.names[column] for column in owners]
        self.network = build_network(blueprint.model, names, len(self.outputs))
        # Simulators often change fastest near the end of an input's range. Letting each input
        # mix in logarithms of its distance to the ends halves the error on Hymod, and keeps one
        # feature per input. A stepper's encoder is linear by definition, so it has no warp.
        warped = blueprint.model.architecture != "stepper"
        start = torch.tensor(blueprint.scaling.start)
        self.register_buffer("start", start, persistent=False)
        free = torch.tensor([float(warped and not count) for count in counts])
        self.register_buffer("free", free, persistent=False)
        self.warp = nn.Parameter(torch.zeros(start.numel()))
        self.bend = Bend(blueprint.scaling.output_rate, blueprint.scaling.output_reach)
        self._scalers: dict[torch.device, Scaler] = {}

    def scaler(self, device: torch.device) -> Scaler:
        if device not in self._scalers:
            with torch.inference_mode(False):
                self._scalers[device] = Scaler(self.blueprint.scaling, device)
        return self._scalers[device]

    def warped(self, views: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """One number for each value, (columns, n), from its views, (views, columns, n)."""
        mix = (self.start + self.warp.view_as(self.start) * self.free)[:, columns, None]
        return (views[0] * mix[0]).addcmul_(views[1], mix[1]).addcmul_(views[2], mix[2])

    def features(self, warped: Tensor) -> Tensor:
        """What the first layer takes, (n, features), from (n, inputs): categories one-hot."""
        if not self.categories:
            return warped
        hot = [
            (warped[:, column, None] == torch.arange(count, device=warped.device)).to(warped.dtype)
            for column, count in self.categories.items()
        ]
        return torch.cat([warped[:, self.numeric], *hot], dim=1)

    def standardised(self, views: Tensor) -> Tensor:
        """Standardised outputs, (n, outputs), from views, (views, inputs, n)."""
        return self.bend(self.network(self.features(self.warped(views).T)))

    def forward(self, x: Tensor) -> Tensor:
        """Float64 outputs. Give float64 inputs if float32 would lose their differences."""
        if x.ndim != 2 or x.shape[1] != len(self.inputs):
            raise FloodgateError(
                f"The surrogate takes (rows, {len(self.inputs)}), but got {tuple(x.shape)}."
            )
        home = float64_home(self.warp.device)
        views = self.scaler(home).views(x.to(home).double().T)
        return self.scaler(home).unscale_outputs(self.standardised(views.to(self.warp)).to(home))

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
