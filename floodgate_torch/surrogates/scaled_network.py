"""A network in the simulator's units: scaling, a learned warp of each input, and a learned bend."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.networks import build_network
from floodgate_torch.surrogates.output_transform import OutputTransform
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.surrogates.rank_one import NetworkEvaluator
from floodgate_torch.surrogates.scaling import Scaler, Scaling


class ScaledNetwork(Predictor):
    """Maps inputs, (rows, inputs), to float64 outputs, (rows, outputs)."""

    free: Tensor
    start: Tensor
    used_index: Tensor

    def __init__(self, inputs: Inputs, model: ModelSettings, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling
        counts = [len(law.labels) for law in inputs.marginals]
        self.used = scaling.used or list(range(len(counts)))
        self.register_buffer("used_index", torch.tensor(self.used), persistent=False)
        #: These two count among the used inputs.
        self.categories = {at: counts[j] for at, j in enumerate(self.used) if counts[j]}
        self.numeric = [at for at, j in enumerate(self.used) if not counts[j]]
        owners = self.numeric + [j for j, count in self.categories.items() for _ in range(count)]
        names = [inputs.names[self.used[at]] for at in owners]
        self.network = build_network(model, names, len(scaling.output_mean))
        # Simulators often change fastest near the end of an input's range. Letting each input
        # mix in logarithms of its distance to the ends halves the error on Hymod, and keeps one
        # feature per input. A stepper's encoder is linear by definition, so it has no warp.
        warped = model.architecture != "stepper"
        start = torch.tensor(scaling.start)
        self.register_buffer("start", start, persistent=False)
        free = torch.tensor([float(warped and not count) for count in counts])
        self.register_buffer("free", free, persistent=False)
        self.warp = nn.Parameter(torch.zeros(start.numel()))
        self.bend = OutputTransform(scaling.output_rate, scaling.output_reach)
        self._scalers: dict[torch.device, Scaler] = {}

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        return cls(inputs, model, Scaling.checked(settings, "scaling"))

    def settings(self) -> dict[str, Any]:
        return self.scaling.model_dump()

    def evaluator(self, columns: list[int], outputs: list[int]) -> NetworkEvaluator:
        return NetworkEvaluator(self, columns, outputs)

    @property
    def _columns(self) -> Tensor | slice:
        return self.used_index if self.scaling.used else slice(None)

    def scaler(self, device: torch.device) -> Scaler:
        if device not in self._scalers:
            with torch.inference_mode(False):
                self._scalers[device] = Scaler(self.scaling, device)
        return self._scalers[device]

    def warped(self, views: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """One number for each value, (columns, n), from its views, (views, columns, n)."""
        mix = torch.addcmul(self.start, self.warp.view_as(self.start), self.free)[:, columns, None]
        (first, *others), (share, *shares) = views.unbind(), mix.unbind()
        return (first * share).addcmul_(others[0], shares[0]).addcmul_(others[1], shares[1])

    def features(self, warped: Tensor) -> Tensor:
        """What the first layer takes, (n, features), from (n, used inputs): categories one-hot."""
        if not self.categories:
            return warped
        hot = [
            (warped[:, column, None] == torch.arange(count, device=warped.device)).to(warped.dtype)
            for column, count in self.categories.items()
        ]
        return torch.cat([warped[:, self.numeric], *hot], dim=1)

    def standardised(self, views: Tensor) -> Tensor:
        """Standardised outputs, (n, outputs), from views, (views, used inputs, n)."""
        return self.bend(self.network(self.features(self.warped(views, self._columns).T)))

    def forward(self, x: Tensor) -> Tensor:
        home = float64_device(self.warp.device)
        used = self.used_index.to(home) if self.scaling.used else slice(None)
        views = self.scaler(home).views(x.to(home).double().T[used], used)
        return self.scaler(home).unscale_outputs(self.standardised(views.to(self.warp)).to(home))
