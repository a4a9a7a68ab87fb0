"""How each input's values in the runs compare with its law."""

import numpy as np

from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.results.record import Histogram
from floodgate_torch.seeds import Array

_MOST_INPUTS, _MOST_BARS = 200, 30


def histograms(inputs: Inputs, x: Array) -> dict[str, Histogram]:
    """From the inputs of some runs, (runs, inputs)."""
    shown = list(zip(inputs.names, inputs.marginals, x.T, strict=True))[:_MOST_INPUTS]
    return {name: _histogram(law, own) for name, law, own in shown if len(x) and np.ptp(own)}


def _histogram(law: Marginal, values: Array) -> Histogram:
    if law.discrete and len(law.atoms) <= _MOST_BARS:
        counts, expected = (values[:, None] == law.atoms).sum(axis=0), law.law.pmf(law.atoms)
        ends = law.labels or [f"{value:g}" for value in law.atoms]
        return Histogram(ends[0], ends[-1], counts.tolist(), _rounded(len(values) * expected))
    bars = int(np.clip(len(values) ** 0.5, 6, _MOST_BARS))
    low, high = law.support if law.bounded else (values.min(), values.max())
    logarithmic = low > 0 and law.kind in ("loguniform", "lognormal") and high > 20 * low
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, bars + 1)
    # The outer bars take the tails too.
    counts = np.bincount(np.searchsorted(edges[1:-1], values), minlength=bars)
    shares = np.diff(law.cdf(edges[1:-1]), prepend=0, append=1) if law.law else np.empty(0)
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    first, last = (f"{end:.{digits + 1}g}" for end in (low, high))
    expected = _rounded(len(values) * shares)
    return Histogram(first, last, counts.tolist(), expected, bool(logarithmic))


def _rounded(counts: Array) -> list[float]:
    return list(counts.round(2).tolist())
