"""The fastest evaluator for what a fold holds."""

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.blend_evaluator import BlendEvaluator
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.rank_one import NetworkEvaluator
from floodgate_torch.surrogates.surrogate import FoldModel


def fold_evaluator(model: FoldModel, columns: list[int], outputs: list[int]) -> Evaluator:
    """For a model on its device, the runs' column of each of its inputs, and some outputs."""
    if model.components is None:
        return _direct(model, columns, outputs)
    sizes = _direct(model, columns, list(range(len(model.components.shapes))))
    return _Expanded(sizes, model.components.mean[outputs], model.components.shapes[:, outputs].T)


def _direct(model: FoldModel, columns: list[int], outputs: list[int]) -> Evaluator:
    if model.blend is None:
        return NetworkEvaluator(model.network(), columns, outputs)
    blend, rest = BlendEvaluator(model.blend, columns, outputs), 1 - model.blend.share[outputs]
    if model.neural is None or not rest.any():
        return blend
    return _BlendAndNetwork(blend, NetworkEvaluator(model.neural, columns, outputs), rest)


def summed_terms(evaluator: Evaluator) -> int:
    """The terms of Gaussian processes and polynomials in one evaluation; 0 if there are none."""
    evaluator = evaluator.sizes if isinstance(evaluator, _Expanded) else evaluator
    blend = evaluator.blend if isinstance(evaluator, _BlendAndNetwork) else evaluator
    return blend.terms if isinstance(blend, BlendEvaluator) else 0


@dataclass(frozen=True)
class _BlendAndNetwork:
    blend: BlendEvaluator
    network: NetworkEvaluator
    network_weight: Tensor

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        kept, weight = list(redraws), self.network_weight[:, None]
        (f, means), (more_f, more_means) = (e(x, kept, targets) for e in (self.blend, self.network))
        return f + weight * more_f, means + weight[..., None] * more_means


@dataclass(frozen=True)
class _Expanded:
    """From the sizes of components to the outputs, with `shapes` of (outputs, components)."""

    sizes: Evaluator
    mean: Tensor
    shapes: Tensor

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        sizes, means = self.sizes(x, redraws, targets)
        f = self.mean[:, None] + self.shapes @ sizes
        changes = self.shapes @ (means - sizes[:, None]).flatten(1)
        return f, changes.view(len(f), targets, len(x)).add_(f[:, None])
