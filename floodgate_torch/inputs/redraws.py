"""Draws of the inputs, and conditional redraws of targets, made on the device.

Arrays have the inputs on their first axis, so that one input's values are contiguous. K redraws of
some rows are (inputs, K, rows). Each is a function of as many uniform numbers `u`.

One array of *shared* redraws serves every target whose inputs can be redrawn one by one. A target
that holds several inputs of one factor needs their joint draw, and gets a *separate* array.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import GOLDEN, MIXING, random_stream
from floodgate_torch.inputs.copula import Copula
from floodgate_torch.inputs.distributions import SCORES
from floodgate_torch.inputs.factors import JointSample, Mixture
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal

#: In a set of columns, this says that the other shares of a mixture stay, and are not rescaled.
OTHERS_HELD = -1

_SCORE_STEP = float(SCORES[1] - SCORES[0])

#: This takes a target's position and a factor's plan for it, and gives its separate redraws.
_SeparateRedraw = Callable[[int, Any], Tensor]
#: This takes a turn, and gives values in which the inputs that have joined by then are redrawn.
_Chain = Callable[[int], Tensor]


def all_but(inputs: Inputs, columns: Collection[int]) -> list[int]:
    """Return the set that holds these columns, and redraws all the others."""
    marker = [OTHERS_HELD] if inputs.mixtures else []
    return marker + [column for column in range(len(inputs)) if column not in columns]


def hashed_uniforms(rows: Tensor, columns: int, k: int, key: int) -> Tensor:
    """Make uniform numbers, (columns, k, rows), each a hash of its row's position in the file.

    A stream of random numbers would tie the redraws to the chunk size, the rank and the device.
    This is SplitMix64, which can be read at any position.
    """
    slots = torch.arange(columns * k, device=rows.device).view(columns, k, 1)
    words = slots * _as_int64(GOLDEN) + (rows * _as_int64(GOLDEN * columns * k) + key)
    shifted = torch.empty_like(words)
    for shift, factor in MIXING:
        # torch shifts signed words arithmetically, and the mask makes the shift logical.
        torch.bitwise_right_shift(words, shift, out=shifted).bitwise_and_(2 ** (64 - shift) - 1)
        words.bitwise_xor_(shifted).mul_(_as_int64(factor))
    return words.bitwise_right_shift_(12).double().mul_(2.0**-52).add_(0.5 + 2.0**-53)


def _as_int64(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


def _index(places: Sequence[int], device: torch.device) -> Tensor:
    return torch.tensor(places, dtype=torch.int64, device=device)


class _QuantileTables:
    """Continuous marginals as maps between normal scores and values, both (marginals, ...)."""

    def __init__(self, marginals: Sequence[Marginal], device: torch.device) -> None:
        tables = np.array([marginal.table for marginal in marginals])
        self.table = torch.as_tensor(tables, device=device)

    def values(self, scores: Tensor, which: Tensor | slice = slice(None)) -> Tensor:
        """Interpolate the values at `scores`, of all the marginals or of those in `which`."""
        table = self.table[which]
        place = ((scores.flatten(1) - SCORES[0]) / _SCORE_STEP).clamp_(0, len(SCORES) - 1)
        below = place.long().clamp_(max=len(SCORES) - 2)
        values = torch.lerp(table.gather(1, below), table.gather(1, below + 1), place - below)
        return values.view(scores.shape)

    def scores(self, values: Tensor) -> Tensor:
        above = torch.searchsorted(self.table, values.contiguous()).clamp_(1, len(SCORES) - 1)
        low = self.table.gather(1, above - 1)
        high = self.table.gather(1, above)
        share = ((values - low) / (high - low)).nan_to_num_(0.5).clamp_(0, 1)
        return (above - 1 + share) * _SCORE_STEP + SCORES[0]


class _Quantiles:
    """The quantile functions of all the marginals at once, from (inputs, ...) to (inputs, ...)."""

    def __init__(self, marginals: Sequence[Marginal], device: torch.device) -> None:
        # A uniform or integer input is a linear map of its number. The others are looked up.
        ends = np.tile([0.0, 1.0], (len(marginals), 1))
        integer, tabulated, discrete = [], [], []
        for column, marginal in enumerate(marginals):
            if marginal.kind == "uniform":
                ends[column] = marginal.support
            elif marginal.kind == "integer":
                ends[column] = np.add(marginal.support, [0, 1])
                integer.append(column)
            elif marginal.discrete:
                discrete.append(column)
            elif not marginal.is_observed:
                tabulated.append(column)
        self.low = torch.as_tensor(ends[:, :1], device=device)
        self.width = torch.as_tensor(np.diff(ends), device=device)
        self.integer = _index(integer, device)
        self.tabulated = _index(tabulated, device)
        self.discrete = _index(discrete, device)
        if tabulated:
            self.tables = _QuantileTables([marginals[j] for j in tabulated], device)
        if discrete:
            self.atoms, self.steps = _step_tables([marginals[j] for j in discrete], device)

    def __call__(self, u: Tensor) -> Tensor:
        flat = u.flatten(1)
        values = torch.addcmul(self.low, flat, self.width)
        if len(self.integer):
            values[self.integer] = values[self.integer].floor()
        if len(self.tabulated):
            values[self.tabulated] = self.tables.values(torch.special.ndtri(flat[self.tabulated]))
        if len(self.discrete):
            chosen = torch.searchsorted(self.steps, flat[self.discrete].contiguous())
            values[self.discrete] = self.atoms.gather(1, chosen)
        return values.view(u.shape)


def _step_tables(marginals: Sequence[Marginal], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the values of discrete inputs, padded to one length, and the levels between them."""
    most = max(len(marginal.atoms) for marginal in marginals)
    atoms = np.array(
        [np.pad(marginal.atoms, (0, most - len(marginal.atoms)), "edge") for marginal in marginals]
    )
    steps = np.array(list(map(Marginal.cdf, marginals, atoms[:, :-1])))
    return torch.as_tensor(atoms, device=device), torch.as_tensor(steps, device=device)


class _DeviceFactor:
    """Any factor, by way of its methods on the host. The subclasses stay on the device.

    All arrays hold only the factor's inputs, and `members` are places among those. `key` seeds the
    factor's random streams, and must differ from call to call.
    """

    def __init__(self, factor: Any, device: torch.device) -> None:
        self.factor = factor
        self.device = device
        self.columns = _index(factor.columns, device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        """Prepare for a target that holds `members`.

        Returns:
            The inputs that get separate redraws, and what `redraw` needs to make these. If there
            are none, the target takes the shared redraws.
        """
        return members, members

    def draw(self, u: Tensor, key: int) -> Tensor:
        """Draw (inputs, rows)."""
        drawn = self.factor.draw(u.T.cpu().numpy(), random_stream(key, "sampler rows"))
        return torch.as_tensor(drawn.T, device=self.device)

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, _SeparateRedraw]:
        """Return the shared redraws of `x`, (inputs, rows), and the maker of separate ones."""
        rows = np.tile(x.T.cpu().numpy(), (u.shape[1], 1))
        numbers = u.flatten(1).T.cpu().numpy()

        def separate(position: int, members: list[int]) -> Tensor:
            rng = random_stream(key, "sampler redraws", position)
            drawn = self.factor.redraw(rows.copy(), members, numbers, rng)
            return torch.as_tensor(drawn, device=self.device).T.reshape(len(members), *u.shape[1:])

        return x[:, None].expand_as(u), separate

    def chain(self, x: Tensor, u: Tensor, joins: Tensor, key: int) -> _Chain:
        """Redraw ever more inputs. `joins` has the turn of each value of `x`, (inputs, rows)."""
        rows = x.T.cpu().numpy()
        numbers = u.T.cpu().numpy()

        def values(turn: int) -> Tensor:
            rng = random_stream(key, "sampler chain", turn)
            # Rows in which the same inputs have joined are redrawn in one call.
            sets, set_of_row = np.unique(
                (joins <= turn).T.cpu().numpy(), axis=0, return_inverse=True
            )
            order = set_of_row.ravel().argsort(kind="stable")
            batches = np.split(order, np.bincount(set_of_row.ravel()).cumsum()[:-1])
            redrawn = rows.copy()
            for members, batch in zip(map(np.flatnonzero, sets), batches, strict=True):
                if len(members):
                    redrawn[batch[:, None], members] = self.factor.redraw(
                        rows[batch], members.tolist(), numbers[batch], rng
                    )
            return torch.as_tensor(redrawn.T, device=self.device)

        return values


class _DeviceJointSample(_DeviceFactor):
    """All the inputs take the row that the first one's uniform number picks."""

    def __init__(self, factor: JointSample, device: torch.device) -> None:
        super().__init__(factor, device)
        self.table = torch.as_tensor(factor.rows.T.copy(), device=device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        return [], None

    def draw(self, u: Tensor, key: int) -> Tensor:
        count = self.table.shape[1]
        return self.table[:, (u[0] * count).long().clamp_(max=count - 1)]

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, _SeparateRedraw]:
        values = self.draw(u, key)
        return values, lambda position, members: values[members]

    def chain(self, x: Tensor, u: Tensor, joins: Tensor, key: int) -> _Chain:
        values = self.draw(u, key)
        return lambda turn: values


class _DeviceCopula(_DeviceFactor):
    """With P the precision matrix, the scores z_A of some inputs are normal given the rest.

    Their covariance is C = inverse(P_AA), and their mean is z_A - C (P z)_A.
    """

    def __init__(self, factor: Copula, device: torch.device) -> None:
        super().__init__(factor, device)
        self.tables = _QuantileTables(factor.marginals, device)
        self.root = torch.as_tensor(np.linalg.cholesky(factor.matrix), device=device)
        self.host_precision = np.linalg.inv(factor.matrix)
        self.precision = torch.as_tensor(self.host_precision, device=device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        if len(members) == 1:
            return [], None
        covariance = np.linalg.inv(self.host_precision[np.ix_(members, members)])
        parts = (members, covariance, np.linalg.cholesky(covariance))
        return members, [torch.as_tensor(part, device=self.device) for part in parts]

    def draw(self, u: Tensor, key: int) -> Tensor:
        return self.tables.values(self.root @ torch.special.ndtri(u))

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, _SeparateRedraw]:
        scores = self.tables.scores(x)
        noise = torch.special.ndtri(u)
        pull = self.precision @ scores

        def separate(position: int, plan: list[Tensor]) -> Tensor:
            members, covariance, root = plan
            mean = scores[members] - covariance @ pull[members]
            redrawn = mean[:, None] + torch.tensordot(root, noise[members], dims=1)
            return self.tables.values(redrawn, members)

        variance = 1 / self.precision.diagonal()[:, None]
        one_by_one = (scores - variance * pull)[:, None] + variance.sqrt()[:, None] * noise
        return self.tables.values(one_by_one), separate

    def chain(self, x: Tensor, u: Tensor, joins: Tensor, key: int) -> _Chain:
        """Order each row's scores z = L e so that the first to be redrawn come last.

        Fresh innovations e from some place on then give a draw of those given the earlier ones.
        """
        joins, order = joins.T.sort(dim=1, descending=True, stable=True)
        matrix = self.root @ self.root.T
        root = torch.linalg.cholesky_ex(matrix[order[:, :, None], order[:, None, :]]).L
        scores = self.tables.scores(x).T.gather(1, order)[..., None]
        fresh = torch.special.ndtri(u).T.gather(1, order)[..., None]
        change = fresh - torch.linalg.solve_triangular(root, scores, upper=False)

        def values(turn: int) -> Tensor:
            redrawn = (scores + root @ (change * (joins <= turn)[..., None]))[..., 0]
            return self.tables.values(torch.empty_like(redrawn).scatter_(1, order, redrawn).T)

        return values


class _DeviceMixture(_DeviceFactor):
    """In a Dirichlet distribution, the proportions among some shares depend on nothing else."""

    def __init__(self, factor: Mixture, device: torch.device) -> None:
        super().__init__(factor, device)
        specs = ({"dist": "gamma", "shape": weight, "scale": 1} for weight in factor.weights)
        self.tables = _QuantileTables(list(map(build_marginal, factor.names, specs)), device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        shares = list(range(len(self.columns)))
        chosen = torch.tensor([share in members for share in shares], device=self.device)
        return shares, (chosen[:, None, None], others_held)

    def draw(self, u: Tensor, key: int) -> Tensor:
        sizes = self.tables.values(torch.special.ndtri(u)).clamp_(min=1e-300)
        return sizes * (self.factor.total / sizes.sum(0))

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, _SeparateRedraw]:
        old = x[:, None].expand_as(u)
        new = self.draw(u, key)

        def separate(position: int, plan: tuple[Tensor, bool]) -> Tensor:
            chosen, others_held = plan
            if others_held:
                return _with_proportions(old, new, chosen)
            return _with_proportions(new, old, ~chosen)

        return old, separate

    def chain(self, x: Tensor, u: Tensor, joins: Tensor, key: int) -> _Chain:
        new = self.draw(u, key)
        return lambda turn: _with_proportions(x, new, joins <= turn)


def _with_proportions(shares: Tensor, model: Tensor, among: Tensor) -> Tensor:
    """Let the shares that `among` marks keep their sum, and take the proportions of `model`."""
    model = model.clamp(min=1e-300) * among
    return torch.where(among, model / model.sum(0) * (shares * among).sum(0), shares)


#: Only these very types have a version on the device. A subclass may redraw in another way.
_DEVICE_FACTORS: dict[type, type[_DeviceFactor]] = {
    Copula: _DeviceCopula,
    JointSample: _DeviceJointSample,
    Mixture: _DeviceMixture,
}


@dataclass(frozen=True)
class RedrawTarget:
    """Where one target's redraws are, and which inputs they replace.

    Attributes:
        position: Its place among all targets.
        columns: The inputs that it redraws.
        slots: For each of them, its place along the first axis of the redrawn values.
        column_index, slot_index: The same two on the device.
    """

    position: int
    columns: tuple[int, ...]
    slots: tuple[int, ...]
    column_index: Tensor
    slot_index: Tensor


@dataclass(frozen=True)
class Redrawn:
    """Redrawn values, (slots, K, rows), the input of each slot, and the targets that use them."""

    values: Tensor
    columns: Tensor
    targets: Sequence[RedrawTarget]


class _SeparatePart(NamedTuple):
    """The slots of a target's separate redraws that one factor fills, and its plan for them."""

    factor: _DeviceFactor
    plan: Any
    slots: Tensor


class Redraws:
    """Draws each target from its distribution given the other inputs.

    Args:
        inputs: The joint distribution.
        targets: The columns of each target.
        device: Where the float64 work is done.
    """

    def __init__(
        self, inputs: Inputs, targets: Sequence[Sequence[int]], device: torch.device
    ) -> None:
        self.inputs = inputs
        self.device = device
        self.sets = [tuple(columns) for columns in targets]
        self.count = len(targets)
        self._quantiles = _Quantiles(inputs.marginals, device)
        self._factors = [
            _DEVICE_FACTORS.get(type(factor), _DeviceFactor)(factor, device)
            for factor in inputs.factors
        ]
        self._all_columns = torch.arange(len(inputs), device=device)
        # For each input, `chain` needs a target that holds it. One that none holds takes the first.
        holders = {column: place for place, columns in enumerate(targets) for column in columns}
        self._holders = _index([holders.get(j, 0) for j in range(len(inputs))], device)
        planned = [self._plan(position, columns) for position, columns in enumerate(self.sets)]
        self._shared = [target for target, parts in planned if not parts]
        self._separate = [(target, parts) for target, parts in planned if parts]

    def _plan(
        self, position: int, asked: Sequence[int]
    ) -> tuple[RedrawTarget, list[_SeparatePart]]:
        """Find the inputs that a target changes, and the factors that redraw for it alone."""
        columns = [column for column in asked if column != OTHERS_HELD]
        parts = []
        for factor in self._factors:
            factor_columns = factor.factor.columns
            members = [factor_columns.index(j) for j in asked if j in factor_columns]
            if not members:
                continue
            separate, plan = factor.plan(members, OTHERS_HELD in asked)
            if changed := [factor_columns[member] for member in separate]:
                # Redrawing one share of a mixture changes the others too.
                columns += [column for column in changed if column not in columns]
                filled = _index([columns.index(column) for column in changed], self.device)
                parts.append(_SeparatePart(factor, plan, filled))
        slots = list(range(len(columns))) if parts else columns
        indices = (_index(columns, self.device), _index(slots, self.device))
        return RedrawTarget(position, tuple(columns), tuple(slots), *indices), parts

    def draw(self, u: Tensor, key: int) -> Tensor:
        """Draw rows from the joint distribution, (rows, inputs), given `u`, (inputs, rows)."""
        x = self._quantiles(u)
        for factor in self._factors:
            x[factor.columns] = factor.draw(u[factor.columns], key)
        return x.T

    def redraw(self, x: Tensor, u: Tensor, key: int) -> Iterator[Redrawn]:
        """Redraw every target for the rows `x`, (rows, inputs), given `u`, (inputs, K, rows).

        `key` seeds a custom sampler, and must differ from call to call.
        """
        shared = self._quantiles(u)
        makers = {}
        for factor in self._factors:
            columns = factor.columns
            shared[columns], makers[factor] = factor.redraw(x.T[columns], u[columns], key)
        for target, parts in self._separate:
            values = shared[target.column_index]
            for factor, plan, slots in parts:
                values[slots] = makers[factor](target.position, plan)
            yield Redrawn(values, target.column_index, [target])
        if self._shared:
            yield Redrawn(shared, self._all_columns, self._shared)

    def chain(self, x: Tensor, u: Tensor, turns: Tensor, key: int) -> Iterator[Tensor]:
        """Yield the rows after each turn, with all targets so far redrawn jointly, given the rest.

        The targets must hold each input that varies once.

        Args:
            x, u: The rows and their uniform numbers, (inputs, rows).
            turns: The turn at which each target joins, in each row, (targets, rows).
        """
        joins = turns[self._holders]
        redrawn = self._quantiles(u)
        chains = []
        for factor in self._factors:
            columns = factor.columns
            chains.append((columns, factor.chain(x[columns], u[columns], joins[columns], key)))
        for turn in range(len(turns)):
            for columns, values in chains:
                redrawn[columns] = values(turn)
            yield torch.where(joins <= turn, redrawn, x)
