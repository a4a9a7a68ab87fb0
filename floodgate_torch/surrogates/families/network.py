"""The families `mlp`, `resmlp` and `stepper`: a network that works in the simulator's units.

Around the layers stand a fixed scaling, a learned warp of each input, and a learned bend of each
skewed output. The scaling stays in float64 and is applied before anything is cast, so that 1e9 +- 1
or 1e-12 survives a float32 network.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.joint import Inputs, label_counts
from floodgate_torch.inputs.redraws import Redrawn, RedrawTarget
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.devices import CPU, float64_device
from floodgate_torch.surrogates.evaluators import (
    Evaluation,
    Evaluator,
    even_slices,
    piece_size,
    with_redraws,
)
from floodgate_torch.surrogates.family import (
    Predictor,
    TrainingRuns,
    column_means,
    predictions,
    spread,
)
from floodgate_torch.surrogates.input_screening import MANY_INPUTS, inputs_that_matter
from floodgate_torch.surrogates.layers import build_network, fastest_layer

#: Each input has three views: itself, and two signed logarithms that magnify its ends.
_VIEWS = 3
#: Below this skewness an output is left straight, which is also quicker to analyse.
_SKEWED = 1.0


class NetworkTrainer(Protocol):
    """What `training/` hands a network's fit. It holds the runs, in constant memory."""

    def sample(self, windows: int = 1) -> tuple[Array, Array]:
        """Give x and y of as many training runs as fit in so many windows of memory."""

    def train(self, network: "ScaledNetwork") -> None:
        """Train a network, and leave it on the CPU with the weights that validated best."""


class Scaling(Settings):
    """The constants of a network. They are no buffers, which `.float()` would round.

    Attributes:
        origin, unit, mean, sd: (views, inputs). A view is t = (x - origin) / unit, taken through
            sign(t) log(1 + |t|) for the last two, and then standardised by `mean` and `sd`.
        start: The mix of views that training begins with, (views, inputs).
        output_mean, output_sd: They standardise the outputs, (outputs,).
        output_rate, output_reach: Those of the `OutputBend`, (outputs,).
        used: The inputs that the network takes, if it does not take all.
    """

    origin: list[list[float]] = Field(min_length=_VIEWS, max_length=_VIEWS)
    unit: list[list[float]]
    mean: list[list[float]]
    sd: list[list[float]]
    start: list[list[float]]
    output_mean: list[float]
    output_sd: list[float]
    output_rate: list[float]
    output_reach: list[float]
    used: list[int] | None = Field(default=None, min_length=1)


def _input_constants(inputs: Inputs, x: Array, warped: bool) -> dict[str, Array]:
    """Choose the inputs' entries of a `Scaling` from some training runs."""
    percents = (0, 1, 4, 25, 50, 75, 96, 99)
    q = dict(zip(percents, np.percentile(x, percents, axis=0), strict=True))
    low, high = np.array([marginal.support for marginal in inputs.marginals]).T
    # Positive values that span decades are bounded by 0, though their distribution may not say so.
    low = np.where(np.isinf(low) & (q[0] > 0) & (q[96] > 100 * q[4]), 0.0, low)
    deviation = spread(x)
    half_iqr = (q[75] - q[25]) / 2
    # At a bound the logarithm starts there. With no bound, it tames the tails about the median.
    origin = np.stack([q[50], *(np.where(np.isfinite(end), end, q[50]) for end in (low, high))])
    lower_unit = np.where(np.isfinite(low), (q[4] - low) / 2, half_iqr)
    upper_unit = np.where(np.isfinite(high), (high - q[96]) / 2, 4 * half_iqr)
    unit = np.stack([deviation, lower_unit, upper_unit])
    unit = np.where(unit > 0, np.maximum(unit, 1e-30 * deviation), deviation)
    views = (x - origin[:, None]) / unit[:, None]
    views[1:] = np.sign(views[1:]) * np.log1p(np.abs(views[1:]))
    mean = views.mean(axis=1)
    sd = np.stack([spread(view) for view in views])
    # An input whose values crowd at one end starts from the view that magnifies that end.
    width = np.where(q[99] > q[1], q[99] - q[1], np.inf)
    middle = (q[50] - q[1]) / width
    first_view = np.select([middle > 0.88, (middle < 0.12) | (half_iqr < 0.07 * width)], [2, 1], 0)
    # The number of a label passes through unchanged.
    labelled = np.array(label_counts(inputs)) > 0
    origin[0, labelled] = mean[0, labelled] = first_view[labelled] = 0
    unit[0, labelled] = sd[0, labelled] = 1
    start = np.eye(_VIEWS)[:, first_view * warped]
    return {"origin": origin, "unit": unit, "mean": mean, "sd": sd, "start": start}


def _output_constants(y: Array, bent: bool) -> dict[str, Array]:
    """Choose the outputs' entries of a `Scaling` from some training runs."""
    mean = column_means(y)
    deviation = spread(y)
    z = (y - mean) / deviation
    skew = np.mean(z**3, axis=0)
    long_side = np.sign(skew) * (np.abs(skew) > _SKEWED) * bent
    return {
        "output_mean": mean,
        "output_sd": deviation,
        # The curve flattens out a little beyond the short tail.
        "output_rate": long_side / np.maximum(1.25 * (-long_side * z).max(axis=0), 0.5),
        "output_reach": 2 * (long_side * z).max(axis=0),
    }


class Scaler:
    """Applies a `Scaling` on one device."""

    def __init__(self, scaling: Scaling, device: torch.device) -> None:
        def constant(values: object) -> Tensor:
            return torch.tensor(values, dtype=torch.float64, device=device)

        self.origin = constant(scaling.origin)
        self.inverse_unit = 1 / constant(scaling.unit)
        self.gain = (1 / constant(scaling.sd)).float()
        self.offset = (-constant(scaling.mean) / constant(scaling.sd)).float()
        self.output_mean = constant(scaling.output_mean)
        self.output_sd = constant(scaling.output_sd)

    def views(self, x: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """Map float64 values of some inputs, (columns, n), to float32, (views, columns, n)."""
        views = torch.empty((_VIEWS, *x.shape), dtype=torch.float32, device=x.device)
        for view in range(_VIEWS):
            shifted = x - self.origin[view, columns, None]
            views[view] = shifted.mul_(self.inverse_unit[view, columns, None])
        views.clamp_(-1e37, 1e37)
        # log(1 + t) is several times faster than log1p, and as good for a feature.
        views[1:] = views[1:].abs().add(1).log().copysign(views[1:])
        return torch.addcmul(self.offset[:, columns, None], views, self.gain[:, columns, None])

    def smooth_views(self, x: Tensor, columns: Tensor | slice) -> Tensor:
        """Give the `views` in float64. This is slower, but can be differentiated and exported."""
        views = (x - self.origin[:, columns, None]) * self.inverse_unit[:, columns, None]
        views = views.clamp(-1e37, 1e37)
        # `abs` and `sign` would give a slope of 0 at an input's bound, and at its median run.
        side = 1 - 2 * (views[1:] < 0).to(views.dtype)
        views = torch.cat([views[:1], side * (1 + side * views[1:]).log()])
        return self.offset[:, columns, None] + views * self.gain[:, columns, None]

    def scale_outputs(self, y: Tensor) -> Tensor:
        return ((y - self.output_mean) / self.output_sd).float()

    def unscale_outputs(self, scaled: Tensor) -> Tensor:
        return torch.addcmul(self.output_mean, scaled.double(), self.output_sd)


class OutputBend(nn.Module):
    """Lets a network work on something like the logarithm of a skewed output.

    It maps z, (..., outputs), to a mix of z and (exp(rate z) - 1) / rate. The rate and the mix are
    learned. The loss stays the squared error of the output itself.

    Args:
        rates: Where each rate starts. Its sign is the side of the long tail; 0 means no bend.
        reach: The standardised size past which growth is only linear, so that the surrogate
            cannot explode where it has seen no run.
    """

    bent: Tensor
    first_rate: Tensor
    reach: Tensor

    def __init__(self, rates: list[float], reach: list[float]) -> None:
        super().__init__()
        self.active = any(rates)
        buffers = {
            "bent": [rate != 0 for rate in rates],
            "first_rate": [rate or 1.0 for rate in rates],
            "reach": reach,
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.steepness = nn.Parameter(torch.zeros(len(rates)), requires_grad=self.active)
        self.share = nn.Parameter(torch.full((len(rates),), 2.0), requires_grad=self.active)

    def forward(self, z: Tensor) -> Tensor:
        if not self.active:
            return z
        rate = self.first_rate * self.steepness.to(z.dtype).exp()
        exponent = z * rate
        capped = torch.minimum(exponent, torch.log1p(rate.abs() * self.reach))
        curved = (capped.exp() * (exponent - capped + 1) - 1) / rate
        return torch.lerp(z, curved, self.share.to(z.dtype).sigmoid() * self.bent)


def _is_warped(model: ModelSettings) -> bool:
    """Tell whether inputs and outputs are transformed. A stepper's encoder and decoder are linear.

    Simulators often change fastest near the end of an input's range. Letting each input mix in
    logarithms of its distance to the ends halves the error on Hymod, with one feature per input.
    """
    return model.architecture != "stepper"


class ScaledNetwork(Predictor):
    """A network with its scaling, its warps and its bends.

    Attributes:
        used: The inputs that it takes.
        numeric, categories: The places among those of the numbers, and of each categorical input
            with its count of labels.
        start, warp: An input's mix of views is their sum, where `warp` is learned and flattened.
        learns_warp: 1 for each input whose mix is learned, and otherwise 0.
        screens_inputs: Whether it may leave out some of very many inputs.
    """

    member_name = "network"
    fitted_once = True
    screens_inputs: ClassVar[bool] = True

    used_index: Tensor
    start: Tensor
    learns_warp: Tensor

    def __init__(self, inputs: Inputs, model: ModelSettings, scaling: Scaling) -> None:
        super().__init__()
        counts = label_counts(inputs)
        self.scaling = scaling
        self.used = scaling.used or list(range(len(inputs)))
        self.numeric = [place for place, column in enumerate(self.used) if not counts[column]]
        self.categories = {
            place: counts[column] for place, column in enumerate(self.used) if counts[column]
        }
        one_hot = [place for place, count in self.categories.items() for _ in range(count)]
        owners = [inputs.names[self.used[place]] for place in self.numeric + one_hot]
        self.network = self.layers(model, owners, len(scaling.output_mean))
        buffers = {
            "used_index": self.used,
            "start": scaling.start,
            "learns_warp": [float(_is_warped(model) and not count) for count in counts],
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.warp = nn.Parameter(torch.zeros(self.start.numel()))
        self.bend = OutputBend(scaling.output_rate, scaling.output_reach)
        self._scalers: dict[torch.device, Scaler] = {}
        self.scaler(CPU)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A scaler that was first made within `torch.func` would be of no use outside that call.
        super()._apply(fn, recurse)
        self.scaler(float64_device(self.warp.device))
        return self

    def layers(self, model: ModelSettings, owners: Sequence[str], outputs: int) -> Any:
        """Build what stands within the scaling, given the input that each feature belongs to."""
        return build_network(model, owners, outputs)

    @classmethod
    def fit(cls, runs: TrainingRuns) -> Self:
        with runs.context.network_trainer(runs) as trainer, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(runs.seed, "weights"))
            if runs.start is None:
                network = cls.untrained(runs, trainer)
            else:
                earlier = runs.start.stack.members[cls.member_name]
                network = cls.unfitted(runs.inputs, runs.recipe.model, earlier.settings())
                network.use_factory(runs.recipe.factory)
                network.load_state_dict(earlier.state_dict())
            trainer.train(network)
        return network.eval()

    @classmethod
    def untrained(cls, runs: TrainingRuns, trainer: NetworkTrainer) -> Self:
        """Build a network that is scaled to the runs, with its first weights."""
        return cls.unfitted(runs.inputs, runs.recipe.model, cls.scaling_for(runs, trainer))

    @classmethod
    def scaling_for(cls, runs: TrainingRuns, trainer: NetworkTrainer) -> dict[str, Any]:
        """Choose the entries of a `Scaling` from the training runs."""
        inputs = runs.inputs
        warped = _is_warped(runs.recipe.model)
        x, y = trainer.sample()
        constants = _input_constants(inputs, x, warped) | _output_constants(y, warped)
        scaling = {name: values.tolist() for name, values in constants.items()}
        if warped and cls.screens_inputs and len(inputs) > MANY_INPUTS:
            x, y = trainer.sample(windows=2)
            scaling["used"] = inputs_that_matter(x, y, label_counts(inputs))
        return scaling

    def left_out_errors(self, runs: TrainingRuns) -> Array:
        """Give the errors on the runs that validated, as a network is too costly to fit again."""
        x, y = runs.stacked_arrays
        return np.where(runs.validates[: len(y), None], predictions(self, x) - y, np.nan)

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        return cls(inputs, model, Scaling.checked(settings, "scaling"))

    def settings(self) -> dict[str, Any]:
        return self.scaling.model_dump()

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        return NetworkEvaluator(self, columns, outputs)

    def scaler(self, device: torch.device) -> Scaler:
        if device not in self._scalers:
            with torch.inference_mode(False):
                self._scalers[device] = Scaler(self.scaling, device)
        return self._scalers[device]

    def warped(self, views: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """Mix the views of some inputs, (views, columns, n), into one number each, (columns, n)."""
        mix = torch.addcmul(self.start, self.warp.view_as(self.start), self.learns_warp)
        plain, lower, upper = views.unbind()
        shares = mix[:, columns, None].unbind()
        return (plain * shares[0]).addcmul(lower, shares[1]).addcmul(upper, shares[2])

    def warp_values(self, values: Tensor, inputs: Tensor) -> Tensor:
        """Scale and warp float64 values of some inputs, (inputs, ...), on the network's device."""
        views = self.scaler(values.device).views(values.flatten(1), inputs).to(self.warp)
        return self.warped(views, inputs.to(self.warp.device)).view(values.shape)

    def features(self, warped: Tensor) -> Tensor:
        """Map (n, used inputs) to what the first layer takes, in which categories are one-hot."""
        if not self.categories:
            return warped
        one_hot = [
            (warped[:, place, None] == torch.arange(count, device=warped.device)).to(warped.dtype)
            for place, count in self.categories.items()
        ]
        return torch.cat([warped[:, self.numeric], *one_hot], dim=1)

    def standardised(self, views: Tensor) -> Tensor:
        """Map views, (views, used inputs, n), to standardised outputs, (n, outputs)."""
        used = self.used_index if self.scaling.used else slice(None)
        return self.bend(self.network(self.features(self.warped(views, used).T)))

    def forward(self, x: Tensor) -> Tensor:
        home = float64_device(self.warp.device)
        scaler = self.scaler(home)
        used = self.used_index.to(home) if self.scaling.used else slice(None)
        views = scaler.smooth_views(x.to(home).double().T[used], used)
        if home != self.warp.device:
            views = views.to(self.warp)
        return scaler.unscale_outputs(self.standardised(views).to(home))


class NetworkEvaluator:
    """Reuses the first layer's product, which redrawing one numeric input changes by rank one.

    Args:
        model: It is on its device, and in evaluation mode.
        columns: The runs' column of each of the model's inputs.
        outputs: Which of the model's outputs to give.

    Attributes:
        model_inputs: The model's input for each of the runs' columns.
        used, numeric: The runs' columns that the network takes, and the numeric ones among them.
        input_weights: The first layer's weights for each numeric column, (columns, width).
    """

    def __init__(self, model: ScaledNetwork, columns: list[int], outputs: list[int]) -> None:
        self.model = model
        self.device = model.warp.device
        self.home = float64_device(self.device)
        self.scaler = model.scaler(self.home)
        self.model_inputs = torch.tensor(np.argsort(columns), device=self.home)
        used = [columns[column] for column in model.used]
        self.used = set(used)
        self.used_index = torch.tensor(used, device=self.device)
        self.numeric = {used[place] for place in model.numeric}
        self.outputs = torch.tensor(outputs, device=self.device)
        self.mean = self.scaler.output_mean[outputs]
        self.sd = self.scaler.output_sd[outputs]
        self.weight, self.bias = map(Tensor.detach, model.network.first_layer())
        self.input_weights = self.weight.new_zeros(len(columns), len(self.weight))
        self.input_weights[self.used_index[model.numeric]] = self.weight.T[: len(self.numeric)]
        width = max(layer.out_features for layer in model.network.linear_layers()[:-1])
        self.piece = piece_size(self.device, width)
        self.apply_layer = fastest_layer(self.weight, width, self.piece)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        warped = self._warped(x.T, slice(None))
        by_row = warped.T.contiguous()
        product = self._first_layer(by_row)
        # These are the standardised means for each target, and last the values at the runs.
        means = warped.new_empty(targets + 1, len(x), len(self.outputs))
        for rows in even_slices(len(x), self.piece):
            means[-1, rows] = self._mean_outputs(product[None, None, rows].clone())[0]
        for redrawn in redraws:
            values = self._warped(redrawn.values, redrawn.columns)
            steps = values - warped[redrawn.columns.to(self.device), None]
            k = values.shape[1]
            stretches, others, unused = self._sorted_targets(redrawn.targets)
            for target in unused:
                means[target.position] = means[-1]
            for rows in even_slices(len(x), self.piece // k):
                for stretch in stretches:
                    self._update(stretch, product[rows], steps[:, :, rows, None], means[:, rows])
                for target in others:
                    hidden = self._first_layer(
                        with_redraws(by_row[rows], values[..., rows], target)
                    )
                    hidden = hidden.unflatten(0, (1, k, -1))
                    means[target.position, rows] = self._mean_outputs(hidden)[0]
        unscaled = torch.addcmul(self.mean, means.to(self.home).double(), self.sd).permute(2, 0, 1)
        return unscaled[:, -1], unscaled[:, :-1]

    def _warped(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        """Warp the values of some of the runs' columns, (columns, ...)."""
        return self.model.warp_values(values, self.model_inputs[columns])

    def _first_layer(self, warped: Tensor) -> Tensor:
        features = self.model.features(warped.index_select(1, self.used_index))
        return torch.addmm(self.bias, features, self.weight.T)

    def _mean_outputs(self, hidden: Tensor) -> Tensor:
        """Map (targets, K, rows, width) to the mean over K, (targets, rows, outputs)."""
        network = self.model.network
        bend = self.model.bend
        hidden = network.middle(hidden.flatten(0, 2), self.apply_layer).unflatten(
            0, hidden.shape[:3]
        )
        # A linear head commutes with the mean, which pays if it has more than a few outputs.
        if network.last.out_features > 4 and not bend.active:
            return network.head(hidden.mean(1)).index_select(2, self.outputs)
        return bend(network.head(hidden)).mean(1).index_select(2, self.outputs)

    def _sorted_targets(
        self, targets: Sequence[RedrawTarget]
    ) -> tuple[list[list[RedrawTarget]], list[RedrawTarget], list[RedrawTarget]]:
        """Sort targets into single numeric inputs, others, and those that the network does not use.

        The first come in stretches whose positions, columns and slots are all consecutive.
        """
        stretches: list[list[RedrawTarget]] = []
        others = []
        unused = []
        expected = None
        for target in targets:
            if self.used.isdisjoint(target.columns):
                unused.append(target)
            elif len(target.columns) > 1 or target.columns[0] not in self.numeric:
                others.append(target)
            else:
                places = [target.position, *target.columns, *target.slots]
                if places != expected:
                    stretches.append([])
                stretches[-1].append(target)
                expected = [place + 1 for place in places]
        return stretches, others, unused

    def _update(
        self, stretch: list[RedrawTarget], product: Tensor, steps: Tensor, means: Tensor
    ) -> None:
        """Fill in a stretch's `means`, from the steps of the inputs, (slots, K, rows, 1)."""
        # With few rows, several targets fill a piece together.
        together = max(1, self.piece // (steps.shape[1] * len(product)))
        for start in range(0, len(stretch), together):
            first = stretch[start]
            count = min(together, len(stretch) - start)
            weights = self.input_weights.narrow(0, first.columns[0], count)[:, None, None]
            hidden = torch.addcmul(product, steps.narrow(0, first.slots[0], count), weights)
            means[first.position : first.position + count] = self._mean_outputs(hidden)
