"""The round number that a person would have typed, where the data allow it."""

import math
from collections.abc import Callable, Iterator

#: Without evidence, an end is taken to lie no more than so many mean gaps beyond the runs.
_FARTHEST_GAPS = 8


def to_precision(value: float, tolerance: float) -> float:
    """With the fewest decimals that stay within `tolerance`."""
    coarsest = -math.floor(math.log10(max(tolerance, 1e-300))) - 2
    rounded = (round(float(value), places) + 0.0 for places in range(coarsest, coarsest + 4))
    return next((each for each in rounded if abs(each - value) <= tolerance), float(value))


def round_end(
    last: float,
    gap: float,
    scale: float,
    position: Callable[[float], float] = float,
    stratified: bool = False,
) -> float:
    """The likeliest end of a uniform law, if people favour a number in proportion to its step.

    Args:
        last: The outermost value of the runs.
        gap: The mean gap between their positions; negative for the lower end. The chance that
            the end lies k gaps further out falls as exp(-k).
        scale: No number counts as rounder than this.
        position: The scale on which the law is uniform.
        stratified: In a Latin hypercube the end is instead anywhere within one gap.
    """

    def score(step: float, candidate: float) -> float:
        # An input that has one sign in all the runs keeps it.
        if candidate * last < 0 or (last == 0 and candidate != 0):
            return -math.inf
        try:
            gaps = (position(candidate) - position(last)) / gap
        except ValueError:
            return -math.inf
        if stratified:
            return math.log(step) - abs(gaps - 0.5) / 100 if 0 <= gaps <= 1.02 else -math.inf
        return math.log(step) - gaps if 0 <= gaps <= _FARTHEST_GAPS else -math.inf

    outwards = math.ceil if gap > 0 else math.floor
    candidates = [
        (step, float(f"{(outwards(last / step) + shift) * step:.15g}") + 0.0)
        for step in _steps(scale)
        # A value that stands on a round number may divide to just beyond it.
        for shift in (0, -1 if gap > 0 else 1)
    ]
    best = max(candidates, key=lambda pair: score(*pair))
    return best[1] if score(*best) > -math.inf else float(last)


def _steps(largest: float) -> Iterator[float]:
    top = math.ceil(math.log10(largest))
    return (factor * 10.0**power for power in range(top, top - 9, -1) for factor in (1, 0.5, 0.25))
