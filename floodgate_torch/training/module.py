"""The LightningModule around a surrogate."""

from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.files.reading import require_version
from floodgate_torch.options.fitting import TrainingSettings
from floodgate_torch.surrogates import checkpoint
from floodgate_torch.surrogates.scaled_network import ScaledNetwork
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
from floodgate_torch.training.optimizer import Soap


class SurrogateModule(LightningModule):
    """Fits a `Surrogate`'s network by weighted least squares on standardised outputs.

    `SurrogateModule.load_from_checkpoint(path)` opens any of our checkpoints. Calling the
    module predicts in the simulator's own units. That loader is Lightning's, and can import
    modules that a file names; for a checkpoint that you do not trust, use `load_surrogate`.

    Attributes:
        surrogate: The model being fitted.
    """

    weights: Tensor

    def __init__(self, blueprint: dict[str, Any], training: dict[str, Any]) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.surrogate = Surrogate(Blueprint.checked(blueprint, "blueprint"))
        self._settings = TrainingSettings.checked(training, "training")
        given = self._settings.output_weights
        if any(weight <= 0 for weight in given.values()):
            raise FloodgateError("training.output_weights must all be positive.")
        weights = torch.ones(len(self.surrogate.outputs))
        weights[name_positions(given, self.surrogate.outputs, "output")] = torch.tensor(
            [*given.values()]
        )
        self.register_buffer("weights", weights / weights.sum(), persistent=False)

    @property
    def neural(self) -> ScaledNetwork:
        """What the steps fit. Folds are fitted one by one, each in a module of its own."""
        if "network" not in (members := self.surrogate.folds[0].members):
            raise FloodgateError("This surrogate has no network. Fit it with fg.train.")
        return cast(ScaledNetwork, members["network"])

    def forward(self, x: Tensor) -> Tensor:
        return self.surrogate(x)

    def training_step(self, batch: tuple[Tensor, ...], index: int) -> dict[str, Tensor]:
        """A batch has views and outputs, and may have each run's weight, adding up to about 1."""
        views, y, *shares = batch
        squares = (self.neural.standardised(views) - y).square()
        error = (shares[0] @ squares if shares else squares.mean(0)) @ self.weights
        loss = error
        if self._settings.sparsity:
            # A group lasso on each input's weights, so that few runs are not spent fitting
            # inputs that do nothing. It fades with the error, and with more runs.
            sizes = torch.linalg.vector_norm(self.neural.network.first.weight, dim=0)
            strength = self._settings.sparsity / self.surrogate.info["train_runs"]
            loss = torch.addcmul(error, error.detach().sqrt(), sizes.sum(), value=strength)
        return {"loss": loss, "error": error.detach()}

    @torch.no_grad()
    def error_sizes(self, views: Tensor, y: Tensor) -> Tensor:
        """The root of each run's loss, on the CPU."""
        errors = self.neural.standardised(views.to(self.device)) - y.to(self.device)
        return (errors.square() @ self.weights).sqrt().cpu()

    def on_train_batch_end(self, *_: Any) -> None:
        # A negative share of a view can fold an input's warp, so that two values look alike.
        # No later step undoes that, and on Hymod it makes the error ten times larger.
        with torch.no_grad():
            self.neural.warp.clamp_(min=-self.neural.start.flatten())

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        """The standardised predictions, which `Monitor` turns into errors."""
        return self.neural.standardised(batch[0])

    def configure_optimizers(self) -> Any:
        settings = self._settings.for_runs(self.surrogate.info["train_runs"])
        steps, rate = settings.steps or 1, settings.learning_rate or self._usual_rate()
        optimizer = Soap(self.parameters(), rate, settings.weight_decay)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0, min((step + 1) / (0.03 * steps), 1 - step / steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _usual_rate(self) -> float:
        """Every weight takes a step of this size, so wider and deeper networks need less."""
        layers = [m for m in self.neural.network.modules() if isinstance(m, torch.nn.Linear)]
        width = max(layer.in_features for layer in layers[1:])
        return 0.02 * min(1, 64 / width) * min(1, 4 / len(layers))

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        content["floodgate"] = self.surrogate.record.to_plain()

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        require_version(content["floodgate"]["format"], checkpoint.FORMAT, "The checkpoint")
        sizes = len(self.surrogate.inputs), len(self.surrogate.folds)
        self.surrogate.record = checkpoint.FitRecord.from_checkpoint(content, *sizes)
