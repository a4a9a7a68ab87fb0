"""A surrogate of some function of the outputs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.evaluators import Evaluation, Evaluator, even_slices, summed_terms

#: The surrogate gives at most about this many values of single redraws at once.
_MOST_VALUES = 2**18


@dataclass(frozen=True)
class MappedEvaluator:
    """Applies a function at each single redraw, since the mean of h(f) is not h of the mean of f.

    Attributes:
        function: It takes the `inner` values, (outputs, targets, rows), and those of each of the
            input `columns`, (targets, rows). It gives (new outputs, targets, rows).
        width: The number of outputs that it handles.
    """

    inner: Evaluator
    function: Callable[[Tensor, Mapping[int, Tensor]], Tensor]
    width: int
    columns: Sequence[int] = ()

    @property
    def terms(self) -> int:
        return summed_terms(self.inner) + self.width - 1

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        redraws = list(redraws)
        rows = len(x)
        if not targets:
            values = self._without_redraw(self.inner(x, (), 0)[0], x)
            return values[:, 0], values[:, :0]
        count = redraws[0].values.shape[1]
        changes = x.new_zeros(())
        for piece in even_slices(count, _MOST_VALUES // (rows * targets * self.width)):
            # Several redraws of a row stand as several rows with one redraw each.
            singles = [
                replace(redrawn, values=redrawn.values[:, piece].flatten(1)[:, None])
                for redrawn in redraws
            ]
            tiled = x.repeat(singles[0].values.shape[2] // rows, 1)
            f, redrawn_f = self.inner(tiled, singles, targets)
            inputs = {j: _redrawn_column(tiled, j, singles, targets) for j in self.columns}
            before = self._without_redraw(f, tiled)
            after = self.function(redrawn_f, inputs)
            changes = changes + (after - before).unflatten(2, (-1, rows)).sum(2)
        return before[:, 0, :rows], changes.div_(count).add_(before[..., :rows])

    def _without_redraw(self, f: Tensor, x: Tensor) -> Tensor:
        """Apply the function at the rows themselves, (new outputs, 1, rows)."""
        return self.function(f[:, None], {j: x[None, :, j] for j in self.columns})


def _redrawn_column(x: Tensor, column: int, redraws: Sequence[Redrawn], targets: int) -> Tensor:
    """Give one input after one redraw of each target, (targets, rows)."""
    values = x[:, column].repeat(targets, 1)
    for redrawn in redraws:
        for target in redrawn.targets:
            if column in target.columns:
                slot = target.slots[target.columns.index(column)]
                values[target.position] = redrawn.values[slot, 0]
    return values
