"""Options of the model, the split and the fit, with defaults that follow the number of runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from pydantic import field_validator

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.platforms import process_count
from floodgate_torch.basics.settings import Settings, option
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.options.families import FAMILIES

#: Past these the default network gains little, and the runs are worth more held out.
MOST_TRAINING_RUNS = 500_000
MOST_VALIDATION_RUNS = 20_000
#: Fewer folds have no scatter to speak of, from which the margins take their jackknife.
FEWEST_FOLDS = 3
#: A stack gets a network from so many runs up. With fewer, networks lose and take most of the time.
FEWEST_RUNS_FOR_A_NETWORK = 500
#: Up to so many runs, a network that the user has named or set up is cross-fitted.
_MOST_RUNS_FOR_FOLDED_NETWORKS = 10_000
#: Ten folds leave each model more runs than five do, which counts most where they cost least.
_CHEAP_FOLDS = 10
_COSTLY_FOLDS = 5
#: Only a fit that goes on from another has this family, and no user names it.
_INNER_FAMILY = "continued"

#: Takes the numbers of inputs and of outputs, and builds a torch module.
Factory = Callable[[int, int], Any]


class ModelSettings(Settings):
    """The `model:` section of a config. All but `architecture` describe a network."""

    architecture: str | None = option(
        None,
        "Choose the kind of surrogate: stack, gp, ridge, product, polynomial, mlp, resmlp or "
        "stepper. The default depends on the number of runs. The other keys describe a network.",
    )
    width: int | None = option(
        None,
        "Each hidden layer has this many units. The default is 64, or 128 with more than 16 "
        "features or 8 outputs.",
        ge=1,
        le=4096,
    )
    depth: int = option(
        3, "The network has this many hidden layers, or residual blocks of two layers.", ge=1, le=32
    )
    latent: int = option(16, "A stepper encodes its state in this many numbers.", ge=1, le=4096)
    forcing: list[str] = option([], "A stepper sees these inputs at each step.")
    time_steps: int = option(1, "A stepper takes this many steps.", ge=1, le=1000)
    every_step: bool = option(False, "The outputs come in equal groups, one for each time step.")

    @field_validator("architecture")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        known = ["stack", *(family for family in FAMILIES if family != _INNER_FAMILY)]
        if name not in (None, *known):
            raise unknown_name_error("architecture", name, known)
        return name


class SplitSettings(Settings):
    """The `split:` section of a config. A number of runs overrides its fraction."""

    folds: int | None = option(
        None,
        "Divide the runs into this many folds, so that every run both trains and checks the "
        "surrogate. Any other key of this section holds some runs out instead.",
        ge=FEWEST_FOLDS,
        le=limits.FOLDS,
    )
    train_fraction: float = option(
        0.55, "Train on this share of the runs, but on no more than 500,000.", gt=0, lt=1
    )
    validation_fraction: float = option(
        0.05,
        "Validate on this share of the runs, but on at least 10 and at most 20,000.",
        gt=0,
        lt=1,
    )
    train_runs: int | None = option(None, "Train on this many runs, in place of the share.", ge=1)
    validation_runs: int | None = option(
        None, "Validate on this many runs, in place of the share.", ge=1
    )


class TrainingSettings(Settings):
    """The `training:` section of a config."""

    steps: int | None = option(
        None,
        "Train a network for this many steps. The default is 20 times the square root of the "
        "number of runs, held between 1,200 and 15,000. More still help a very smooth simulator.",
        ge=1,
    )
    epochs: int | None = option(
        None,
        "Validate and save a network this many times during its steps. The default is 20.",
        ge=1,
    )
    batch_size: int | None = option(
        None,
        "Each step uses this many runs. The default is 256, or 512 from 4,000 training runs up.",
        ge=1,
        le=2**16,
    )
    learning_rate: float | None = option(
        None,
        "Set a network's learning rate. The default is 0.02, or less for a network that is wider "
        "than 64 or has over four linear layers.",
        gt=0,
    )
    weight_decay: float = option(0.0, "Set the decay of a network's weights.", ge=0)
    sparsity: float = option(
        2.0,
        "Scale the penalties that make a built-in network sparse. They fade as its error falls, "
        "and with more runs.",
        ge=0,
    )
    outputs: list[str] | None = option(None, "Fit only these outputs. The default is all.")
    output_weights: dict[str, float] = option(
        {}, "Map the name of an output to its weight in a network's loss."
    )

    def for_runs(self, runs: int) -> Self:
        """Fill in the blanks for so many training runs, but for the learning rate."""
        chosen = {
            "steps": self.steps or int(min(15_000, max(1200, round(20 * runs**0.5, -2)))),
            "batch_size": self.batch_size or (256 if runs < 4000 else 512),
        }
        return self.model_copy(update=chosen)


@dataclass(frozen=True)
class Recipe:
    """The three sections of a fit, with the architecture and the number of folds decided.

    Attributes:
        estimator: The user's estimator, if that is what is fitted.
        factory: What builds the user's module, if that is what is fitted.
    """

    model: ModelSettings
    training: TrainingSettings
    split: SplitSettings
    estimator: Any = None
    factory: Any = None

    @property
    def network_only(self) -> bool:
        return _is_network(self.model.architecture)

    @property
    def families(self) -> list[str]:
        """The families that are fitted, in their order."""
        if self.model.architecture == "stack":
            return [name for name, family in FAMILIES.items() if family.stacked]
        return [str(self.model.architecture)]


def choose_recipe(
    runs: int,
    blocks: int,
    model: Any = None,
    training: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    hooks: Sequence[str] = (),
) -> Recipe:
    """Check the arguments of `fg.train`, and decide what they leave open for so many runs.

    `hooks` names the arguments for Lightning that were given. They need a network.
    """
    estimator = None
    factory = None
    if is_factory(model):
        factory = model
        model = {"architecture": "module"}
    elif not isinstance(model, Mapping | None):
        estimator = model
        model = {"architecture": "estimator"}
    model_settings = ModelSettings.checked(model or {}, "model")
    training_settings = TrainingSettings.checked(training or {}, "training")
    split_settings = SplitSettings.checked(split or {}, "split")
    if model_settings.architecture == "estimator":
        _require_estimator(estimator)
    architecture = _implied_architecture(model_settings, training_settings)
    if architecture == "module":
        _require_module_settings(factory, training_settings)
    if hooks:
        architecture = architecture or "mlp"
        if not _is_network(architecture):
            raise Code.HOOKS_NEED_NETWORK.refusal(hooks=hooks, architecture=architecture)
    folds = split_settings.folds
    if folds and (others := _changed_keys(split_settings, but="folds")):
        raise FloodgateError(
            f"split: folds use every run, but {quote_names(others)} holds runs out. Remove one."
        )
    if not split:
        folds = _default_folds(architecture, runs, blocks)
    architecture = architecture or ("stack" if folds else "mlp")
    return Recipe(
        model_settings.model_copy(update={"architecture": architecture}),
        training_settings,
        split_settings.model_copy(update={"folds": folds}),
        estimator,
        factory,
    )


def is_factory(model: Any) -> bool:
    """Tell a function or a class that builds a module from settings, estimators and modules."""
    is_module = hasattr(model, "state_dict") and not isinstance(model, type)
    return callable(model) and not is_module and not hasattr(model, "fit")


def _implied_architecture(model: ModelSettings, training: TrainingSettings) -> str | None:
    """Give the named architecture; or else `mlp`, if any setting of networks was changed."""
    named = model.architecture
    network_keys = _changed_keys(model, but="architecture") + _changed_keys(training, but="outputs")
    if network_keys and named in FAMILIES and not _is_network(named):
        raise FloodgateError(
            f"{quote_names(network_keys)} is a setting of networks, but the architecture is "
            f"{named}. Remove it, or choose stack or mlp."
        )
    return named or ("mlp" if network_keys else None)


def _default_folds(architecture: str | None, runs: int, blocks: int) -> int | None:
    """Choose the number of folds, or None to hold runs out."""
    network = _is_network(architecture)
    most_runs = _MOST_RUNS_FOR_FOLDED_NETWORKS if network else MOST_TRAINING_RUNS
    if blocks < FEWEST_FOLDS or (runs > most_runs and architecture != "estimator"):
        return None
    costly = network or runs >= FEWEST_RUNS_FOR_A_NETWORK
    return min(_COSTLY_FOLDS if costly else _CHEAP_FOLDS, blocks)


def _is_network(architecture: str | None) -> bool:
    return architecture in FAMILIES and FAMILIES[architecture].network


def _require_module_settings(factory: Factory | None, training: TrainingSettings) -> None:
    if factory is None:
        raise FloodgateError(
            "The architecture module stands for a torch module of yours. Pass the function that "
            f"builds it as {format_option(model=...)}, or choose another architecture."
        )
    if training.sparsity and "sparsity" in _changed_keys(training, but="outputs"):
        raise FloodgateError(
            "training.sparsity acts on the first layer of the built-in networks, and not on your "
            "module. Remove it, or use training.weight_decay."
        )


def _require_estimator(estimator: Any) -> None:
    if hasattr(estimator, "state_dict") and not hasattr(estimator, "fit"):
        raise Code.NOT_A_FACTORY.refusal(kind=type(estimator).__name__)
    has_methods = hasattr(estimator, "fit") and hasattr(estimator, "predict")
    if isinstance(estimator, type) or not has_methods:
        raise FloodgateError(
            'model must be settings, such as {"architecture": "gp"}; a function that builds a '
            "torch module; or an estimator with fit and predict, such as Ridge(). But it is "
            f"{estimator!r:.60}."
        )
    if process_count() > 1:
        raise Code.CANNOT_REFIT.refusal(reason="that takes one process, started without torchrun")


def _changed_keys(settings: Settings, but: str) -> list[str]:
    return list(settings.model_dump(exclude_defaults=True, exclude={but}))
