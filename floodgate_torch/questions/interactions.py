"""The share of the variance that needs both of two targets."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch

from floodgate_torch.analysis.passes import Pilot
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inference.contrasts import Interactions, Kind, Totals
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import Estimand, Question

#: All the pairs of ten targets. Of more, they are chosen among the pairs of the leading twenty.
MOST_PAIRS, _CANDIDATES = 45, 20


class PairInteractions(Estimand):
    """Only independent targets have them."""

    in_tails = True

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        if inputs.has_sampler:
            raise FloodgateError(
                "Interactions need independent inputs, which a sampler cannot promise."
            )
        links = [link for factor in inputs.factors for link in factor.links]
        tied = [n for n, own in self.targets.items() if any(set() < k & {*own} < k for k in links)]
        self.targets = {name: own for name, own in self.targets.items() if name not in tied}
        together = next((f.names for f in inputs.factors if f.separable), ())
        reason = {"targets": tied, "groups": {"correlated": list(together)}}
        self.diagnostics += [Code.NO_INTERACTIONS(**reason)] if tied else []
        if not any(self._separate(self.targets)):
            lonely = FloodgateError("An interaction needs two inputs, or two separate groups.")
            raise Code.NO_INTERACTIONS.refusal(**reason) if tied else lonely

    def _separate(self, names: Iterable[str]) -> Iterator[tuple[str, str]]:
        """The pairs that share no input."""
        pairs = combinations(names, 2)
        return ((a, b) for a, b in pairs if {*self.targets[a]}.isdisjoint(self.targets[b]))

    def _ask(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Names are quoted only if two pairs would otherwise have the same."""
        self.sets, counts = {}, Counter(map(":".join, pairs))
        self.pairs = {
            f"{a}:{b}" if counts[f"{a}:{b}"] == 1 else f'"{a}":"{b}"': [a, b] for a, b in pairs
        }
        self.questions = [Question(name, "interaction", at) for at, name in enumerate(self.pairs)]
        columns = [(self.targets[a], self.targets[b]) for a, b in pairs]
        self._triples = [(self.place(a), self.place(b), self.place(a + b)) for a, b in columns]

    @property
    def size(self) -> int:
        return min(len(self.targets) ** 2, 2 * MOST_PAIRS)

    def choose(self, pilot: Pilot) -> None:
        """All pairs, or those that act together most in the surrogate."""
        if (count := sum(1 for _ in self._separate(self.targets))) <= MOST_PAIRS:
            return self._ask(list(self._separate(self.targets)))
        # An interaction is no larger than either of its total indices.
        totals = pilot.indices(self.targets.values(), Totals(), "pilot")
        self._ask(pairs := list(self._separate(_leading(list(self.targets), totals, _CANDIDATES))))
        sizes = pilot.indices(self.sets, self.contrast(pilot.device), "pilot of pairs")
        self._ask(_leading(pairs, sizes, MOST_PAIRS))
        kept = len(self.pairs)
        self.diagnostics.append(Code.PAIRS_CHOSEN(pairs=count, chosen=kept, left_out=count - kept))

    def contrast(self, device: torch.device) -> Kind:
        return Interactions.of(self._triples, device)


def _leading(items: list[Any], indices: Array, most: int) -> list[Any]:
    """Those with the largest index in any output, in their own order."""
    return [items[j] for j in np.sort(np.argsort(-indices.max(axis=0), kind="stable")[:most])]
