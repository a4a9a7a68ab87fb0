"""What a question is: a function from an analysis to rows of the result's table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.inference.mean_tally import MeanTerms, mean_sums
from floodgate_torch.inference.means import MeanSums
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.problem import Problem
from floodgate_torch.results.answers import Answer


@dataclass(frozen=True)
class Analysis:
    """What a question has to work with, once the indices have been estimated.

    Attributes:
        engine: The surrogate, the usable runs and the passes over them.
        targets: The columns of each input or group that was asked about.
        indices: What the passes found for the indices.
        doubts: The codes of the diagnostics that doubt the inputs' distributions. If there are any,
            a mean comes from the runs alone, as it hangs on the distributions more than an index.
    """

    problem: Problem
    settings: AnalysisSettings
    engine: Engine
    targets: Mapping[str, Sequence[int]]
    indices: Estimates
    doubts: Sequence[str]

    def sums(self, terms: MeanTerms) -> MeanSums:
        """Sum some terms in one pass over the runs, and in one over fresh points."""
        sums = mean_sums(self.engine, terms, trusts_distributions=not self.doubts)
        return sums if self.settings.allows_for_unseen else sums.smooth


class Findings(NamedTuple):
    """What a question adds to the result. It adds nothing if it was not asked."""

    answers: Sequence[Answer] = ()
    diagnostics: Sequence[Diagnostic] = ()


Question = Callable[[Analysis], Findings]
