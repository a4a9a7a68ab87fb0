"""Roles from what columns do. A name or a pattern raises a suspicion, and the outputs settle it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code, choice_refusal
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.importing.columns import Column
from floodgate_torch.importing.result_columns import explained_by_a_quadratic, quadratic_errors
from floodgate_torch.importing.switches import switches_in
from floodgate_torch.inputs.column_roles import Role, may_count, may_say_how_it_ended
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.cells import MISSING, POINT, cleaned
from floodgate_torch.readers.table import Table

_CELLS, _MOST_OUTPUTS, _MOST_COLUMNS = 2**19, 8, 300
#: A column has an effect if it explains this share of the variance, at this level of doubt.
_SHARE, _LEVEL = 0.005, 1e-5
_FEW_LEVELS, _STATUS_LEVELS = 12, 5


class Evidence:
    """The first rows of some tables, as numbers. Text is the position of its label.

    Args:
        pool: The columns that may be inputs.
        declared: Those among them that the law names.
        output_names: Given if the inputs are settled, so that a column can only become an output.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        pool: Sequence[Column],
        declared: Collection[Column],
        outputs: Sequence[Column],
        settings: ImportSettings,
        output_names: Sequence[str] = (),
    ) -> None:
        self.output_names = list(output_names)
        heads = [table.head(_CELLS) for table in tables]
        rows = min(len(head.lines) for head in heads)
        self.settings, self.place = settings, tables[0].place
        self.outputs = outputs[:: -(-len(outputs) // _MOST_OUTPUTS)]
        self.cells, self.values = {}, {}
        for column in (*pool, *self.outputs):
            cells = self.cells[column] = heads[column.table].columns[column.position][:rows]
            self.values[column] = (
                _coded(cells)
                if column.kind == "text" or column.unit
                else tables[column.table].numbers_of(cells)
            )
        self.roles = {column: Role.DATA if column in declared else column.role for column in pool}
        self.y = np.column_stack([self.values[column] for column in self.outputs])
        index = NameIndex(column.name for column in pool)
        told: dict[Column, Role] = {}
        for name in settings.keep:
            if not index.find(name):
                raise unknown_name_error(
                    f"column in {format_option(keep=...)}:", name, (c.label for c in pool)
                )
            told |= {pool[at]: Role.DATA for at in index.find(name)}
        for name, _, mark in (text.rpartition("=") for text in settings.failed_values):
            for column in (pool[at] for at in index.find(name) if name):
                told[column] = Role.STATUS
                self.y[np.isin(list(map(_text, self.cells[column])), cleaned(mark))] = np.nan
            self.y[self.y == POINT.parse(mark)] = np.nan
        self.roles |= told
        self.marked = [column for column, role in told.items() if role is Role.STATUS]
        self.open = [c for c in pool if c.name and c.varies and c not in declared and c not in told]

    def settled(self) -> tuple[dict[Column, Role], list[Diagnostic]]:
        """Each column's role, and notes. Raises a question where two readings differ."""
        roles, notes = self.roles, []
        for column in self.open:
            if roles[column] in (Role.DATA, Role.STATUS) and self._marks_failure(column):
                roles[column] = Role.STATUS
        counters = [c for c in self.open if roles[c] is Role.DATA and self._counts(c)]
        roles |= dict.fromkeys(counters, Role.IDENTIFIER)
        for column in self.open if len(roles) <= _MOST_COLUMNS else ():
            if column in counters:
                roles[column] = Role.IDENTIFIER if self._numbers_rows(column) else Role.DATA
            elif roles[column] not in (Role.DATA, Role.REMARK, Role.EMPTY) and self._acts(column):
                roles[column] = Role.DATA
                notes.append(Code.TAKEN_AS_INPUT(names=[column.name]))
        blank = [c for c in self.open if roles[c] is Role.REMARK and c.kind != "text"]
        if blank and (inputs := self._inputs()):
            x = np.column_stack([self.values[column] for column in (*inputs, *blank)])
            switched = {each.column - len(inputs) for each in switches_in(x, self.y)}
            roles |= {column: Role.DATA for at, column in enumerate(blank) if at in switched}
        return roles, notes

    def failure_flags(self) -> list[Column]:
        """Find the columns that only say which runs have no outputs. In doubt, ask."""
        flags = [column for column in self.open if self._marks_failure(column)]
        for column in self.open:
            if self.roles[column] is Role.STATUS and column not in flags:
                self._acts(column)
        # A column that still varies once its marked runs are gone is an output with a mark.
        good = np.isfinite(self.y).any(axis=1)
        return flags + [each for each in self.marked if len(np.unique(self.values[each][good])) < 2]

    def _inputs(self) -> list[Column]:
        return [column for column, role in self.roles.items() if role is Role.DATA]

    def _marks_failure(self, column: Column) -> bool:
        """Whether the outputs are missing at all its values but one. If they are stuck, it asks."""
        values = self.values[column]
        if not 1 < len(levels := np.unique(values[np.isfinite(values)])) <= _STATUS_LEVELS:
            return False
        # Every output is looked at, since a solver may leave its mark in only one of them.
        verdicts = [self._is_missing_at(column, levels, y) for y in self.y.T]
        return verdicts[int(np.argmax([len(np.unique(y[np.isfinite(y)])) for y in self.y.T]))]

    def _is_missing_at(self, column: Column, levels: Array, y: Array) -> bool:
        values = self.values[column]
        kinds = [np.unique(y[(values == level) & np.isfinite(y)]) for level in levels]
        alive = max(kinds, key=len)
        stuck = np.concatenate([own for own in kinds if own is not alive])
        if len(alive) <= _FEW_LEVELS or any(len(own) > 1 for own in kinds if own is not alive):
            return False
        named = may_say_how_it_ended(column.label)
        if not len(stuck):
            return named or (column.kind != "text" and set(levels) == {0, 1})
        far = np.abs(stuck - np.median(alive)).min() > 20 * np.ptp(alive)
        dead = [level for level, own in zip(levels, kinds, strict=True) if own is not alive]
        if far or (named and np.isin(values, dead).sum() > len(stuck)):
            raise self._failure_question(column, dead, value=stuck[0])
        return False

    def _failure_question(
        self, column: Column, levels: Iterable[float], **facts: Any
    ) -> FloodgateError:
        values, name, told = self.values[column], column.label, self.settings
        texts = [
            _text(self.cells[column][np.argmax(values == level)], str.strip) for level in levels
        ]
        marks = [*told.failed_values, *(f"{name}={text}" for text in texts)]
        readings: dict[str, Options] = {
            "Those runs failed": {"failed_values": marks, "drop_failed": True},
        }
        if not self.output_names:
            readings["It is an input"] = {"keep": [*told.keep, name]}
        elif name in self.output_names:
            readings["It is an output, and all runs are good"] = {"outputs": self.output_names}
        readings["It is neither, and all runs are good"] = {"ignore": [*told.ignore, name]}
        return choice_refusal(
            Code.MAY_MARK_FAILURE, readings, place=self.place, name=name, levels=texts, **facts
        )

    def _counts(self, column: Column) -> bool:
        """Whole numbers with no gap, each about equally often: in order, cycles or blocks."""
        values = self.values[column]
        if column.kind != "whole" or not np.isfinite(values).all():
            return False
        (levels, counts), steps = np.unique(values, return_counts=True), np.diff(values)
        cycles = np.isin(steps, [0, 1]) | (values[1:] == levels[0])
        orderly = (cycles.all() and len(values) > 20) or (len(levels) > 9 and np.ptp(counts) == 0)
        return bool(orderly and (np.diff(levels) == 1).all() and counts.max() > 1)

    def _numbers_rows(self, column: Column) -> bool:
        """A swept input counts in the same way, but does not fix the others, and has an effect."""
        values, others = self.values[column], [self.values[own] for own in self._inputs()]
        levels = len(np.unique(values))
        points = len(np.unique(np.nan_to_num(np.column_stack([values, *others])), axis=0))
        if others and points == levels > 9:
            return True
        return (may_count(column.label) or levels >= 20) and not self._has_effect(column)

    def _acts(self, column: Column) -> bool:
        """Whether a column that looks like bookkeeping is an input. In doubt, it asks."""
        values, role = self.values[column], self.roles[column]
        known = values[np.isfinite(values)]
        levels, counts = np.unique(known, return_counts=True)
        in_order = (np.diff(known) >= 0).all() or (np.diff(known) <= 0).all()
        many_words = column.kind == "text" and len(levels) > _FEW_LEVELS
        if many_words or (in_order and role is not Role.STATUS) or not self._has_effect(column):
            return False
        if role is Role.STATUS and len(levels) <= _STATUS_LEVELS:
            if any(_splits(values, own) for own in self.y.T):
                return False
            raise self._failure_question(column, np.delete(levels, counts.argmax()), differs=True)
        x, usable = self._others(column)
        if x.size and explained_by_a_quadratic(x[usable], values[usable]) > 0.3:
            return False
        if role in (Role.IDENTIFIER, Role.STATUS):
            return True
        if any((c.table, c.position) < (column.table, column.position) for c in self.outputs):
            return False
        name, told = column.label, self.settings
        readings = {
            "It is an input": {"keep": [*told.keep, name]},
            "It is none": {"ignore": [*told.ignore, name]},
        }
        raise choice_refusal(Code.MAY_BE_AN_INPUT, readings, place=self.place, name=name)

    def _others(self, column: Column) -> tuple[Array, Indices]:
        """The inputs, with 0 in their gaps; and the distinct rows in which this column is known."""
        own = [self.values[each] for each in self._inputs() if each is not column]
        x = np.nan_to_num(np.column_stack([*own, self.values[column]]), posinf=0, neginf=0)
        rows = np.sort(np.unique(x, axis=0, return_index=True)[1])
        return x[:, :-1], rows[np.isfinite(self.values[column][rows])][:2000]

    def _has_effect(self, column: Column) -> bool:
        """Whether it explains some of what a quadratic in the inputs leaves of an output."""
        x, rows = self._others(column)
        for y in self.y.T:
            at = rows[np.isfinite(y[rows])]
            levels, codes = np.unique(self.values[column][at], return_inverse=True)
            if len(at) < 15 or len(levels) < 2 or not np.ptp(y[at]):
                continue
            left = quadratic_errors(x[at], np.clip(y[at], *np.quantile(y[at], [0.02, 0.98])))
            ranks = 2 * stats.rankdata(codes) / len(at) - 1
            few = len(levels) <= min(_FEW_LEVELS, len(at) / 5)
            terms = (
                np.eye(len(levels))[codes] if few else np.polynomial.legendre.legvander(ranks, 3)
            )
            # It may also act only through a product with one input.
            centred = (stats.rankdata(x[at], axis=0) / len(at) - 0.5).T[:20]
            products = [np.c_[np.ones(len(at)), ranks * own] for own in centred]
            for basis in (terms, *products):
                rest, count = left - basis @ np.linalg.lstsq(basis, left)[0], basis.shape[1] - 1
                gain = left.var() - rest.var()
                ratio = gain / count / max(rest.var() / (len(at) - count - 1), 1e-300)
                if gain > _SHARE and stats.f.sf(ratio, count, len(at) - count - 1) < _LEVEL:
                    return True
        return False


def _text(cell: Any, tidy: Callable[[str], str] = cleaned) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else tidy(str(cell))


def _coded(cells: NDArray[Any]) -> Array:
    texts = np.array([cleaned(str(cell)) if cell is not None else "" for cell in cells])
    return np.where(
        np.isin(texts, [*MISSING - {"none"}]), np.nan, np.unique(texts, return_inverse=True)[1]
    )


def _splits(flag: Array, y: Array) -> bool:
    """Whether a flag only says on which side of a limit the output lies, as a result may."""
    known = np.isfinite(flag) & np.isfinite(y)
    order = y[known].argsort()
    changes, y = np.flatnonzero(np.diff(flag[known][order])), y[known][order]
    return len(changes) == 1 and bool(np.diff(y)[changes[0]] < 0.1 * np.ptp(y))
