"""A stiff solver for many runs of one mass-action system, each with a separate step size.

The method is Rodas3 (Sandu et al. 1997), a Rosenbrock method of order 3. With the exact Jacobian
it keeps every linear invariant, such as a count of atoms. Runs lie along the last axis.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from floodgate_torch.basics.seeds import Array, Indices, Mask

_FIRST_STEP = 1e-4
#: A run fails if it takes so many steps between two of the times.
_MOST_STEPS = 3000


def _eliminations(pattern: Mask) -> Iterator[tuple[int, Indices, Indices]]:
    """Yield each pivot in Markowitz's order, with the rows below it and the columns beside it."""
    filled = pattern | np.eye(len(pattern), dtype=bool)
    remaining = list(range(len(pattern)))
    while remaining:
        rest = filled[np.ix_(remaining, remaining)]
        pivot = remaining.pop(((rest.sum(0) - 1) * (rest.sum(1) - 1)).argmin())
        others = np.array(remaining, dtype=np.int64)
        rows = others[filled[others, pivot]]
        columns = others[filled[pivot, others]]
        filled[np.ix_(rows, columns)] = True
        yield pivot, rows, columns


class SparseLU:
    """Gaussian elimination on one pattern of nonzeros, planned once and done for all runs at once.

    Pivots are diagonal. A poor one shows as a failed step, and a shorter step makes the diagonal
    dominant.

    Attributes:
        slot: Where each entry is stored. A pivot, its column and its row lie side by side.
        size: The number of stored entries.
    """

    def __init__(self, pattern: Mask) -> None:
        self.slot = np.full(pattern.shape, -1)
        self.size = 0
        self._plan = []
        for pivot, rows, columns in _eliminations(pattern):
            diagonal = self.size
            below = slice(diagonal + 1, diagonal + 1 + len(rows))
            beside = slice(below.stop, below.stop + len(columns))
            self.slot[pivot, pivot] = diagonal
            self.slot[rows, pivot] = range(below.start, below.stop)
            self.slot[pivot, columns] = range(beside.start, beside.stop)
            self._plan.append((pivot, diagonal, rows, below, columns, beside))
            self.size = beside.stop

    def factor(self, entries: Array) -> None:
        """Overwrite the entries, (size, runs), with their factors."""
        for _, diagonal, rows, below, columns, beside in self._plan:
            entries[below] /= entries[diagonal]
            if len(columns):
                updated = self.slot[rows][:, columns]
                for slots, multiplier in zip(updated, entries[below], strict=True):
                    entries[slots] -= multiplier * entries[beside]

    def solve(self, factors: Array, b: Array) -> Array:
        """Overwrite `b`, (unknowns, runs), with the solution, and return it."""
        for pivot, _, rows, below, _, _ in self._plan:
            if len(rows):
                b[rows] -= factors[below] * b[pivot]
        for pivot, diagonal, _, _, columns, beside in reversed(self._plan):
            if len(columns):
                b[pivot] -= np.einsum("jr,jr->r", factors[beside], b[columns])
            b[pivot] /= factors[diagonal]
        return b


class MassAction:
    """The system dy/dt = change @ (k y[first] y[second]).

    Args:
        reactants: For each reaction, its one or two species.
        change: The net amounts made, (species, reactions).
    """

    def __init__(self, reactants: Sequence[Sequence[int]], change: Array) -> None:
        self._change = sparse.csr_array(change)
        self._first = np.array([species[0] for species in reactants])
        self._paired = np.flatnonzero([len(species) == 2 for species in reactants])
        self._second = np.array([species[-1] for species in reactants])[self._paired]
        # Each rate has one partial derivative for each of its reactants.
        variables = np.concatenate([self._first, self._second])
        effects = sparse.coo_array(np.hstack([change, change[:, self._paired]]))
        entries = (effects.row, variables[effects.col])
        pattern = np.zeros((len(change), len(change)), dtype=bool)
        pattern[entries] = True
        self._lu = SparseLU(pattern)
        self._minus_jacobian = sparse.csr_array(
            (-effects.data, (self._lu.slot[entries], effects.col)), (self._lu.size, len(variables))
        )

    def _partials_by_first(self, y: Array, k: Array) -> Array:
        partials = k.copy()
        partials[self._paired] *= y[self._second]
        return partials

    def _slope(self, y: Array, k: Array) -> Array:
        return self._change @ (self._partials_by_first(y, k) * y[self._first])

    def _step(self, y: Array, k: Array, h: Array) -> tuple[Array, Array]:
        """Return the state after steps `h`, and an estimate of its error."""
        by_first = self._partials_by_first(y, k)
        by_second = k[self._paired] * y[self._first[self._paired]]
        matrix = self._minus_jacobian @ np.vstack([by_first, by_second])
        matrix[self._lu.slot.diagonal()] += 2 / h
        self._lu.factor(matrix)
        solve = self._lu.solve
        slope = self._change @ (by_first * y[self._first])
        k1 = solve(matrix, slope.copy())
        k2 = solve(matrix, slope + 4 / h * k1)
        k3 = solve(matrix, self._slope(y + 2 * k1, k) + (k1 - k2) / h)
        embedded = y + 2 * k1 + k3
        k4 = solve(matrix, self._slope(embedded, k) + (k1 - k2 - 8 / 3 * k3) / h)
        return embedded + k4, k4

    def integrate(self, y: Array, k: Array, times: Array, rtol: float, atol: float) -> Array:
        """Return the states at increasing `times`, (times, species, runs), and NaN if a run fails.

        Args:
            y: The states at time 0, (species, runs).
            k: The rate constants, (reactions, runs).
        """
        states = np.full((len(times), *y.shape), np.nan)
        # These hold only the runs that are still going. `stage` is the next time's position.
        run = np.arange(y.shape[1])
        t = np.zeros(len(run))
        h = np.full(len(run), _FIRST_STEP)
        stage = np.zeros_like(run)
        steps = np.zeros_like(run)
        while len(run):
            arrives = t + h >= times[stage]
            step = np.where(arrives, times[stage] - t, h)
            with np.errstate(all="ignore"):
                new, error = self._step(y, k, step)
                error /= atol + rtol * np.maximum(np.abs(y), np.abs(new))
                error_norm = np.nan_to_num(np.sqrt(np.mean(error**2, axis=0)), nan=np.inf)
                # A negative concentration is no small error: it can grow without bound.
                error_norm[(new < -10 * atol).any(axis=0) & (error_norm < 8)] = 8
                growth = np.clip(0.9 * error_norm ** (-1 / 3), 0.2, 6)
            accepted = error_norm <= 1
            arrives &= accepted
            y = np.where(accepted, new, y)
            t = np.where(accepted, t + step, t)
            h = np.where(arrives, h, step * growth)
            states[stage[arrives], :, run[arrives]] = y[:, arrives].T
            stage += arrives
            steps = np.where(arrives, 0, steps + 1)
            stuck = (steps >= _MOST_STEPS) | (h < 1e-16 * np.maximum(t, 1e-3))
            states[:, :, run[stuck]] = np.nan
            going = (stage < len(times)) & ~stuck
            if not going.all():
                run, t, h, stage, steps, y, k = (
                    values.compress(going, axis=-1) for values in (run, t, h, stage, steps, y, k)
                )
        return states
