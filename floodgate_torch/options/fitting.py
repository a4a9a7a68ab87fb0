"""Options of the model, the split and the fit, with defaults that follow the size of the data."""

from pydantic import Field, field_validator

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import unknown
from floodgate_torch.basics.settings import Settings
from floodgate_torch.options.families import FAMILIES

#: Past these the default network gains little, and the runs are worth more held out.
MOST_TRAINING_RUNS = 500_000
MOST_VALIDATION_RUNS = 20_000
#: Fewer have no scatter to speak of, from which the margins take their jackknife.
FEWEST_FOLDS = 3


class ModelSettings(Settings):
    """The `model:` section of a config. All but `architecture` describe a network."""

    architecture: str | None = None
    width: int | None = Field(None, ge=1, le=4096)
    depth: int = Field(3, ge=1, le=32)
    latent: int = Field(16, ge=1, le=4096)
    forcing: list[str] = Field(default_factory=list)
    time_steps: int = Field(1, ge=1, le=1000)
    every_step: bool = False

    @field_validator("architecture")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        if name not in (None, "stack", *FAMILIES):
            raise unknown("architecture", name, ["stack", *FAMILIES])
        return name


class SplitSettings(Settings):
    """The `split:` section of a config. A number of runs overrides its fraction."""

    folds: int | None = Field(None, ge=FEWEST_FOLDS, le=limits.FOLDS)
    train_fraction: float = Field(0.55, gt=0, lt=1)
    validation_fraction: float = Field(0.05, gt=0, lt=1)
    train_runs: int | None = Field(None, ge=1)
    validation_runs: int | None = Field(None, ge=1)


class TrainingSettings(Settings):
    """The `training:` section of a config."""

    steps: int | None = Field(None, ge=1)
    batch_size: int | None = Field(None, ge=1, le=2**16)
    learning_rate: float | None = Field(None, gt=0)
    weight_decay: float = Field(0.0, ge=0)
    sparsity: float = Field(2.0, ge=0)
    outputs: list[str] | None = None
    output_weights: dict[str, float] = Field(default_factory=dict)

    def for_runs(self, runs: int) -> "TrainingSettings":
        """These settings with the blanks filled in for a number of training runs.

        The learning rate is left to the network.
        """
        chosen = {
            "steps": self.steps or int(min(15_000, max(1200, round(20 * runs**0.5, -2)))),
            "batch_size": self.batch_size or (256 if runs < 4000 else 512),
        }
        return self.model_copy(update=chosen)
