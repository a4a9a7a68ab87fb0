"""A surrogate that stops at a value where the simulator may go on."""

import math

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.problem.selection import Selection

#: Fresh points for each run, and the least and the most of them.
_POINTS_FOR_A_RUN, _FEWEST_POINTS, _MOST_POINTS = 30, 4096, 2**17
_MOST_OUTPUTS = 50
#: So many equal predictions are a pile, if as many of those next to it all differ.
_PILE, _NEIGHBOURS = 2, 10
#: With so many runs on the pile, their errors there count like any others.
_ENOUGH_RUNS = 20
#: In standard deviations: how near the runs' own end must be to vouch for the pile.
_SAME_END = 0.01
#: In a long tail, a run that came so near by chance would hide too much.
_SAME_LONG_END = 0.001
#: The blind spot is about as large as the region in which so many runs are expected.
_BLIND_RUNS = 3


def ceiling_warnings(integrand: Integrand, selection: Selection) -> list[Diagnostic]:
    """Runs can miss the small region that is cut off, but the surrogate itself shows it."""
    # Inputs that pile up at their ends make any output do so.
    if any(law.kind in ("observed", "clipped") for law in selection.runs.inputs.marginals):
        return []
    count = int(np.clip(_POINTS_FOR_A_RUN * selection.rows, _FEWEST_POINTS, _MOST_POINTS))
    ends, (centre, scale), found = selection.standardised_range(), selection.standardisation, []
    first = slice(_MOST_OUTPUTS)
    f = (integrand.fresh_values(count, first) - centre[first, None]) / scale[first, None]
    for j, values in enumerate(f):
        for side, sign in ((1, 1), (0, -1)):
            levels, counts = (own[::-sign] for own in np.unique(values, return_counts=True))
            share, beside = counts[0] / count, counts[1 : 1 + _NEIGHBOURS]
            piled = counts[0] >= _PILE and beside.tolist() == [1] * _NEIGHBOURS
            large = _cuts_off_much(sign * values, share, selection.draws)
            reached = abs(ends[side, j] - levels[0]) <= (_SAME_LONG_END if large else _SAME_END)
            if piled and not reached and share * selection.rows < _ENOUGH_RUNS:
                value, end = centre[j] + scale[j] * levels[0], ("floor", "ceiling")[side]
                code = Code.TAIL_CUT_OFF if large else Code.FLAT_SURROGATE
                found.append(code(output=selection.names[j], end=end, value=value, share=share))
    return sorted(found, key=Code.FLAT_SURROGATE.matches)[:3]


def _cuts_off_much(values: Array, share: float, draws: int) -> bool:
    """Tell whether the tail past the ceiling would outweigh the margin for the blind spot.

    The values are standardised. In an exponential tail, the mean excess over a level is the step
    down to the level that e times as many values pass, and the mean square is twice its square.
    """
    excess = values.max() - np.quantile(values, max(0, 1 - math.e * share))
    return bool(min(share * draws, _BLIND_RUNS) * 2 * excess**2 > _BLIND_RUNS)
