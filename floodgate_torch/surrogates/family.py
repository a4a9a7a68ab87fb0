"""What a family of surrogates must provide, and what its fit is given.

A family is one subclass of `Predictor`, with `fit` and `forward`, and one line in
`options/families.py`. tests/stub_learner.py is a whole one.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.options.fitting import MOST_VALIDATION_RUNS, Factory, ModelSettings, Recipe
from floodgate_torch.surrogates.devices import Threads, float64_device, thread_pool
from floodgate_torch.surrogates.evaluators import Evaluator, GeneralEvaluator

#: Members of a stack are fitted on at most so many runs. Their matrices grow with the square.
MOST_STACKED_RUNS = 2000
INNER_FOLDS = 5
#: A fold's network validates on every tenth block of its runs, or every twentieth of many runs.
_VALIDATE_EVERY = 10
_MANY_RUNS = 2000
_FEWEST_VALIDATING = 10

#: Takes the places of some runs, and gives their inputs and their outputs in that order.
RowReader = Callable[[Indices], tuple[Array, Array]]
_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True)
class FitContext:
    """Where a fit runs, and where it reports.

    Attributes:
        progress: Whether to show progress bars.
        log: The `TrainingLog` for TensorBoard, if there is one.
        network_trainer: Opens a `NetworkTrainer` on a fold's runs. It is handed in because it needs
            Lightning, which loading a surrogate must not import.
    """

    device: torch.device
    progress: bool
    log: Any
    network_trainer: Callable[["TrainingRuns"], AbstractContextManager[Any]]

    def threads(self) -> AbstractContextManager[Threads]:
        """Start threads for float64 work, if that is done on the CPU."""
        return thread_pool(float64_device(self.device).type == "cpu")


class Start(NamedTuple):
    """The earlier model that one fold's fit goes on from.

    Attributes:
        stack: That model. It must not be changed.
        saw: Whether it was fitted on each run of the file.
        absent_runs: How many runs it was fitted on that the file lacks.
    """

    stack: Any
    saw: Mask
    absent_runs: int


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """All that one fold's model may see.

    Attributes:
        outputs: The names of the outputs to fit.
        reader: Reads rows, with just those outputs.
        rows: The places of the runs to fit on, in random order but with blocks together.
        blocks: The block of each of those runs, counted from 0 in that order. A held-out fit of
            just a network needs neither that order nor the blocks, and gets none.
        total: How many runs there are in all, the other folds' included.
        fold: The fold's number, from 0.
        seed: The seed of this fold's fit.
        sources: How many sources of extra runs there are. If any, the last input is a run's source.
        start: What the fit goes on from, if it does not begin afresh.
        rival: The largest share of an output's variance that the stack misses so far.
    """

    inputs: Inputs
    outputs: Sequence[str]
    reader: RowReader
    rows: Indices
    blocks: Indices
    total: int
    fold: int
    seed: int
    recipe: Recipe
    context: FitContext
    sources: int = 0
    start: Start | None = None
    rival: float = math.inf

    def arrays(self, most: int | None = None) -> tuple[Array, Array]:
        """Read x, (runs, inputs), and y, (runs, outputs), for all the runs or the first ones."""
        return self.reader(self.rows[:most])

    @cached_property
    def stacked_arrays(self) -> tuple[Array, Array]:
        """The x and y on which a stack weighs its members. They are shared, and must not change."""
        return self.arrays(MOST_STACKED_RUNS)

    @property
    def inner_folds(self) -> Indices:
        """The inner fold of each of those runs."""
        return self.blocks[:MOST_STACKED_RUNS] % INNER_FOLDS

    @property
    def validates(self) -> Mask:
        """Which of all the runs choose a network's best step, and its weight in a stack."""
        every = _VALIDATE_EVERY * (2 if len(self.rows) > _MANY_RUNS else 1)
        chosen = self.blocks % every == 0
        if self.start:
            # Runs that the earlier model was fitted on would speak for leaving it as it is.
            new = chosen & ~self.start.saw[self.rows]
            chosen = new if new.sum() >= _FEWEST_VALIDATING else chosen
        return chosen & (self.blocks <= self.blocks[chosen][:MOST_VALIDATION_RUNS].max())


class Candidate(NamedTuple):
    """A possible member of a stack, and its errors on the `stacked_arrays`, left out in turn."""

    predictor: "Predictor"
    errors: Array


#: One fold's candidates, by the name that each would have in its stack.
Candidates = dict[str, Candidate]


class Predictor(nn.Module):
    """Maps float64 inputs, (rows, inputs), to outputs, (rows, outputs), in the simulator's units.

    A subclass needs `member_name`, `forward` and `fit`. If it has a cheaper way to the errors on
    runs left out, it defines `candidates` in place of `fit`. A checkpoint holds its `settings` and
    its `state_dict`.

    Attributes:
        member_name: Its name in a stack.
        fitted_once: Whether it is too costly to fit again for each inner fold. In a stack it must
            then keep clear of the runs that `validates` marks, on which it is weighed.
        most_inputs, most_outputs: A stack leaves the family out if there are more.
        thread_safe: Whether several threads may call it at once.
        steps: The steps that its fit took.
    """

    member_name: ClassVar[str]
    fitted_once: ClassVar[bool] = False
    most_inputs: ClassVar[float] = math.inf
    most_outputs: ClassVar[float] = math.inf
    thread_safe: ClassVar[bool] = True
    steps: int = 0

    @classmethod
    def fit(cls, runs: TrainingRuns) -> Self:
        """Fit a predictor, and leave it on the CPU."""
        raise NotImplementedError

    @classmethod
    def candidates(
        cls, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        """Fit what each fold's stack may choose from, beside the candidates it has `so_far`."""
        fits = [(runs, cls.fit(runs)) for runs in folds]
        return [{cls.member_name: Candidate(fit, fit.left_out_errors(runs))} for runs, fit in fits]

    def left_out_errors(self, runs: TrainingRuns) -> Array:
        """Give the errors of such a fit on the `stacked_arrays`; NaN where none is known."""
        x, y = runs.stacked_arrays
        errors = np.empty_like(y)
        for fold in np.unique(runs.inner_folds):
            left_out = runs.inner_folds == fold
            kept = np.flatnonzero(~left_out)
            refitted = self.fit(replace(runs, rows=runs.rows[kept], blocks=runs.blocks[kept]))
            errors[left_out] = predictions(refitted, x[left_out]) - y[left_out]
        return errors

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        """Build a predictor that is ready for `load_state_dict`."""
        return cls(**settings)

    def settings(self) -> dict[str, Any]:
        """Return the plain data that `unfitted` needs."""
        return {}

    def use_factory(self, factory: Factory | None) -> None:
        """Build the part that only the user's code can build, if there is one."""

    def exportable(self, wanted: Tensor | None = None) -> nn.Module:
        """Give the same function as a module whose steps depend on no tensor's values.

        If only some outputs are `wanted`, it may give any finite number for the others.
        """
        return self

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        """Prepare to evaluate some of its outputs, given the runs' column of each of its inputs."""
        piece = max(512, 2**18 // len(columns))
        return GeneralEvaluator(lambda x: self(x[:, columns])[:, outputs], torch.float64, piece)


def predictor_type(family: str) -> type[Predictor]:
    """Import the class of a family that is in the registry."""
    return resolve_name(FAMILIES[family].predictor)


def use_factory(model: nn.Module, factory: Factory | None) -> None:
    """Complete every unfitted predictor within a model, so that it is ready for its weights."""
    for predictor in [part for part in model.modules() if isinstance(part, Predictor)]:
        predictor.use_factory(factory)


class Fitted(nn.Module):
    """Holds tensors whose sizes only a fit decides.

    Every attribute that a subclass annotates as a `Tensor` is a buffer. The buffers are given by
    keyword, or else start empty and take their sizes from a checkpoint.
    """

    def __init__(self, **values: Any) -> None:
        super().__init__()
        for name, annotation in type(self).__annotations__.items():
            if annotation is Tensor:
                value = torch.as_tensor(values[name] if values else []).detach()
                self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            stored = state.get(prefix + name)
            if isinstance(stored, Tensor):
                setattr(self, name, torch.empty_like(stored, device=buffer.device))
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Weights of 1e9 cancel to a prediction of 1, so `.float()` must leave them as they are,
        # and so must a move to MPS, which has no float64.
        present = next((buffer.device for buffer in self.buffers()), None)
        device = fn(torch.empty(0, device=present)).device
        if device.type == "mps":
            return self
        return super()._apply(lambda tensor: tensor.to(device), recurse)


def in_threads(
    context: FitContext, work: Callable[[Any], _Outcome], items: Sequence[Any], label: str
) -> list[_Outcome]:
    """Call `work` with each item, in several threads and with a progress bar."""
    outcomes = []
    with (
        context.threads() as threads,
        progress_bar(label, len(items), "fits", context.progress) as bar,
    ):
        for outcome in threads.map(work, items):
            outcomes.append(outcome)
            bar.update()
    return outcomes


@torch.no_grad()
def predictions(model: nn.Module, x: Array) -> Array:
    """Call a module on an array, a few thousand rows at a time."""
    return torch.cat([model(rows).cpu() for rows in torch.from_numpy(x).split(8192)]).numpy()


def spread(values: Array) -> Array:
    """Compute each column's standard deviation, safe from overflow; 1 for a constant column."""
    centred = values - values[0]
    largest = np.abs(centred).max(axis=0)
    varies = largest > 0
    largest = np.where(varies, largest, 1)
    return np.where(varies, (centred / largest).std(axis=0) * largest, 1.0)


def column_means(values: Array) -> Array:
    """Compute each column's mean, about its first value, since values may be 1e9 +- 1."""
    return np.asarray(values[0] + (values - values[0]).mean(axis=0))
