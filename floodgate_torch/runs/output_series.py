"""Which of some runs' outputs form a series."""

import re
from collections.abc import Sequence

import numpy as np

from floodgate_torch.runs.store import RunStore, header_of
from floodgate_torch.seeds import Array
from floodgate_torch.series import Series, series_among

_HEAD_CELLS, _FEWEST_ROWS = 2**18, 100
#: Outputs whose names say nothing are a series if most steps correlate this much with the next.
_SMOOTH = 0.7
#: Or, if they have a name of their own, if their spreads differ by less than this factor.
_ONE_UNIT = 30


def series_of(runs: RunStore, outputs: Sequence[str]) -> list[Series]:
    """Names such as y1, y2, y3 also go to unlike outputs, so there the values decide."""
    known = header_of(runs).series
    found = series_among(outputs, known)
    sure = {name for each in known for name in each.outputs}
    doubtful = [each for each in found if each.outputs[0] not in sure and _merely_numbered(each)]
    if not doubtful:
        return found
    y = runs.read(0, max(_FEWEST_ROWS, _HEAD_CELLS // len(runs.outputs)))[1]
    place = {name: at for at, name in enumerate(runs.outputs)}
    rough = [
        each for each in doubtful if not _are_alike(each, y[:, [place[n] for n in each.outputs]])
    ]
    return [each for each in found if each not in rough]


def _merely_numbered(series: Series) -> bool:
    return series.axis == "step" and bool((np.diff(series.positions) == 1).all())


def _are_alike(series: Series, y: Array) -> bool:
    y = y[np.isfinite(y).all(axis=1)]
    y = y[:, np.ptp(y, axis=0) > 0] if len(y) else y
    if min(y.shape) < 2:
        return False
    spans, unnamed = np.ptp(y, axis=0), re.fullmatch(r"y\d+", series.outputs[0])
    if not unnamed and spans.max() < _ONE_UNIT * spans.min():
        return True
    y = (y - y[0]) / spans
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    return bool(np.median((y[:, 1:] * y[:, :-1]).mean(axis=0)) > _SMOOTH)
