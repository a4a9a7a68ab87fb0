"""Outputs that are computed from others, as more columns of the runs and of the surrogate."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards import succeeded
from floodgate_torch.problem.expressions import Definition, Value, mistake, parse_definition
from floodgate_torch.problem.mapped import MappedEvaluator
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.store import RunStore, chunk_rows, header_of, outputs_of, run_number
from floodgate_torch.surrogates.devices import sent_to
from floodgate_torch.surrogates.evaluators import Evaluator


class _Meaning(NamedTuple):
    """What a name stands for: an input's column, one output, or the outputs of a series."""

    column: int | None = None
    outputs: Sequence[str] = ()
    series: OutputSpec | None = None


class Derived:
    """Some definitions, checked against the names of some runs.

    Args:
        texts: The definitions. Each may use the inputs, the outputs, and those before it.
        runs: The runs whose inputs and outputs they name.
        wanted: If any definition is among these names, the others only serve as parts.

    Attributes:
        definitions: The wanted definitions, by name.
        events: The names of those that are either true or false.
        outputs: The simulator's outputs that they use.
        columns: The columns of the inputs that they use.
        uses: The simulator's outputs behind each single definition, wanted or not.
    """

    def __init__(self, texts: Sequence[str], runs: RunStore, wanted: Collection[str] = ()) -> None:
        self.runs = runs
        self.uses: dict[str, list[str]] = {}
        self._meanings: dict[str, _Meaning] = {}
        self._trial_values: dict[str, Value] = {}
        definitions = [parse_definition(text) for text in texts]
        for definition in definitions:
            self._check(definition)

        chosen = [definition for definition in definitions if definition.name in wanted]
        self.definitions = {definition.name: definition for definition in chosen or definitions}
        self.events = [name for name in self.definitions if self._trial_values[name].event]
        self._needed = _with_parts(self.definitions, definitions)
        names = (step.text for definition in self._needed for step in definition.names)
        used = {name: self._meanings[name] for name in names if name in self._meanings}
        self.columns = [meaning.column for meaning in used.values() if meaning.column is not None]
        self.outputs = list(
            dict.fromkeys(output for meaning in used.values() for output in meaning.outputs)
        )
        row_of = {output: row for row, output in enumerate(self.outputs)}
        #: For each name of an output or a series, its rows among `outputs`.
        self._rows = {
            name: np.array([row_of[output] for output in meaning.outputs])
            for name, meaning in used.items()
        }

    def _check(self, definition: Definition) -> None:
        """Look a definition's names up, and try it on zeros, which shows every other mistake."""
        text = definition.text
        if definition.name in self.uses or definition.name in self._known_names:
            raise mistake(text, 0, f'The name "{definition.name}" is taken. Choose another.')
        zero = torch.zeros(1, 1, dtype=torch.float64)
        values = {}
        outputs: list[str] = []
        for step in definition.names:
            name = step.text
            if name in self.uses:
                values[name] = self._trial_values[name]
                outputs += self.uses[name]
                continue
            try:
                meaning = self._meanings[name] = self._meaning(name)
            except FloodgateError as error:
                raise mistake(text, step.position, str(error)) from None
            values[name] = Value(zero.expand(len(meaning.outputs) or 1, 1), meaning.series)
            outputs += meaning.outputs
        self._trial_values[definition.name] = definition.evaluate(values.__getitem__, zero)
        if not outputs:
            reason = "The expression must use at least one output of the simulator."
            raise mistake(text, definition.steps[-1].position, reason)
        self.uses[definition.name] = list(dict.fromkeys(outputs))

    @cached_property
    def _series(self) -> dict[str, OutputSpec]:
        return {spec.name: spec for spec in outputs_of(self.runs, self.runs.outputs) if spec.dims}

    @cached_property
    def _known_names(self) -> list[str]:
        return list(dict.fromkeys([*self.runs.outputs, *self._series, *self.runs.inputs.names]))

    def _meaning(self, typed: str) -> _Meaning:
        """Look a name up as it is typed, or else by the rule that matches headers to names."""
        names = self._known_names
        matches = [names.index(typed)] if typed in names else NameIndex(names).find(typed)
        if len(matches) != 1:
            raise unknown_name_error("name", typed, [*self.uses, *reversed(names)])
        name = names[matches[0]]
        if name in self.runs.outputs:
            return _Meaning(outputs=[name])
        if series := self._series.get(name):
            return _Meaning(outputs=series.outputs, series=series)
        column = self.runs.inputs.names.index(name)
        if self.runs.inputs.marginals[column].labels:
            raise FloodgateError(
                f'The input "{name}" takes labels, and an expression needs numbers.'
            )
        return _Meaning(column)

    def __call__(self, y: Tensor, x: Mapping[int, Tensor]) -> Tensor:
        """Evaluate the wanted definitions, (definitions, ...).

        Args:
            y: The values of `outputs`, (outputs, ...).
            x: The values of each of `columns`, (...).
        """
        defined: dict[str, Value] = {}

        def look_up(name: str) -> Value:
            if name in defined:
                return defined[name]
            meaning = self._meanings[name]
            if meaning.column is not None:
                return Value(x[meaning.column][None])
            return Value(y.index_select(0, sent_to(y.device, self._rows[name])), meaning.series)

        for definition in self._needed:
            defined[definition.name] = definition.evaluate(look_up, y[:1])
        return torch.cat([defined[name].numbers for name in self.definitions])

    def beside_runs(self) -> RunStore:
        """Give the runs with the wanted definitions as their last outputs."""
        if not self.definitions:
            return self.runs

        def read(start: int, stop: int) -> tuple[Array, Array]:
            x, y = self.runs.read(start, stop)
            return x, np.hstack([y, self._in_runs(start, x, y)])

        header = replace(header_of(self.runs), outputs=(*self.runs.outputs, *self.definitions))
        return RunStore(header, len(self.runs), read, self.runs.path)

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """The range of `outputs`, (2, outputs), and each definition's mean, in the first runs."""
        x, y = self.runs.read(0, chunk_rows(len(self.runs.inputs) + len(self.runs.outputs)))
        used = np.ma.masked_invalid(y[:, self._output_columns])
        ends = np.ma.stack([used.min(axis=0), used.max(axis=0)])
        means = np.ma.masked_invalid(self._in_runs(0, x, y)).mean(axis=0)
        return ends.filled(0), means.filled(0)

    @cached_property
    def _output_columns(self) -> list[int]:
        column_of = {name: column for column, name in enumerate(self.runs.outputs)}
        return [column_of[name] for name in self.outputs]

    def _in_runs(self, start: int, x: Array, y: Array) -> Array:
        """Evaluate a chunk of runs, (runs, definitions). Only a failed run may give no number."""
        used = y[:, self._output_columns]
        inputs = {column: torch.tensor(x[:, column]) for column in self.columns}
        values = self(torch.from_numpy(used).T, inputs).T.numpy()
        undefined = np.argwhere(~np.isfinite(values) & succeeded(x, used)[:, None])
        if len(undefined):
            row, column = undefined[0]
            raise Code.UNDEFINED_EXPRESSION.refusal(
                text=list(self.definitions.values())[column].text,
                run=run_number(self.runs, start + row),
                value=values[row, column],
            )
        return values


def _with_parts(wanted: Iterable[str], definitions: Sequence[Definition]) -> list[Definition]:
    """List the wanted definitions and all those that they rest on, in their order."""
    needed = set(wanted)
    for definition in reversed(definitions):
        if definition.name in needed:
            needed.update(step.text for step in definition.names)
    return [definition for definition in definitions if definition.name in needed]


def derived_evaluator(derived: Derived, inner: Evaluator, device: torch.device) -> Evaluator:
    """Make the surrogate of some derived outputs, from that of the outputs which they use."""
    host_range, host_means = derived.typical
    output_range = torch.as_tensor(host_range, device=device)[..., None, None]
    means = torch.as_tensor(host_means, device=device)[:, None, None]

    def finite_values(f: Tensor, x: Mapping[int, Tensor]) -> Tensor:
        # A surrogate may overshoot into the root of a negative number. The intervals hold for any
        # surrogate, so any value will do there.
        values = derived(f, x)
        values = torch.where(values.isfinite(), values, derived(f.clamp(*output_range), x))
        return torch.where(values.isfinite(), values, means)

    return MappedEvaluator(inner, finite_values, len(derived.outputs), derived.columns)
