"""The surrogate's own indices from a few points, to see how they change with the question."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inference.anchor_pass import AnchorPass
from floodgate_torch.inference.anchors import index_of
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.probes import Probes
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.problem.selection import Selection
from floodgate_torch.surrogates.evaluators import Evaluator

_REPLICATES = 2


class SurrogateIndex:
    """The first fold's indices. All calls share their points, so that few show a change."""

    def __init__(
        self, integrand: Integrand, selection: Selection, mean_f: Array, points: int
    ) -> None:
        self.integrand = replace(integrand, evaluators=integrand.evaluators[:1])
        self.mean_f = mean_f
        self.seen_range = selection.standardised_range()
        self.points = points
        self.coordinates: Indices | None = None

    def __call__(
        self, inputs: Inputs, altered: Callable[[Evaluator], Evaluator] | None = None
    ) -> Array:
        """The indices under these distributions, (outputs, sets), of the `altered` surrogate."""
        redraws = Redraws(inputs, self.integrand.redraws.sets, self.integrand.redraws.device)
        integrand = replace(self.integrand, redraws=redraws)
        centre = self.mean_f
        seen_range = self.seen_range
        if probes := Probes.of(integrand):
            integrand = probes.integrand
            centre = probes.in_their_place(centre)
            seen_range = probes.in_their_place(seen_range)
        if altered:
            integrand = replace(integrand, evaluators=[altered(integrand.evaluators[0])])
        engine = AnchorPass(integrand, centre, seen_range, range(_REPLICATES), self.coordinates)
        self.coordinates = engine.coordinates
        done = sum(engine.extend(self.points // _REPLICATES))
        sums = np.sum([sums.cpu().numpy() for _, sums in engine.done.values()], axis=0)
        means = sums[None] / done
        parts = probes.expanded([means], self.mean_f) if probes else [means]
        return np.concatenate([index_of(each[0, 0], integrand.weights) for each in parts])
