"""Tell inputs from records of the runs, such as counters, seeds, timings and flags of failure.

A name or a pattern only raises a suspicion, and the outputs settle it. A suspect that has no effect
is set aside, as is a flag of the runs with no outputs. If its values allow two readings, we ask.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.basics.settings import Options
from floodgate_torch.basics.statistics import rankdata
from floodgate_torch.diagnostics.catalog import Code, choice_refusal
from floodgate_torch.importing.columns import Column, cell_text, columns_named
from floodgate_torch.importing.quadratics import explained_by_a_quadratic, quadratic_errors
from floodgate_torch.importing.relations import (
    MOST_COLUMNS,
    MOST_ROWS,
    PARTLY,
)
from floodgate_torch.inputs.column_roles import Role, may_count, may_say_how_it_ended
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.cells import POINT

_RECORDS = (Role.IDENTIFIER, Role.STATUS, Role.TIMING, Role.TIME, Role.SAMPLER)
_MOST_OUTPUTS = 8
#: A column has an effect if it explains this share of a variance, with at most this p-value.
_LEAST_SHARE = 0.005
_SIGNIFICANCE = 1e-5
_FEW_LEVELS = 12
_MOST_FLAG_LEVELS = 5
#: A switch must be on, and off, in at least so many runs.
_FEWEST_SWITCHED_RUNS = 5


def judge_candidates(
    candidates: Sequence[Column],
    declared: Collection[Column],
    outputs: Sequence[Column],
    settings: ImportSettings,
) -> dict[Column, Role]:
    """Give each column that may be an input its role. Those with `Role.DATA` are inputs.

    Args:
        declared: The candidates that have a declared distribution. Like those in `--keep`, they
            are never questioned.

    Raises:
        FloodgateError: A column has two readings. The message has a command for each.
    """
    vouched_for = {*declared, *_kept_columns(candidates, settings.keep)}
    roles = {column: Role.DATA if column in vouched_for else column.role for column in candidates}
    if not outputs or not candidates:
        return roles
    evidence = _Evidence(candidates, outputs, settings)
    roles |= dict.fromkeys(evidence.marked, Role.STATUS)
    doubted = [column for column in evidence.doubted if column not in vouched_for]
    counters = []
    for column in doubted:
        if roles[column] in (Role.DATA, Role.STATUS) and evidence.flags_failures(column):
            roles[column] = Role.STATUS
        elif roles[column] is Role.DATA and _counts_evenly(column):
            roles[column] = Role.IDENTIFIER
            counters.append(column)

    def inputs() -> list[Column]:
        return [column for column, role in roles.items() if role is Role.DATA]

    uncertain = []
    for column in doubted if len(candidates) <= MOST_COLUMNS else ():
        if column in counters:
            if evidence.is_swept_input(column, inputs()):
                roles[column] = Role.DATA
        elif roles[column] in _RECORDS and evidence.may_be_input(column, roles[column], inputs()):
            uncertain.append(column.label)
    if uncertain:
        readings = {
            "If it is an input": {"keep": [*settings.keep, *uncertain]},
            "If it is only a record, and should be left out": {
                "ignore": [*settings.ignore, *uncertain]
            },
        }
        raise choice_refusal(Code.MAY_BE_AN_INPUT, readings, place=evidence.place, names=uncertain)
    blank = [column for column in doubted if roles[column] is Role.REMARK and column.kind != "text"]
    roles |= dict.fromkeys(evidence.switched_inputs(blank, inputs()), Role.DATA)
    return roles


def find_failure_flags(
    inputs: Sequence[Column],
    outputs: dict[str, Column],
    unused: Sequence[Column],
    settings: ImportSettings,
) -> list[str]:
    """Once the inputs are settled, name the outputs that only say which runs failed.

    An output that the user named is not questioned.

    Raises:
        FloodgateError: A column may flag failed runs, though those have values. The message has a
            command for each reading.
    """
    unnamed = {} if settings.outputs else {column: name for name, column in outputs.items()}
    suspects = [column for column in (*unused, *unnamed) if column.kind in ("whole", "text")]
    if not suspects:
        return []
    evidence = _Evidence([*inputs, *suspects], list(outputs.values()), settings, list(outputs))
    doubted = [column for column in evidence.doubted if column not in inputs]
    flags = [column for column in doubted if evidence.flags_failures(column)]
    for column in doubted:
        if column.role is Role.STATUS and column not in flags:
            evidence.ask_if_runs_differ(column, inputs)
    # A column that still varies once its marked runs are gone is an output with a mark.
    succeeded = np.isfinite(evidence.y).any(axis=1)
    flags += [
        column for column in evidence.marked if len(np.unique(evidence.of(column)[succeeded])) < 2
    ]
    return [unnamed[flag] for flag in flags if flag in unnamed]


def _kept_columns(candidates: Sequence[Column], keep: Sequence[str]) -> list[Column]:
    kept = []
    for name, matches in columns_named(keep, candidates).items():
        if not matches:
            labels = [column.label for column in candidates]
            raise unknown_name_error(f"column in {format_option(keep=...)}:", name, labels)
        kept += matches
    return kept


def _levels(values: Array) -> Array:
    return np.unique(values[np.isfinite(values)])


def _counts_evenly(column: Column) -> bool:
    """Recognise whole numbers with no gap that recur in cycles, in blocks or equally often."""
    values = column.values
    if column.kind != "whole" or not np.isfinite(values).all():
        return False
    levels, counts = np.unique(values, return_counts=True)
    counts_up = np.isin(np.diff(values), [0, 1]) | (values[1:] == levels[0])
    is_orderly = counts_up.all() and len(values) > 20
    is_balanced = len(levels) > 9 and np.ptp(counts) == 0
    return bool((is_orderly or is_balanced) and (np.diff(levels) == 1).all() and counts.max() > 1)


class _Evidence:
    """The first runs of a few outputs, against which other columns are judged.

    Args:
        output_names: All outputs, if the inputs are settled. A flag can then be no input.

    Attributes:
        y: The outputs, (runs, outputs), with NaN where a `--failed-value` says so.
        marked: The columns that a `--failed-value` names.
        doubted: The other columns that have a name and vary.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        outputs: Sequence[Column],
        settings: ImportSettings,
        output_names: Sequence[str] = (),
    ) -> None:
        self.settings = settings
        self.output_names = output_names
        self.place = columns[0].table.place
        outputs = outputs[:: -(-len(outputs) // _MOST_OUTPUTS)]
        rows = min(len(column.head) for column in (*columns, *outputs))
        self.y = np.column_stack([output.values[:rows] for output in outputs])
        self.marked: list[Column] = []
        for text in settings.failed_values:
            name, _, mark = text.rpartition("=")
            if not name:
                self.y[self.y == POINT.parse(mark)] = np.nan
            for column in columns_named([name], columns)[name] if name else ():
                self.marked.append(column)
                self.y[column.holds(column.head[:rows], [mark])] = np.nan
        self.doubted = [
            column
            for column in columns
            if column.name and column.varies and column not in self.marked
        ]

    def of(self, column: Column) -> Array:
        """Return a column's values in these runs."""
        return column.values[: len(self.y)]

    def flags_failures(self, column: Column) -> bool:
        """Say whether the outputs are missing at all its levels but one. Ask if they are stuck."""
        if not 1 < len(_levels(self.of(column))) <= _MOST_FLAG_LEVELS:
            return False
        # Every output is looked at, since a solver may leave its mark in only one of them.
        verdicts = [self._flags_gaps_in(column, y) for y in self.y.T]
        return verdicts[np.argmax([len(_levels(y)) for y in self.y.T])]

    def _flags_gaps_in(self, column: Column, y: Array) -> bool:
        values = self.of(column)
        outcomes = {level: _levels(y[values == level]) for level in _levels(values)}
        is_binary = column.kind != "text" and set(outcomes) == {0, 1}
        is_named = may_say_how_it_ended(column.label)
        usual = outcomes.pop(max(outcomes, key=lambda level: len(outcomes[level])))
        if len(usual) <= _FEW_LEVELS or max(map(len, outcomes.values())) > 1:
            return False
        stuck = np.concatenate(list(outcomes.values()))
        if not len(stuck):
            return is_named or is_binary
        # A switch can hold an output at 0 too, so it takes a telling name or an absurd value.
        is_absurd = np.abs(stuck - np.median(usual)).min() > 20 * np.ptp(usual)
        recurs = np.isin(values, list(outcomes)).sum() > len(stuck)
        if is_absurd or (is_named and recurs):
            raise self._failure_question(column, outcomes, value=stuck[0])
        return False

    def ask_if_runs_differ(self, status: Column, inputs: Sequence[Column]) -> None:
        """Ask about a status whose rarer levels go with unusual outputs."""
        values = self.of(status)
        levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        if len(levels) <= _MOST_FLAG_LEVELS and self._has_effect(status, inputs):
            raise self._failure_question(status, np.delete(levels, counts.argmax()), differs=True)

    def _failure_question(
        self, column: Column, failed_levels: Iterable[float], **facts: Any
    ) -> FloodgateError:
        name = column.label
        settings = self.settings
        texts = [
            cell_text(column.head[np.argmax(self.of(column) == level)]) for level in failed_levels
        ]
        marks = [*settings.failed_values, *(f"{name}={text}" for text in texts)]
        readings: dict[str, Options] = {
            "If those runs failed": {"failed_values": marks, "drop_failed": True}
        }
        if not self.output_names:
            readings["If it is an input"] = {"keep": [*settings.keep, name]}
        elif name in self.output_names:
            readings["If it is an output, and all runs are good"] = {"outputs": self.output_names}
        readings["If it is neither, and all runs are good"] = {"ignore": [*settings.ignore, name]}
        return choice_refusal(
            Code.MAY_MARK_FAILURE, readings, place=self.place, name=name, levels=texts, **facts
        )

    def is_swept_input(self, counter: Column, inputs: Sequence[Column]) -> bool:
        """Tell a swept input from the number of a point, a chain or a draw, which counts alike."""
        levels = len(_levels(self.of(counter)))
        points = len(self._distinct_points(counter, inputs)[1])
        if inputs and points == levels > 9:
            return False  # It fixes all the inputs.
        may_be_record = may_count(counter.label) or levels >= 20
        return not may_be_record or self._has_effect(counter, inputs)

    def may_be_input(self, column: Column, role: Role, inputs: Sequence[Column]) -> bool:
        """Say whether a column that is named like a record has an effect, and is no result."""
        values = self.of(column)
        levels = len(_levels(values))
        if role is Role.STATUS and levels <= _MOST_FLAG_LEVELS:
            self.ask_if_runs_differ(column, inputs)
            return False
        changes = np.diff(values[np.isfinite(values)])
        # In a file that is sorted by an input or an output, the number of a row seems to act.
        is_sorted = role is not Role.STATUS and ((changes >= 0).all() or (changes <= 0).all())
        has_many_words = column.kind == "text" and levels > _FEW_LEVELS
        if is_sorted or has_many_words or not self._has_effect(column, inputs):
            return False
        x, rows = self._distinct_points(column, inputs)
        rows = rows[:MOST_ROWS]
        return not inputs or explained_by_a_quadratic(x[rows], values[rows]) <= PARTLY

    def _distinct_points(self, column: Column, inputs: Sequence[Column]) -> tuple[Array, Indices]:
        """Return the inputs, with 0 in their gaps, and the distinct runs that have this column."""
        points = np.column_stack([*map(self.of, inputs), self.of(column)])
        points = np.nan_to_num(points, posinf=0, neginf=0)
        rows = np.sort(np.unique(points, axis=0, return_index=True)[1])
        return points[:, :-1], rows[np.isfinite(self.of(column)[rows])]

    def _has_effect(self, column: Column, inputs: Sequence[Column]) -> bool:
        """Say whether a column explains some of what a quadratic in the inputs leaves over."""
        x, distinct = self._distinct_points(column, inputs)
        distinct = distinct[:MOST_ROWS]
        for y in self.y.T:
            rows = distinct[np.isfinite(y[distinct])]
            if len(rows) >= 15 and _explains_errors(self.of(column)[rows], x[rows], y[rows]):
                return True
        return False

    def switched_inputs(self, blank: Sequence[Column], inputs: Sequence[Column]) -> list[Column]:
        """Pick the mostly blank columns that are blank just where an input switches them off."""
        if not blank or not inputs:
            return []
        columns = [*inputs, *blank]
        switches = find_switches(np.column_stack([*map(self.of, columns)]), self.y)
        return [columns[switch.switched] for switch in switches]


def _explains_errors(values: Array, x: Array, y: Array) -> bool:
    """Test whether some values, alone or times one input, explain the errors of a quadratic."""
    runs = len(y)
    levels, codes = np.unique(values, return_inverse=True)
    if len(levels) < 2 or not np.ptp(y):
        return False
    errors = quadratic_errors(x, np.clip(y, *np.quantile(y, [0.02, 0.98])))
    ranks = 2 * rankdata(codes) / runs - 1
    if len(levels) <= min(_FEW_LEVELS, runs / 5):
        bases: list[Any] = [np.eye(len(levels))[codes]]
    else:
        bases = [np.polynomial.legendre.legvander(ranks, 3)]
    for centred in (rankdata(x[:, :20]) / runs - 0.5).T:
        bases.append(np.column_stack([np.ones(runs), ranks * centred]))
    for basis in bases:
        left = (errors - basis @ np.linalg.lstsq(basis, errors)[0]).var()
        gain = errors.var() - left
        terms = basis.shape[1] - 1
        freedom = runs - terms - 1
        ratio = gain / terms / max(left / freedom, 1e-300)
        if gain > _LEAST_SHARE and special.fdtrc(terms, freedom, ratio) < _SIGNIFICANCE:
            return True
    return False


@dataclass(frozen=True)
class Switch:
    """An input that is empty while another switches it off. The simulator never reads it then.

    Attributes:
        switched, switch: The columns of the two inputs in x.
        off: The values of the switch at which the other is empty.
        seen: The values that the switched input has in the other runs.
    """

    switched: int
    switch: int
    off: Array
    seen: Array


def find_switches(x: Array, y: Array) -> list[Switch]:
    """Find the switches in some runs. Runs with an empty input and no outputs merely failed."""
    gaps = np.isnan(x)
    has_gaps = gaps.any(axis=0)
    switches = []
    for switched in np.flatnonzero(has_gaps).tolist():
        empty = gaps[:, switched]
        is_rare = min(empty.sum(), (~empty).sum()) < _FEWEST_SWITCHED_RUNS
        if is_rare or np.isfinite(y[empty]).mean() < 0.5:
            continue
        for switch in np.flatnonzero(~has_gaps).tolist():
            off = np.unique(x[empty, switch])
            on = np.unique(x[~empty, switch])
            has_few_levels = len(off) == 1 or len(off) + len(on) <= _FEW_LEVELS
            if has_few_levels and not np.isin(off, on).any():
                switches.append(Switch(switched, switch, off, x[~empty, switched]))
                break
    return switches
