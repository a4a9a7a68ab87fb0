"""Interactions: the share of the variance that needs both of two targets."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import Contrast, Contrasts, TotalContrast
from floodgate_torch.inference.surrogate_indices import pilot_indices
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.indices import AskedIndex, IndexKind
from floodgate_torch.surrogates.evaluators import Evaluator

#: These are all the pairs of ten targets. With more, they are chosen among the leading targets.
MOST_PAIRS = 45
_LEADING_TARGETS = 20
_Item = TypeVar("_Item")


class PairInteractions(IndexKind):
    """Only targets that depend on no other input have interactions."""

    in_tails = True

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        if inputs.has_sampler:
            raise FloodgateError(
                "Interactions need independent inputs, and those of a custom sampler may not be. "
                "Declare their distributions without a sampler, or ask for total indices."
            )
        links = [link for factor in inputs.factors for link in factor.links]
        dependent = [
            name
            for name, columns in self.targets.items()
            if any(set() < link & set(columns) < link for link in links)
        ]
        for name in dependent:
            del self.targets[name]
        correlated = next((factor.names for factor in inputs.factors if factor.separable), ())
        facts = {"targets": dependent, "groups": {"correlated": list(correlated)}}
        if not any(self._separate_pairs(self.targets)):
            if dependent:
                raise Code.NO_INTERACTIONS.refusal(**facts)
            raise FloodgateError("An interaction needs two inputs, or two separate groups.")
        if dependent:
            self.diagnostics.append(Code.NO_INTERACTIONS(**facts))

    @property
    def size(self) -> int:
        return min(len(self.targets) ** 2, 2 * MOST_PAIRS)

    def choose(self, engine: Engine) -> None:
        """Ask for all the pairs, or else for those that act together most in the surrogate."""
        count = sum(1 for _ in self._separate_pairs(self.targets))
        if count <= MOST_PAIRS:
            self._ask(list(self._separate_pairs(self.targets)))
            return
        # An interaction is no larger than either of its total indices.
        totals = pilot_indices(engine, self.targets.values(), "pilot")
        leading = _largest(list(self.targets), totals, _LEADING_TARGETS)
        candidates = list(self._separate_pairs(leading))
        self._ask(candidates)
        sizes = pilot_indices(engine, self.sets, "pilot of pairs", self.contrast(engine))
        self._ask(_largest(candidates, sizes, MOST_PAIRS))
        kept = len(self.pairs)
        self.diagnostics.append(Code.PAIRS_CHOSEN(pairs=count, chosen=kept, left_out=count - kept))

    def contrast(self, engine: Engine) -> Contrast:
        places = [self._places_of_pair(*pair) for pair in self.pairs.values()]
        return InteractionContrast(torch.tensor(places, device=engine.integrand.device).T)

    def _separate_pairs(self, names: Iterable[str]) -> Iterator[tuple[str, str]]:
        """Yield the pairs of targets that share no input."""
        for first, second in combinations(names, 2):
            if set(self.targets[first]).isdisjoint(self.targets[second]):
                yield first, second

    def _ask(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Ask for just these pairs. Names are quoted only if two pairs would share one."""
        uses = Counter(map(":".join, pairs))
        self.sets = {}
        self.pairs = {}
        for first, second in pairs:
            name = f"{first}:{second}"
            self.pairs[name if uses[name] == 1 else f'"{first}":"{second}"'] = [first, second]
            self._places_of_pair(first, second)
        self.asked = [AskedIndex(name, "interaction", j) for j, name in enumerate(self.pairs)]

    def _places_of_pair(self, first: str, second: str) -> list[int]:
        """Place the sets of the first target, of the second, and of both."""
        sets = self.targets[first], self.targets[second], self.targets[first] + self.targets[second]
        return [self.place_of(columns) for columns in sets]


def _largest(items: list[_Item], indices: Array, most: int) -> list[_Item]:
    """Keep the items with the largest index in any output, in their order."""
    kept = np.argsort(-indices.max(axis=0), kind="stable")[:most]
    return [items[place] for place in np.sort(kept)]


@dataclass(frozen=True)
class InteractionContrast(TotalContrast):
    """Here g = f - F_i - F_j + F_ij, with the same new values in all three (Liu and Owen 2006).

    Attributes:
        places: Where the sets of i, of j and of both stand among those redrawn, (3, pairs).
    """

    places: Tensor

    def count(self, redraws: Redraws) -> int:
        return self.places.shape[1]

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        totals = super().__call__(evaluator, redraws, x, u, key, scale)
        first, second, both = (totals.g.index_select(1, places) for places in self.places)
        g = first + second - both
        # One redraw has a mean square of 4 <f, P f>, of which three quarters are noise.
        k = u.shape[1]
        return Contrasts(totals.f, g, g.square() * (k / (k + 3)), both)
