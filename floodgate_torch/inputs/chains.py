"""Redrawing the targets one more at a time, in an order of each row's own."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.inputs.joint import checked_draws, own_sampler
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.seeds import generator


def chain(redraws: Redraws, x: Tensor, u: Tensor, turns: Tensor, key: int) -> Iterator[Tensor]:
    """Yield the rows after each turn, with all targets so far redrawn jointly, given the rest.

    Args:
        redraws: Its targets must hold each input that varies once.
        x, u: The rows and uniform numbers, (inputs, n).
        turns: When each target joins, (targets, n).
        key: Seeds a custom sampler.
    """
    when = turns[redraws.owners]
    if redraws.inputs.has_sampler:
        yield from (_by_sampler(redraws, x, when <= turn, key, turn) for turn in range(len(turns)))
        return
    new, correlated = redraws.quantiles(u), redraws.correlated
    given_rest = _conditional(redraws, x, u, when[correlated]) if len(correlated) else None
    for turn in range(len(turns)):
        if given_rest:
            new[correlated] = given_rest(turn)
        yield torch.where(when <= turn, new, x)


def _conditional(redraws: Redraws, x: Tensor, u: Tensor, when: Tensor) -> Callable[[int], Tensor]:
    """From a turn to the correlated inputs' values, (correlated, n).

    With the scores z = L e ordered so that the first to be redrawn come last, fresh innovations e
    from some place on give a draw of those scores given the earlier ones.
    """
    when, order = when.T.sort(dim=1, descending=True, stable=True)
    matrix = redraws.factor @ redraws.factor.T
    factor = torch.linalg.cholesky_ex(matrix[order[:, :, None], order[:, None, :]]).L
    scores = redraws.tables.scores(x[redraws.correlated]).T.gather(1, order)[..., None]
    fresh = torch.special.ndtri(u[redraws.correlated]).T.gather(1, order)[..., None]
    change = fresh - torch.linalg.solve_triangular(factor, scores, upper=False)

    def values(turn: int) -> Tensor:
        moved = (scores + factor @ (change * (when <= turn)[..., None]))[..., 0]
        return redraws.tables.values(torch.empty_like(moved).scatter_(1, order, moved).T)

    return values


def _by_sampler(redraws: Redraws, x: Tensor, redrawn: Tensor, key: int, turn: int) -> Tensor:
    rows, rng = x.T.cpu().numpy(), generator(key, "sampler chain", turn)
    sets, which = np.unique(redrawn.T.cpu().numpy(), axis=0, return_inverse=True)
    moved, order = rows.copy(), which.ravel().argsort(kind="stable")
    for own, at in zip(
        sets, np.split(order, np.bincount(which.ravel()).cumsum()[:-1]), strict=True
    ):
        columns = np.flatnonzero(own).tolist()
        drawn = own_sampler(redraws.inputs).redraw(rows[at], columns, rng)
        moved[at[:, None], columns] = checked_draws(drawn, (len(at), len(columns)), "redraw")
    return torch.as_tensor(moved.T, device=x.device)
