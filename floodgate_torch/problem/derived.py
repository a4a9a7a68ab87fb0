"""Outputs that are computed from others: more columns of the runs, and of the surrogate."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards import succeeded
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.problem.expression_values import Value, value_of
from floodgate_torch.problem.expressions import Definition, mistake, parse_definition
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.store import RunStore, chunk_rows, header_of, outputs_of, run_number
from floodgate_torch.surrogates.combined import summed_terms
from floodgate_torch.surrogates.devices import sent_to
from floodgate_torch.surrogates.evaluators import Evaluator, pieces

_MOST_VALUES = 2**18


class Derived:
    """Some definitions, checked against the names of some runs.

    Args:
        texts: Each may use the inputs, the outputs, and those before it.
        wanted: If any of them is among these names, the others only serve as parts.

    Attributes:
        definitions: Those that are wanted, by name.
        outputs: The simulator's outputs that they use, each with its place among those.
        uses: Those of each single definition, wanted or not.
        columns: The inputs that they use.
        events: Those that are either true or false.
    """

    def __init__(self, texts: Sequence[str], runs: RunStore, wanted: Collection[str] = ()) -> None:
        self.runs = runs
        self.outputs: dict[str, int] = {}
        self.uses: dict[str, list[str]] = {}
        self.columns: list[int] = []
        self._meanings: dict[str, int | tuple[Indices, OutputSpec | None]] = {}
        # Trying each on zeros finds every mistake, and every name that is used.
        y = torch.zeros(len(runs.outputs), 1).double()
        x = dict(enumerate(torch.zeros(len(runs.inputs), 1).double()))
        definitions = [parse_definition(text) for text in texts]
        tried: dict[str, Value] = {}
        for definition in definitions:
            if definition.name in tried or definition.name in self._names:
                reason = f'The name "{definition.name}" is taken. Choose another.'
                raise mistake(definition.text, 0, reason)
            self.outputs, self._meanings = {}, {}
            tried[definition.name] = value_of(definition, partial(self._named, tried, y, x), y[:1])
            indirect = (output for name in definition.names for output in self.uses.get(name, ()))
            self.uses[definition.name] = list(dict.fromkeys([*self.outputs, *indirect]))
            if not self.uses[definition.name]:
                reason = "It uses no output of the simulator."
                raise mistake(definition.text, definition.root.position, reason)
        chosen = [each for each in definitions if each.name in wanted] or definitions
        self.definitions = {each.name: each for each in chosen}
        self.events = [name for name in self.definitions if tried[name].event]
        self._needed = _with_parts(chosen, definitions)
        self.outputs, self.columns, self._meanings = {}, [], {}
        self(y, x)

    @cached_property
    def _series(self) -> dict[str, OutputSpec]:
        return {each.name: each for each in outputs_of(self.runs, self.runs.outputs) if each.dims}

    @cached_property
    def _names(self) -> list[str]:
        return [*dict.fromkeys([*self.runs.outputs, *self._series, *self.runs.inputs.names])]

    def _meaning(self, typed: str) -> int | tuple[Indices, OutputSpec | None]:
        """An input's column; or the places of some outputs, and their series."""
        found = [typed] if typed in self._names else []
        found = found or [self._names[at] for at in NameIndex(self._names).find(typed)]
        if len(found) != 1:
            raise unknown_name_error("name", typed, [*self.uses, *reversed(self._names)])
        name, inputs = found[0], self.runs.inputs
        if name in self.runs.outputs or name in self._series:
            series = None if name in self.runs.outputs else self._series[name]
            steps = series.outputs if series else [name]
            return np.array([self.outputs.setdefault(n, len(self.outputs)) for n in steps]), series
        if inputs.marginals[column := inputs.names.index(name)].labels:
            raise FloodgateError(f'"{name}" has labels, and no numbers.')
        self.columns.append(column)
        return column

    def _named(
        self, defined: Mapping[str, Value], y: Tensor, x: Mapping[int, Tensor], name: str
    ) -> Value:
        """Look a name up among the earlier definitions, the inputs and the outputs."""
        if name in defined:
            return defined[name]
        if name not in self._meanings:
            self._meanings[name] = self._meaning(name)
        meaning = self._meanings[name]
        if isinstance(meaning, int):
            return Value(x[meaning][None])
        return Value(y.index_select(0, sent_to(y.device, meaning[0])), meaning[1])

    def __call__(self, y: Tensor, x: Mapping[int, Tensor]) -> Tensor:
        """(definitions, ...), from the `outputs`, (outputs, ...), and each of the `columns`."""
        values: dict[str, Value] = {}
        for definition in self._needed:
            values[definition.name] = value_of(
                definition, partial(self._named, values, y, x), y[:1]
            )
        return torch.cat([y[:0], *(values[name].numbers for name in self.definitions)])

    @cached_property
    def _places(self) -> list[int]:
        place = {name: at for at, name in enumerate(self.runs.outputs)}
        return [place[name] for name in self.outputs]

    def _of_runs(self, start: int, x: Array, y: Array) -> Array:
        used = y[:, self._places]
        inputs = {j: torch.tensor(x[:, j]) for j in self.columns}
        found = self(torch.from_numpy(used).T, inputs).T.numpy()
        known = succeeded(x, used)
        for row, column in np.argwhere(~np.isfinite(found) & known[:, None])[:1]:
            text, run = (
                [*self.definitions.values()][column].text,
                run_number(self.runs, start + row),
            )
            raise Code.UNDEFINED_EXPRESSION.refusal(text=text, run=run, value=found[row, column])
        return found

    def beside_runs(self) -> RunStore:
        """The runs, with these as their last outputs."""
        if not self.definitions:
            return self.runs

        def read(start: int, stop: int) -> tuple[Array, Array]:
            x, y = self.runs.read(start, stop)
            return x, np.hstack([y, self._of_runs(start, x, y)])

        header = replace(header_of(self.runs), outputs=(*self.runs.outputs, *self.definitions))
        return RunStore(header, len(self.runs), read, self.runs.path)

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """From the first runs: the range of the `outputs`, (2, outputs), and a value of each."""
        x, y = self.runs.read(0, chunk_rows(len(self.runs.inputs) + len(self.runs.outputs)))
        used, own = (np.ma.masked_invalid(v) for v in (y[:, self._places], self._of_runs(0, x, y)))
        return np.ma.stack([used.min(axis=0), used.max(axis=0)]).filled(0), own.mean(0).filled(0)


def _with_parts(
    chosen: Sequence[Definition], definitions: Sequence[Definition]
) -> list[Definition]:
    """List the chosen definitions and all those that they rest on, in their order."""
    needed = {each.name for each in chosen}
    for definition in reversed(definitions):
        if definition.name in needed:
            needed.update(definition.names)
    return [each for each in definitions if each.name in needed]


class DerivedEvaluator:
    """The definitions at each single redraw, since the mean of h(f) is not h of the mean of f.

    Args:
        inner: Gives the outputs that they use.
    """

    def __init__(self, derived: Derived, inner: Evaluator, device: torch.device) -> None:
        self.derived, self.inner = derived, inner
        self.terms = summed_terms(inner) + len(derived.outputs) - 1
        self.range, self.usual = (torch.as_tensor(own, device=device) for own in derived.typical)

    def _defined(self, f: Tensor, x: Mapping[int, Tensor]) -> Tensor:
        """A surrogate may overshoot into the root of a negative number. Any value will do."""
        found, (low, high) = self.derived(f, x), self.range[..., None, None]
        found = torch.where(found.isfinite(), found, self.derived(f.clamp(low, high), x))
        return torch.where(found.isfinite(), found, self.usual[:, None, None])

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        kept, columns, rows = list(redraws), self.derived.columns, len(x)
        if not targets:
            f, none = self.inner(x, (), 0)
            own = self._defined(f[:, None], {j: x[None, :, j] for j in columns})
            return own[:, 0], none.new_empty(len(own), 0, rows)
        count, changes = kept[0].values.shape[1], x.new_zeros(len(self.usual), targets, rows)
        # Several redraws of a row stand as several rows with one redraw each.
        for at in pieces(count, _MOST_VALUES // (rows * targets * len(self.derived.outputs))):
            single = [replace(each, values=each.values[:, at].flatten(1)[:, None]) for each in kept]
            tiled = x.repeat(single[0].values.shape[2] // rows, 1)
            f, moved = self.inner(tiled, single, targets)
            own = self._defined(f[:, None], {j: tiled[None, :, j] for j in columns})
            inputs = {j: _redrawn_column(tiled, j, single, targets) for j in columns}
            changes += (self._defined(moved, inputs) - own).unflatten(2, (-1, rows)).sum(2)
        return own[:, 0, :rows], changes.div_(count).add_(own[..., :rows])


def _redrawn_column(x: Tensor, column: int, redraws: Sequence[Redrawn], targets: int) -> Tensor:
    """One input after one redraw of each target, (targets, rows)."""
    values = x[:, column].repeat(targets, 1)
    for redrawn in redraws:
        for target in (each for each in redrawn.targets if column in each.columns):
            values[target.position] = redrawn.values[target.slots[target.columns.index(column)], 0]
    return values
