"""The family `module`: a user's torch module, within the scaling of our networks.

A checkpoint holds the module's weights and none of its code, so the user's factory builds it again.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from floodgate_torch.basics.seeds import derive_seed
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.options.fitting import Factory, ModelSettings
from floodgate_torch.surrogates.devices import first_line, float64_device
from floodgate_torch.surrogates.evaluators import (
    Evaluation,
    Evaluator,
    GeneralEvaluator,
    piece_size,
)
from floodgate_torch.surrogates.families.network import NetworkTrainer, ScaledNetwork
from floodgate_torch.surrogates.family import TrainingRuns
from floodgate_torch.surrogates.user_models import evaluating, held_surrogates

#: A module is known by its values on so many made-up rows, for at most so many outputs.
_TRIAL_ROWS = 8
_TRIAL_OUTPUTS = 16
#: Standardised values of one function differ by less than this between devices and precisions.
_TOLERANCE = 1e-3


class FactoryModule(nn.Module):
    """Holds the module that a factory built, and calls it in the precision of its weights.

    Attributes:
        module: It is None until `build` is called.
        seed: That of torch while the factory runs, so that it draws the same tensors each time.
        stored_trial: What `trial` gave with the weights that are about to be loaded.
    """

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.features = features
        self.outputs = outputs
        self.module: Any = None
        self.seed = 0
        self.stored_trial: list[list[float]] | None = None
        self._frozen: list[str] = []
        self._in_eval_mode: list[str] = []
        self.register_load_state_dict_post_hook(_require_stored_trial)

    def build(self, factory: Factory) -> None:
        """Call the factory, and try its module."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            try:
                module = factory(self.features, self.outputs)
            except Exception as error:
                raise self._refusal(f"raised {first_line(error)}") from error
            if not isinstance(module, nn.Module):
                raise self._refusal(f"gave a {type(module).__name__}, and no torch module")
            # In half precision, a redraw's effect would drown in rounding.
            self.module = module.to("cpu", torch.promote_types(_dtype_of(module), torch.float32))
            # This also gives lazy layers their weights.
            self.trial()
        weights = module.named_parameters()
        self._frozen = [name for name, weight in weights if not weight.requires_grad]
        self._in_eval_mode = [name for name, part in module.named_modules() if not part.training]

    def copy(self, features: int, outputs: int) -> nn.Module:
        """Serve as the factory of copies, which are frozen just where the user's module was."""
        module: nn.Module = copy.deepcopy(self.module)
        for name, weight in module.named_parameters():
            weight.requires_grad_(name not in self._frozen)
        for name, part in module.named_modules():
            part.training = name not in self._in_eval_mode
        return module

    def forward(self, features: Tensor) -> Tensor:
        values = self.module(features.to(_dtype_of(self.module)).contiguous())
        return values.reshape(-1, self.outputs).to(features.dtype)

    def trial(self) -> Tensor:
        """Give the module's values on fixed rows, in evaluation mode, and check their shape."""
        device = next(self.module.parameters(), torch.empty(0)).device
        rows = torch.arange(_TRIAL_ROWS * self.features).square().sin().view(_TRIAL_ROWS, -1)
        try:
            with evaluating(self.module, device):
                values = self.module(rows.to(device, _dtype_of(self.module)))
        except Exception as error:
            fault = f"gave a module that fails on a tensor {tuple(rows.shape)}: {first_line(error)}"
            raise self._refusal(fault) from error
        expected = (_TRIAL_ROWS, self.outputs)
        returned = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        if returned not in (expected, (_TRIAL_ROWS,) if self.outputs == 1 else expected):
            raise self._refusal(
                f"gave a module that maps {tuple(rows.shape)} to {returned}, and not to {expected}"
            )
        return values.reshape(expected)[:, :_TRIAL_OUTPUTS].cpu().double()

    def require_trainable(self, factory: Factory) -> None:
        """Refuse now a module that would leak between folds, or could not be loaded again."""
        twin = FactoryModule(self.features, self.outputs)
        twin.seed = self.seed
        twin.build(factory)
        if not _trainable_addresses(self):
            raise self._refusal("gave a module that has no weights to train")
        if _trainable_addresses(self) & _trainable_addresses(twin):
            raise Code.SHARED_WEIGHTS.refusal()
        if held_surrogates(self):
            raise Code.HOLDS_SURROGATE.refusal()
        state = self.state_dict()
        if not all(isinstance(entry, Tensor) for entry in state.values()):
            raise self._refusal("gave a module whose state_dict holds more than tensors")
        twin.load_state_dict(state)
        with torch.random.fork_rng(devices=[]):
            if not _agree(self.trial(), twin.trial()):
                raise Code.RANDOM_MODULE.refusal()

    def _refusal(self, fault: str) -> Exception:
        return Code.BAD_FACTORY.refusal(inputs=self.features, outputs=self.outputs, fault=fault)

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        # Without a module the stored weights are passed over, and the rest of the file can be read.
        if self.module is None:
            return
        stored = {key.removeprefix(prefix): tuple(tensor.shape) for key, tensor in state.items()}
        built = {key: tuple(tensor.shape) for key, tensor in self.state_dict().items()}
        for key in built | stored:
            if stored.get(key) != built.get(key):
                raise Code.WRONG_FACTORY.refusal(
                    difference=f'"{key.removeprefix("module.")}" is {built.get(key, "missing")} in '
                    f"its module, and {stored.get(key, 'missing')} in the fit"
                )


def _require_stored_trial(holder: FactoryModule, _: Any) -> None:
    """Notice a module that takes the stored weights but computes another function."""
    if holder.module is None or holder.stored_trial is None:
        return
    stored = torch.tensor(holder.stored_trial, dtype=torch.float64)
    holder.stored_trial = None
    if not _agree(holder.trial(), stored):
        raise Code.WRONG_FACTORY.refusal(
            difference="the weights fit its module, which then gives other values than the fit did"
        )


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, _TOLERANCE, _TOLERANCE, equal_nan=True)


def _dtype_of(module: nn.Module) -> torch.dtype:
    dtypes = (weight.dtype for weight in module.parameters() if weight.is_floating_point())
    return next(dtypes, torch.float32)


def _trainable_addresses(module: nn.Module) -> set[int]:
    trainable = (weight for weight in module.parameters() if weight.requires_grad)
    return {weight.data_ptr() for weight in trainable if weight.numel()}


class UserNetwork(ScaledNetwork):
    """A `ScaledNetwork` whose layers are the user's. It takes every input, however many."""

    member_name = "module"
    thread_safe = False
    screens_inputs = False

    def layers(self, model: ModelSettings, owners: Sequence[str], outputs: int) -> FactoryModule:
        return FactoryModule(len(owners), outputs)

    @classmethod
    def untrained(cls, runs: TrainingRuns, trainer: NetworkTrainer) -> Self:
        scaling = cls.scaling_for(runs, trainer)
        seed = derive_seed(runs.seed, "weights")
        network = cls.unfitted(runs.inputs, runs.recipe.model, scaling | {"seed": seed})
        network.use_factory(runs.recipe.factory)
        network.network.require_trainable(runs.recipe.factory)
        return network

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        scaling = dict(settings)
        seed = scaling.pop("seed")
        trial = scaling.pop("trial", None)
        network = super().unfitted(inputs, model, scaling)
        network.network.seed = seed
        network.network.stored_trial = trial
        return network

    def settings(self) -> dict[str, Any]:
        holder = self.network
        return super().settings() | {"seed": holder.seed, "trial": holder.trial().tolist()}

    def use_factory(self, factory: Factory | None) -> None:
        if factory is not None:
            self.network.build(factory)

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        return _ModuleEvaluator(self, columns, outputs)


class _ModuleEvaluator:
    """Scales each value once, and then calls the module on whole rows of scaled values."""

    def __init__(self, model: UserNetwork, columns: list[int], outputs: list[int]) -> None:
        self.model = model
        self.device = model.warp.device
        self.home = float64_device(self.device)
        self.scaler = model.scaler(self.home)
        self.columns = torch.tensor(columns, device=self.device)
        self.model_inputs = self.columns.argsort().to(self.home)
        self.outputs = torch.tensor(outputs, device=self.home)
        widths = [len(weight) for weight in model.network.parameters() if weight.ndim]
        piece = piece_size(self.device, max(64, len(columns), *widths))
        self.on_rows = GeneralEvaluator(self._outputs_at, model.warp.dtype, piece)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        warped_redraws = (
            replace(redrawn, values=self._warped(redrawn.values, redrawn.columns))
            for redrawn in redraws
        )
        return self.on_rows(self._warped(x.T, slice(None)).T, warped_redraws, targets)

    def _warped(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        return self.model.warp_values(values, self.model_inputs[columns]).to(self.home)

    def _outputs_at(self, warped: Tensor) -> Tensor:
        model = self.model
        features = model.features(warped.to(self.device).index_select(1, self.columns))
        standardised = model.bend(model.network(features)).to(self.home)
        return self.scaler.unscale_outputs(standardised).index_select(1, self.outputs)
