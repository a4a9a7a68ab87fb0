"""A stiff solver for many runs of one mass-action system, each with its own step size.

The method is Rodas3 (Sandu et al. 1997), a Rosenbrock method of order 3. With the exact Jacobian
it keeps every linear invariant, such as a count of atoms. Runs lie along the last axis.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from floodgate_torch.basics.seeds import Array, Indices, Mask

_FIRST_STEP = 1e-4
MOST_STEPS = 3000


class SparseLU:
    """Gaussian elimination on one pattern of nonzeros, planned once and done for all runs at once.

    Pivots are diagonal, in Markowitz's order. A poor one shows as a failed step, and a shorter
    step makes the diagonal dominant.
    """

    def __init__(self, pattern: Mask) -> None:
        filled, left, plan = (
            pattern | np.eye(len(pattern), dtype=bool),
            list(range(len(pattern))),
            [],
        )
        while left:
            rest = filled[np.ix_(left, left)]
            pivot = left.pop(int(((rest.sum(0) - 1) * (rest.sum(1) - 1)).argmin()))
            others = np.array(left, dtype=np.int64)
            rows, columns = others[filled[others, pivot]], others[filled[pivot, others]]
            filled[np.ix_(rows, columns)] = True
            plan.append((pivot, rows, columns))
        #: Where each entry is stored: a pivot, then its column, then its row, side by side.
        self.slot = np.full(filled.shape, -1)
        self.size, self.plan = 0, []
        for pivot, rows, columns in plan:
            below = slice(self.size + 1, self.size + 1 + len(rows))
            beside = slice(below.stop, below.stop + len(columns))
            self.slot[pivot, pivot] = self.size
            self.slot[rows, pivot] = range(below.start, below.stop)
            self.slot[pivot, columns] = range(beside.start, beside.stop)
            self.plan.append((pivot, self.size, rows, below, columns, beside))
            self.size = beside.stop

    def factor(self, entries: Array) -> None:
        """Overwrite the entries, (size, runs), with their factors."""
        for _, diagonal, rows, below, columns, beside in self.plan:
            entries[below] /= entries[diagonal]
            if len(columns):
                for slots, multiplier in zip(
                    self.slot[rows][:, columns], entries[below], strict=True
                ):
                    entries[slots] -= multiplier * entries[beside]

    def solve(self, factors: Array, b: Array) -> Array:
        """Overwrite `b`, (unknowns, runs), with the solution."""
        for pivot, _, rows, below, _, _ in self.plan:
            if len(rows):
                b[rows] -= factors[below] * b[pivot]
        for pivot, diagonal, _, _, columns, beside in reversed(self.plan):
            if len(columns):
                b[pivot] -= np.einsum("jr,jr->r", factors[beside], b[columns])
            b[pivot] /= factors[diagonal]
        return b


class MassAction:
    """dy/dt = change @ (k y[first] y[second]).

    Args:
        reactants: For each reaction, its one or two species.
        change: Net amounts made, (species, reactions).
    """

    def __init__(self, reactants: Sequence[Sequence[int]], change: Array) -> None:
        self.change = sparse.csr_array(change)
        self.first: Indices = np.array([each[0] for each in reactants])
        self.paired: Indices = np.flatnonzero([len(each) == 2 for each in reactants])
        self.second: Indices = np.array(
            [each[1] for each in reactants if len(each) == 2], dtype=np.int64
        )
        # Each rate has one partial derivative for each of its reactants.
        by = np.concatenate([self.first, self.second])
        effects = sparse.coo_array(np.hstack([change, change[:, self.paired]]))
        pattern = np.zeros((len(change), len(change)), dtype=bool)
        pattern[effects.row, by[effects.col]] = True
        self.lu = SparseLU(pattern)
        slots = self.lu.slot[effects.row, by[effects.col]]
        shape = (self.lu.size, len(by))
        self.minus_jacobian = sparse.csr_array((-effects.data, (slots, effects.col)), shape)

    def _by_first(self, y: Array, k: Array) -> Array:
        partial = k.copy()
        partial[self.paired] *= y[self.second]
        return partial

    def slope(self, y: Array, k: Array) -> Array:
        return np.asarray(self.change @ (self._by_first(y, k) * y[self.first]))

    def _step(self, y: Array, k: Array, h: Array) -> tuple[Array, Array]:
        """The state after steps `h`, and an estimate of its error."""
        partials = np.vstack([self._by_first(y, k), k[self.paired] * y[self.first[self.paired]]])
        matrix = self.minus_jacobian @ partials
        matrix[self.lu.slot.diagonal()] += 2 / h
        self.lu.factor(matrix)
        slope = self.change @ (partials[: len(k)] * y[self.first])
        k1 = self.lu.solve(matrix, slope.copy())
        k2 = self.lu.solve(matrix, slope + 4 / h * k1)
        k3 = self.lu.solve(matrix, self.slope(y + 2 * k1, k) + (k1 - k2) / h)
        embedded = y + 2 * k1 + k3
        k4 = self.lu.solve(matrix, self.slope(embedded, k) + (k1 - k2 - 8 / 3 * k3) / h)
        return embedded + k4, k4

    def integrate(self, y: Array, k: Array, times: Array, rtol: float, atol: float) -> Array:
        """States at increasing `times`, (times, species, runs); NaN for a run that fails."""
        out = np.full((len(times), *y.shape), np.nan)
        run = np.arange(y.shape[1])
        t, h = np.zeros(len(run)), np.full(len(run), _FIRST_STEP)
        stage, steps = np.zeros((2, len(run)), dtype=np.int64)
        while len(run):
            arrives = t + h >= times[stage]
            step = np.where(arrives, times[stage] - t, h)
            with np.errstate(all="ignore"):
                new, error = self._step(y, k, step)
                error /= atol + rtol * np.maximum(np.abs(y), np.abs(new))
                size = np.nan_to_num(np.sqrt(np.mean(error**2, axis=0)), nan=np.inf)
                # A negative concentration is no small error: it can grow without bound.
                size[(new < -10 * atol).any(axis=0) & (size < 8)] = 8
                accepted, growth = size <= 1, np.clip(0.9 * size ** (-1 / 3), 0.2, 6)
            arrives &= accepted
            y, t = np.where(accepted, new, y), np.where(accepted, t + step, t)
            h = np.where(arrives, h, step * growth)
            out[stage[arrives], :, run[arrives]] = y[:, arrives].T
            stage, steps = stage + arrives, np.where(arrives, 0, steps + 1)
            stuck = (steps >= MOST_STEPS) | (h < 1e-16 * np.maximum(t, 1e-3))
            out[:, :, run[stuck]] = np.nan
            if not (going := (stage < len(times)) & ~stuck).all():
                run, t, h, stage, steps = (each[going] for each in (run, t, h, stage, steps))
                y, k = y.compress(going, axis=1), k.compress(going, axis=1)
        return out
