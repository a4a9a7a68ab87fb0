"""Our surrogate, with one stack for each fold or a single one if runs were held out."""

import copy
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
import torch
from pydantic import ConfigDict, Field
from torch import Tensor, nn

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import ExtrapolationWarning, FloodgateError, quote_names
from floodgate_torch.basics.platforms import relative_path
from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.settings import Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.reading import PathLike, existing, require_version
from floodgate_torch.files.writing import require_new
from floodgate_torch.inputs.joint import Inputs, encode_labels, inputs_from_stored
from floodgate_torch.migrations import migrate_blueprint, migrate_weights
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.options.fitting import Factory, ModelSettings
from floodgate_torch.surrogates.checkpoint import (
    CHECKPOINT_FORMAT,
    WEIGHTS_PREFIX,
    FitRecord,
    read_tensors,
    seal_of,
    write_checkpoint,
)
from floodgate_torch.surrogates.error_bars import LeftOutErrors, Prediction
from floodgate_torch.surrogates.export import export_module
from floodgate_torch.surrogates.family import Fitted, use_factory
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.stack import Stack, StackBlueprint

_ROWS_AT_ONCE = 8192
_FACTORY_FAULTS = (Code.BAD_FACTORY, Code.WRONG_FACTORY)


class Blueprint(Settings):
    """All that is needed to rebuild a surrogate but its weights."""

    model_config = ConfigDict(populate_by_name=True)

    inputs: dict[str, Any] = Field(alias="law")
    outputs: list[str]
    model: ModelSettings
    folds: list[StackBlueprint] = Field(min_length=1, max_length=limits.FOLDS)

    @classmethod
    def of_stacks(
        cls, inputs: Inputs, outputs: Sequence[str], model: ModelSettings, stacks: Sequence[Stack]
    ) -> Self:
        folds = [stack.blueprint() for stack in stacks]
        return cls.model_validate(
            {"inputs": inputs.to_dict(), "outputs": outputs, "model": model, "folds": folds}
        )

    def to_plain(self) -> dict[str, Any]:
        """Give the blueprint as a checkpoint stores it."""
        return self.model_dump(by_alias=True)


class Surrogate(nn.Module):
    """Predicts a simulator's outputs, (rows, outputs), from its inputs, (rows, inputs).

    Both are in the simulator's units. Get one from `fg.train` or `fg.load_surrogate`. If it was
    cross-fitted, it predicts with the mean of its folds.

    Attributes:
        inputs: The inputs, in the order of the columns, with their distributions.
        outputs: The outputs' names.
        info: How it was trained: the data, the split, the settings and the validation error.
    """

    def __init__(self, blueprint: Blueprint, stacks: Sequence[Stack] = ()) -> None:
        """Hold the fitted `stacks`, or else build stacks that are ready for `load_state_dict`."""
        super().__init__()
        self.blueprint = blueprint
        self.inputs: Inputs = inputs_from_stored(blueprint.inputs)
        self.outputs: tuple[str, ...] = tuple(blueprint.outputs)
        self.record = FitRecord()
        self._output_dtype = torch.float64
        self.folds: Any = nn.ModuleList(
            stacks
            or (Stack.unfitted(fold, self.inputs, blueprint.model) for fold in blueprint.folds)
        )

    @property
    def info(self) -> dict[str, Any]:
        return self.record.info

    @info.setter
    def info(self, info: dict[str, Any]) -> None:
        self.record.info = info

    @property
    def seen(self) -> SeenRuns | None:
        """The record of the runs that it was fitted on."""
        return self.record.seen

    def forward(self, x: Tensor, *, by_fold: bool = False) -> Tensor:
        """Map (..., inputs) to (..., outputs), differentiably. A label is given by its number.

        The outputs are float64, unless the module was cast, as by `.float()`. With `by_fold`,
        they are each fold's float64 predictions, (folds, rows, outputs).
        """
        if x.ndim == 0 or x.shape[-1] != len(self.inputs):
            raise self._shape_error(x.shape)
        if x.requires_grad and torch.is_grad_enabled():
            self._require_torch()
        rows = x.reshape(-1, len(self.inputs))
        predicted = torch.stack([stack(rows) for stack in self.folds])
        if by_fold:
            return predicted
        return predicted.mean(0).reshape(*x.shape[:-1], len(self.outputs)).to(self._output_dtype)

    def _shape_error(self, shape: Sequence[int]) -> FloodgateError:
        return FloodgateError(
            f"The surrogate takes an array of shape (rows, {len(self.inputs)}), but got one of "
            f"shape {tuple(shape)}."
        )

    def _require_torch(self) -> None:
        if "estimator" in self.info:
            raise Code.NOT_TORCH.refusal(estimator=self.info["estimator"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Most members keep float64 whatever they are cast to, so the cast is applied to the
        # outputs. It is told from a mere move by giving two different types the same one.
        single, half = (fn(torch.empty(0, dtype=dtype)) for dtype in (torch.float32, torch.half))
        if single.dtype == half.dtype:
            self._output_dtype = single.dtype
        return super()._apply(fn, recurse)

    @overload
    def predict(self, x: Any, *, alpha: None = None) -> Array: ...

    @overload
    def predict(self, x: Any, *, alpha: float) -> Prediction: ...

    def predict(self, x: Any, *, alpha: float | None = None) -> Array | Prediction:
        """Predict as a call of the module does, but from and to NumPy, and always in float64.

        Args:
            x: The rows. A frame is matched by name, and a category may be given by its label. Rows
                beyond the range of the training runs raise an `ExtrapolationWarning`.
            alpha: Ask for conformal intervals too, which miss about this share of new runs. That
                holds for each output, on average over the inputs' distribution.

        Returns:
            The predictions, (rows, outputs). With `alpha`, a named tuple of three such arrays,
            which are called `value`, `lower` and `upper`.

        Raises:
            FloodgateError: If the rows do not fit the inputs, or the fit left too few errors for
                such an interval.
        """
        rows = np.array(encode_labels(x, self.inputs, "column"), dtype=np.float64, ndmin=2)
        if rows.shape[1:] != (len(self.inputs),):
            raise self._shape_error(rows.shape)
        interval = None if alpha is None else partial(self._left_out_errors().interval, alpha=alpha)
        pieces = []
        with torch.no_grad():
            for piece in torch.from_numpy(rows).split(_ROWS_AT_ONCE):
                # By this call of the module, an analysis finds it within a user's function.
                by_fold = self(piece, by_fold=True).cpu()
                pieces.append([by_fold.mean(0), *(interval(by_fold) if interval else ())])
        value, *ends = (torch.cat(column).numpy() for column in zip(*pieces, strict=True))
        if self.seen and (warning := self.seen.extrapolation(self.inputs, rows)):
            warnings.warn(warning.message, ExtrapolationWarning, stacklevel=2)
        return Prediction(value, *ends) if ends else value

    def _left_out_errors(self) -> LeftOutErrors:
        if self.record.left_out is None:
            reason = "it comes from an earlier release or an unfinished fit"
        elif is_retrained(self):
            reason = "its weights were changed after the fit"
        else:
            return self.record.left_out
        raise Code.NO_LEFT_OUT_ERRORS.refusal(reason=reason)

    def export(self, path: PathLike, *, overwrite: bool = False) -> dict[str, Any]:
        """Write a file that predicts without this package, for any number of float64 rows.

        Args:
            path: Its name ends in `.pt2`, for `torch.export.load`, or in `.onnx`. The names and
                ranges of the columns go beside it, with `.json` added to that name.
            overwrite: Replace those two files if they exist.

        Returns:
            What the JSON file holds.

        Raises:
            FloodgateError: If the surrogate cannot be exported, or the file fails its trial against
                `predict`. Nothing is written then.
        """
        self._require_torch()
        module = copy.deepcopy(self).cpu().eval().requires_grad_(False)
        module._output_dtype = torch.float64
        return export_module(module, self.inputs, self.record, Path(path), overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Lightning checkpoint. An existing file is replaced only with `overwrite`."""
        require_new(path, overwrite)
        write_checkpoint(path, stored_blueprint(self), self.state_dict(), self.record)
        self.record.path = relative_path(path)

    def extra_repr(self) -> str:
        return f"inputs: {quote_names(self.inputs.names)}; outputs: {quote_names(self.outputs)}"


def is_retrained(surrogate: Surrogate) -> bool:
    """Tell whether the weights are no longer those that the record of seen runs describes."""
    return seal_of(surrogate.state_dict()) != surrogate.record.seal


def member_weights(surrogate: Surrogate) -> dict[str, float]:
    """Give each kind of member's weight, on average over the folds and the outputs."""
    totals: dict[str, float] = {}
    for stack in surrogate.folds:
        for member, weight in stack.weights().items():
            totals[member] = totals.get(member, 0) + weight
    return {member: total / len(surrogate.folds) for member, total in totals.items()}


def stored_blueprint(surrogate: Surrogate) -> dict[str, Any]:
    """Give the blueprint to save beside the present weights, on which a member's may depend."""
    folds = [stack.blueprint() for stack in surrogate.folds]
    return surrogate.blueprint.model_copy(update={"folds": folds}).to_plain()


def load_surrogate(path: PathLike, *, model: Factory | None = None) -> Surrogate:
    """Load a checkpoint that `fg.train` or `Surrogate.save` wrote, in this or an earlier release.

    Neither Lightning nor any code from the file is loaded.

    Args:
        path: The checkpoint.
        model: If you trained a module of your own, the function that builds it.

    Returns:
        The surrogate, frozen and on the CPU. It knows which runs it was fitted on.

    Raises:
        FloodgateError: If the file is missing or damaged, is not ours, holds Python objects, or
            comes from a newer release; or if `model` is missing or builds another module.

    Example:
        >>> import tempfile
        >>> import floodgate_torch as fg
        >>> inputs = fg.Inputs.from_dict({"x": {"dist": "uniform", "low": 0, "high": 1}})
        >>> x = inputs.sample(30)
        >>> runs = fg.Runs.from_arrays(x, 2 * x, inputs)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = {"architecture": "polynomial"}
        ...     _ = fg.train(runs, model=model, out=f"{folder}/line.ckpt", progress=False)
        ...     surrogate = fg.load_surrogate(f"{folder}/line.ckpt")
        >>> surrogate.predict([[0.25]]).round(6)
        array([[0.5]])
    """
    surrogate = open_checkpoint(path, model)
    require_factory(surrogate, model is not None, surrogate.info, path)
    return surrogate


def require_factory(
    surrogate: Surrogate, is_given: bool, info: Mapping[str, Any], place: object
) -> None:
    """Refuse unless a factory is given just if the surrogate is of a user's module."""
    architecture = surrogate.blueprint.model.architecture
    if architecture == "module" and not is_given:
        raise Code.FACTORY_NEEDED.refusal(place=place, factory=str(info.get("module")))
    if architecture != "module" and is_given:
        raise Code.FACTORY_UNUSED.refusal(place=place, architecture=architecture)


def open_checkpoint(path: PathLike, factory: Factory | None = None) -> Surrogate:
    """Load a checkpoint. Without its factory, a user's module is left out and cannot predict."""
    file = existing(path, "checkpoint")
    content = read_tensors(file, "checkpoint")
    require_version(content["floodgate"].get("format"), CHECKPOINT_FORMAT, file)
    try:
        surrogate = _rebuilt(content, factory)
        info = surrogate.info
        if info.get("data"):
            info["data"] = os.path.normpath(file.resolve().parent / info["data"])
    except (FloodgateError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as e:
        if isinstance(e, FloodgateError) and any(code.matches(e) for code in _FACTORY_FAULTS):
            raise
        reason = str(e).partition("\n")[0]
        raise FloodgateError(f"{file} is not a whole floodgate checkpoint: {reason}") from None
    surrogate.record.path = relative_path(file)
    return surrogate.requires_grad_(False).eval()


def _rebuilt(content: Mapping[str, Any], factory: Factory | None) -> Surrogate:
    stored_blueprint = migrate_blueprint(content["hyper_parameters"]["blueprint"])
    blueprint = Blueprint.checked(stored_blueprint, "its settings")
    weights = {
        key.removeprefix(WEIGHTS_PREFIX): tensor
        for key, tensor in migrate_weights(content["state_dict"]).items()
    }
    _require_plausible_size(blueprint, weights)
    surrogate = Surrogate(blueprint)
    use_factory(surrogate, factory)
    surrogate.load_state_dict(weights)
    record = FitRecord.from_checkpoint(content, len(surrogate.inputs), len(surrogate.folds))
    if record.seen is None:
        raise ValueError("it has no record of the runs that it saw")
    surrogate.record = record
    _require_consistent_shapes(surrogate)
    return surrogate


def _require_plausible_size(blueprint: Blueprint, weights: Mapping[str, Tensor]) -> None:
    """Keep a small file from making us build a huge network."""
    declared = (blueprint.model.width or 1) ** 2 * (blueprint.model.depth - 1)
    networks = sum(map(_network_count, blueprint.folds))
    if networks * declared > sum(tensor.numel() for tensor in weights.values()):
        raise ValueError("it declares a larger network than it holds")


def _network_count(stack: StackBlueprint) -> int:
    """Count our networks in a stack, and in the stacks within it."""
    count = 0
    for member in stack.members.values():
        if member.family == "continued":
            count += _network_count(StackBlueprint(**member.settings))
        elif member.family != "module":
            count += FAMILIES[member.family].network
    return count


def _require_consistent_shapes(surrogate: Surrogate) -> None:
    """Try with one prediction how the `Fitted` tensors go together, as none declares its size."""
    left_out = surrogate.record.left_out
    if left_out and not left_out.fits(len(surrogate.folds), len(surrogate.outputs)):
        raise ValueError("its left-out errors do not fit its folds and outputs")
    row = torch.zeros(1, len(surrogate.inputs), dtype=torch.float64)
    for stack in surrogate.folds:
        has_fitted = stack.mix or any(isinstance(part, Fitted) for part in stack.members.modules())
        if has_fitted and stack(row).shape != (1, len(surrogate.outputs)):
            raise ValueError("its weights do not fit its outputs")
