"""Options of the model, the split and the fit, with defaults that follow the size of the data."""

from pydantic import field_validator

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import unknown_name_error
from floodgate_torch.basics.settings import Settings, option
from floodgate_torch.options.families import FAMILIES

#: Past these the default network gains little, and the runs are worth more held out.
MOST_TRAINING_RUNS = 500_000
MOST_VALIDATION_RUNS = 20_000
#: Fewer have no scatter to speak of, from which the margins take their jackknife.
FEWEST_FOLDS = 3


class ModelSettings(Settings):
    """The `model:` section of a config. All but `architecture` describe a network."""

    architecture: str | None = option(
        None,
        "stack, gp, ridge, product, polynomial, mlp, resmlp or stepper; by default by the number "
        "of runs. The other keys describe a network.",
    )
    width: int | None = option(
        None, "By default 64, or 128 with more than 16 features or 8 outputs.", ge=1, le=4096
    )
    depth: int = option(3, "Hidden layers, or residual blocks of two layers.", ge=1, le=32)
    latent: int = option(16, "The size of a stepper's encoded state.", ge=1, le=4096)
    forcing: list[str] = option([], "The inputs that a stepper sees at each step.")
    time_steps: int = option(1, "How often a stepper's operator is applied.", ge=1, le=1000)
    every_step: bool = option(False, "The outputs come in equal groups, one for each time step.")

    @field_validator("architecture")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        if name not in (None, "stack", *FAMILIES):
            raise unknown_name_error("architecture", name, ["stack", *FAMILIES])
        return name


class SplitSettings(Settings):
    """The `split:` section of a config. A number of runs overrides its fraction."""

    folds: int | None = option(
        None,
        "Train on every run, and analyse it too. Any other key holds runs out.",
        ge=FEWEST_FOLDS,
        le=limits.FOLDS,
    )
    train_fraction: float = option(0.55, "Up to 500,000 runs.", gt=0, lt=1)
    validation_fraction: float = option(0.05, "From 10 to 20,000 runs.", gt=0, lt=1)
    train_runs: int | None = option(None, "In place of the fraction, with no cap.", ge=1)
    validation_runs: int | None = option(None, "In place of the fraction, with no cap.", ge=1)


class TrainingSettings(Settings):
    """The `training:` section of a config."""

    steps: int | None = option(
        None,
        "A network's; by default 20 sqrt(runs), held between 1,200 and 15,000. More still help a "
        "very smooth simulator.",
        ge=1,
    )
    batch_size: int | None = option(None, "256, or 512 from 4,000 training runs.", ge=1, le=2**16)
    learning_rate: float | None = option(
        None, "0.02, or less for a network wider than 64 or with over four linear layers.", gt=0
    )
    weight_decay: float = option(0.0, "Of a network's weights.", ge=0)
    sparsity: float = option(
        2.0, "A group lasso on each input, which fades with the error and with more runs.", ge=0
    )
    outputs: list[str] | None = option(None, "The outputs to fit; by default all.")
    output_weights: dict[str, float] = option({}, "Name -> its weight in a network's loss.")

    def for_runs(self, runs: int) -> "TrainingSettings":
        """These settings with the blanks filled in for a number of training runs.

        The learning rate is left to the network.
        """
        chosen = {
            "steps": self.steps or int(min(15_000, max(1200, round(20 * runs**0.5, -2)))),
            "batch_size": self.batch_size or (256 if runs < 4000 else 512),
        }
        return self.model_copy(update=chosen)
