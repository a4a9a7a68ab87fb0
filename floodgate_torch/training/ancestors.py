"""`start=`: the surrogate that a fit goes on from, and which runs it leaves free to judge.

Model k of the new fit goes on from model k of the earlier one. So a run keeps its fold, and one
that every earlier model saw can never judge a later one.
"""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.guards import output_chunks
from floodgate_torch.options.fitting import Factory, is_factory
from floodgate_torch.problem.selection import FoldAssignment
from floodgate_torch.runs.store import RunStore, chunks, design_of
from floodgate_torch.surrogates.family import Start, TrainingRuns, use_factory
from floodgate_torch.surrogates.seen import FRESH, RoundedCopies, SeenRuns, needs_positions
from floodgate_torch.surrogates.stack import with_source
from floodgate_torch.surrogates.surrogate import (
    Blueprint,
    Surrogate,
    is_retrained,
    load_surrogate,
    require_factory,
    stored_blueprint,
)
from floodgate_torch.surrogates.user_models import our_surrogate


def _refusal(reason: str) -> FloodgateError:
    return Code.CANNOT_START.refusal(reason=reason)


@dataclass(frozen=True)
class Ancestor:
    """The surrogate that a fit goes on from. Its record holds the runs of its own ancestors too.

    Attributes:
        surrogate: A copy of it, on the CPU.
        factory: What builds its module, if the user gave that again.
    """

    surrogate: Surrogate
    seen: SeenRuns
    factory: Factory | None

    @classmethod
    def of(cls, start: Any, model: Any) -> Self:
        """Take the arguments `start` and `model` of `fg.train`."""
        factory = model if is_factory(model) else None
        if isinstance(start, str | os.PathLike):
            start = load_surrogate(start, model=factory)
        surrogate = our_surrogate(start)
        if surrogate is None:
            raise _refusal(
                f"it is a {type(start).__name__}, and no surrogate or checkpoint of ours"
            )
        if surrogate.seen is None or is_retrained(surrogate):
            raise _refusal("its weights were changed by hand, so the runs that it saw are unknown")
        if "estimator" in surrogate.info:
            raise _refusal("an estimator is always fitted anew, to the old runs and the new")
        if factory:
            require_factory(surrogate, True, surrogate.info, "start")
        elif model:
            _require_same_model(model, surrogate)
        return cls(_copy_of(surrogate, factory), surrogate.seen, factory)

    @property
    def model(self) -> Any:
        """The argument `model` that gives the same architecture."""
        settings = self.surrogate.blueprint.model
        return self.factory_of(0) if settings.architecture == "module" else settings.model_dump()

    @property
    def split(self) -> dict[str, int] | None:
        """The default split, under which every run that could judge it can judge the new fit."""
        return None if self.seen.folds is None else {"folds": len(self.surrogate.folds)}

    def described(self) -> dict[str, Any]:
        """Give the entries of the new surrogate's `info` that concern it."""
        info = self.surrogate.info
        generation = info.get("start", {}).get("generation", 0) + 1
        start = {"seal": self.surrogate.record.seal, "generation": generation}
        module = {"module": info["module"]} if "module" in info and not self.factory else {}
        return {"start": start | {"runs": len(self.seen.hashes)}, **module}

    def outputs_among(self, runs: RunStore, asked: list[str] | None) -> list[str]:
        """Name the outputs to fit, which are its own. Refuse runs with other columns."""
        inputs = self.surrogate.inputs
        outputs = list(self.surrogate.outputs)
        if runs.inputs.names != inputs.names:
            raise _refusal(
                f"its inputs are {quote_names(inputs.names)}, in that order, but the runs have "
                f"{quote_names(runs.inputs.names)}"
            )
        for name, marginal in inputs.by_name.items():
            if marginal.labels != runs.inputs.by_name[name].labels:
                raise _refusal(f'the runs have other labels of "{name}", or another order of them')
        if not set(outputs) <= set(runs.outputs) or set(asked or outputs) != set(outputs):
            raise _refusal(
                f"it predicts {quote_names(outputs)}, and not {quote_names(asked or runs.outputs)}"
            )
        return outputs

    def legacy_in(self, runs: RunStore, folds: int | None) -> "Legacy":
        """Find its runs among these, for a fit with so many folds."""
        seen = self.seen.suited_to(x for _, x, _ in chunks(runs)).for_heir(folds)
        blocks = design_of(runs).blocks
        columns = list(range(len(runs.inputs)))
        assignment = FoldAssignment(seen, columns, len(self.surrogate.folds), blocks)
        rounded = RoundedCopies(seen)
        inherited = np.empty(len(runs), dtype=np.int8)
        recognised = 0
        for rows, x, _, succeeded in output_chunks(runs, []):
            block_folds, recorded = assignment.assign(rows, x)
            in_known_block = np.isin(blocks.of(rows), blocks.of(rows[recorded]))
            inherited[rows] = np.where(in_known_block, block_folds, FRESH)
            rounded.add(x[succeeded & ~recorded])
            recognised += int(recorded.sum())
        if rounded.detected():
            raise _refusal(
                "the runs hold rounded copies of those that it saw, which cannot all be told from "
                "new ones. Use the originals, or only the new runs"
            )
        only_by_position = seen.positional and seen.by_value is None
        if only_by_position != needs_positions(runs.inputs) or (
            only_by_position and recognised < len(seen.hashes)
        ):
            raise _refusal(
                "all inputs are discrete, so the runs that it saw are known only by their "
                "position. Append the new runs to the old ones"
            )
        absent_runs = max(0, len(seen.hashes) - recognised)
        if absent_runs:
            log_diagnostics([Code.OLD_RUNS_ABSENT(runs=absent_runs)])
        return Legacy(self, seen, inherited, absent_runs)

    def factory_of(self, fold: int) -> Factory | None:
        """Give what builds a fold's module: the user's factory, or else a maker of copies."""
        members = self.surrogate.folds[fold].members
        return self.factory or (members["module"].network.copy if "module" in members else None)


@dataclass(frozen=True)
class Legacy:
    """What an ancestor leaves to a fit of some runs.

    Attributes:
        seen: The ancestor's record, with the folds that still hold in the new fit.
        folds: For each run of the file, the fold that it keeps, `SEEN_BY_ALL` or `FRESH`.
        absent_runs: How many of the ancestor's runs the file lacks.
    """

    ancestor: Ancestor
    seen: SeenRuns
    folds: NDArray[np.int8]
    absent_runs: int

    def handed_to(self, runs: TrainingRuns) -> TrainingRuns:
        """Give a fold the model that it goes on from."""
        stacks = self.ancestor.surrogate.folds
        number = runs.fold % len(stacks)
        start = Start(stacks[number], ~np.isin(self.folds, [FRESH, number]), self.absent_runs)
        recipe = replace(runs.recipe, factory=self.ancestor.factory_of(number))
        runs = replace(runs, start=start, recipe=recipe)
        if recipe.network_only and start.stack.sources:
            return _as_study_runs(runs, start.stack.sources)
        return runs


def _as_study_runs(runs: TrainingRuns, sources: int) -> TrainingRuns:
    """Add the input that a network has if it drew on extra runs. It is 0 for the study's runs."""

    def read(rows: Indices) -> tuple[Array, Array]:
        x, y = runs.reader(rows)
        return np.pad(x, [(0, 0), (0, 1)]), y

    return replace(runs, inputs=with_source(runs.inputs, sources), reader=read, sources=sources)


def _require_same_model(model: Any, surrogate: Surrogate) -> None:
    settings = surrogate.blueprint.model.model_dump()
    if not isinstance(model, Mapping) or any(settings.get(key) != model[key] for key in model):
        raise _refusal(
            f"it keeps its architecture, {settings['architecture']}, and its settings, but model "
            f"is {model!r:.80}"
        )


def _copy_of(surrogate: Surrogate, factory: Factory | None) -> Surrogate:
    """Copy a surrogate to the CPU. With a factory, its module is built anew and then checked."""
    if factory is None:
        return copy.deepcopy(surrogate).cpu().eval()
    rebuilt = Surrogate(Blueprint.model_validate(stored_blueprint(surrogate)))
    use_factory(rebuilt, factory)
    rebuilt.load_state_dict(surrogate.state_dict())
    rebuilt.record = surrogate.record
    return rebuilt.eval()
