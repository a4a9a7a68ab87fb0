"""The LightningModule around a surrogate."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.files.reading import require_version
from floodgate_torch.migrations import migrate_blueprint, migrate_weights
from floodgate_torch.options.fitting import Factory, TrainingSettings
from floodgate_torch.surrogates.checkpoint import CHECKPOINT_FORMAT, FitRecord
from floodgate_torch.surrogates.families.network import ScaledNetwork
from floodgate_torch.surrogates.family import use_factory
from floodgate_torch.surrogates.layers import Mlp, Network
from floodgate_torch.surrogates.surrogate import (
    Blueprint,
    Surrogate,
    require_factory,
    stored_blueprint,
)
from floodgate_torch.surrogates.user_models import evaluating
from floodgate_torch.training.optimizer import Soap
from floodgate_torch.training.sparsity import penalty_strength, sparse_penalty

#: The learning rate rises over this share of the steps, and then falls linearly to 0.
_WARM_UP = 0.03


class SurrogateModule(LightningModule):
    """Fits a `Surrogate`'s network by weighted least squares on standardised outputs.

    `SurrogateModule.load_from_checkpoint(path)` opens any of our checkpoints. Calling the
    module predicts in the simulator's units. That loader is Lightning's, and can import
    modules that a file names; for a checkpoint that you do not trust, use `load_surrogate`.
    Either needs `model=factory` for a module of yours.

    Attributes:
        surrogate: The model being fitted.
        output_weights: Each output's weight in the loss. They add up to 1.
        share_of_runs: The share that this fit has of all the runs that taught the network. Steps
            are smaller by that factor, lest a few runs undo what many others have taught.
        is_sparse: Whether the network pays the `sparse_penalty`.
        missed: The newest validation loss.
    """

    output_weights: Tensor
    share_of_runs: float = 1.0
    is_sparse: bool = False
    missed: float = 1.0

    def __init__(
        self, blueprint: dict[str, Any], training: dict[str, Any], model: Factory | None = None
    ) -> None:
        super().__init__()
        self.surrogate = Surrogate(Blueprint.checked(migrate_blueprint(blueprint), "blueprint"))
        use_factory(self.surrogate, model)
        self._factory_given = model is not None
        # Lightning saves the arguments as they are now, so it writes only the newest layout.
        blueprint = self.surrogate.blueprint.to_plain()
        self.save_hyperparameters(ignore="model", logger=False)
        self._settings = TrainingSettings.checked(training, "training")
        named = self._settings.output_weights
        if any(weight <= 0 for weight in named.values()):
            raise FloodgateError("training.output_weights must all be positive.")
        outputs = self.surrogate.outputs
        weights = torch.ones(len(outputs))
        weights[name_positions(named, outputs, "output")] = torch.tensor([*named.values()])
        self.register_buffer("output_weights", weights / weights.sum(), persistent=False)

    @property
    def predictor(self) -> ScaledNetwork:
        """What the steps fit. Folds are fitted one by one, each in a separate module."""
        for member in self.surrogate.folds[0].members.values():
            if isinstance(member, ScaledNetwork):
                return member
        raise FloodgateError("This surrogate has no network. Fit it with fg.train.")

    def forward(self, x: Tensor) -> Tensor:
        return self.surrogate(x)

    def training_step(self, batch: tuple[Tensor, ...], index: int) -> dict[str, Tensor]:
        """Take views and outputs, and perhaps each run's weight. Those add up to about 1."""
        views, y, *shares = batch
        predictor = self.predictor
        squares = (predictor.standardised(views) - y).square()
        loss = error = (shares[0] @ squares if shares else squares.mean(0)) @ self.output_weights
        network = predictor.network
        if self._settings.sparsity and isinstance(network, Network):
            runs = self.surrogate.info["train_runs"] / self.share_of_runs
            strength = self._settings.sparsity / runs
            # A group lasso on each input's weights keeps few runs from being spent on inputs that
            # do nothing. It fades with the error, and with more runs.
            sizes = torch.linalg.vector_norm(network.first.weight, dim=0)
            loss = torch.addcmul(error, error.detach().sqrt(), sizes.sum(), value=strength)
            weight = penalty_strength(self.missed) if self.is_sparse else 0
            if weight and isinstance(network, Mlp):
                loss = loss + strength * weight * sparse_penalty(network)
        return {"loss": loss, "error": error.detach()}

    def error_sizes(self, views: Tensor, y: Tensor) -> Tensor:
        """Give the root of each run's loss, on the CPU."""
        with evaluating(self, self.device):
            errors = self.predictor.standardised(views.to(self.device)) - y.to(self.device)
        return (errors.square() @ self.output_weights).sqrt().cpu()

    def on_train_batch_end(self, *_: Any) -> None:
        # A negative share of a view can fold an input's warp, so that two values look alike.
        # No later step undoes that, and on Hymod it makes the error ten times larger.
        predictor = self.predictor
        predictor.warp.detach().clamp_(min=-predictor.start.flatten())

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        """Give the standardised predictions for a batch of views and outputs."""
        return self.predictor.standardised(batch[0])

    def configure_optimizers(self) -> Any:
        settings = self._settings.for_runs(self.surrogate.info["train_runs"])
        steps = settings.steps or 1
        rate = settings.learning_rate or self._usual_rate() * self.share_of_runs
        optimizer = Soap(self.parameters(), rate, settings.weight_decay)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0, min((step + 1) / (_WARM_UP * steps), 1 - step / steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _usual_rate(self) -> float:
        """Choose the size of every weight's step. Wider and deeper networks need a smaller one."""
        layers = [weight for weight in self.predictor.network.parameters() if weight.ndim >= 2]
        width = max((weight[0].numel() for weight in layers[1:]), default=1)
        return 0.02 * (64 / max(64, width)) * (4 / max(4, len(layers)))

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        content["floodgate"] = self.surrogate.record.to_plain()
        content["missed"] = self.missed
        content["hyper_parameters"]["blueprint"] = stored_blueprint(self.surrogate)

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        require_version(content["floodgate"]["format"], CHECKPOINT_FORMAT, "The checkpoint")
        content["state_dict"] = migrate_weights(content["state_dict"])
        self.missed = content.get("missed", self.missed)
        surrogate = self.surrogate
        # Within a Trainer the weights go into a module that is complete already.
        if self._trainer is None:
            require_factory(
                surrogate, self._factory_given, content["floodgate"]["info"], "The file"
            )
        surrogate.record = FitRecord.from_checkpoint(
            content, len(surrogate.inputs), len(surrogate.folds)
        )
