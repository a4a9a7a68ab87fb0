"""Studies that combine our features, with indices in closed form. Every pair of features occurs.

An output is p a + q b + r a b + s (u + v). The inputs a and b are independent and standardised, and
have the families under test. Any dependence is between u and v, or among the shares u, v and w.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.stats import qmc

from floodgate_torch.basics.seeds import Array

_VALUES = np.round(stats.gamma(3).ppf((np.arange(300) + 0.5) / 300), 6)
_LEVELS = (np.arange(len(_VALUES)) + 0.5) / len(_VALUES)
LABELS = ["clay", "loam 🌱", 'sand, "fine"']
#: Each family has its declaration, and its quantile function from SciPy or NumPy.
FAMILIES: dict[str, tuple[dict[str, Any], Any]] = {
    "uniform": ({"low": -1, "high": 3}, stats.uniform(-1, 4).ppf),
    "lognormal": ({"mu": 0, "sigma": 0.7}, stats.lognorm(0.7).ppf),
    "loguniform": ({"low": 0.01, "high": 10}, stats.loguniform(0.01, 10).ppf),
    "categorical": ({"labels": LABELS}, stats.randint(0, 3).ppf),
    "normal": ({"mean": 1e6, "sd": 2}, stats.norm(1e6, 2).ppf),
    "integer": ({"low": 1, "high": 6}, stats.randint(1, 7).ppf),
    "truncnormal": ({"mean": 0, "sd": 1, "low": -1, "high": 2}, stats.truncnorm(-1, 2).ppf),
    "discrete": ({"values": [0.5, 1, 4]}, lambda u: np.array([0.5, 1, 4])[(3 * u).astype(int)]),
    "triangular": ({"low": 0, "mode": 1, "high": 4}, stats.triang(0.25, 0, 4).ppf),
    "gumbel": ({"loc": 5, "scale": 2}, stats.gumbel_r(5, 2).ppf),
    "beta": ({"a": 2, "b": 5}, stats.beta(2, 5).ppf),
    "weibull": ({"shape": 2, "scale": 1e-6}, stats.weibull_min(2, scale=1e-6).ppf),
    "gamma": ({"shape": 4, "scale": 1}, stats.gamma(4).ppf),
    "pareto": ({"shape": 9, "scale": 2}, stats.pareto(9, scale=2).ppf),
    "clipped": (
        {"dist": "normal", "mean": 0, "sd": 1, "clip": [-1, None]},
        lambda u: np.maximum(special.ndtri(u), -1),
    ),
    "scipy": ({"name": "logistic"}, stats.logistic.ppf),
    "empirical": ({"values": _VALUES.tolist()}, lambda u: np.interp(u, _LEVELS, _VALUES)),
    "tabulated": ({"quantiles": (2 * np.linspace(-7, 7, 8193)).tolist()}, stats.norm(0, 2).ppf),
}
#: Designs that give too few independent draws.
FIXED_DESIGNS = ("grid", "one at a time", "crossed")
FEATURES: dict[str, tuple[Any, ...]] = {
    # `constant` and `observed` are a fifth input, which has no effect.
    "families": (
        *zip(list(FAMILIES)[:16:2], list(FAMILIES)[1:16:2], strict=True),
        ("tabulated", "empirical", "constant"),
        ("normal", "uniform", "observed"),
    ),
    "dependence": ("none", "copula", "capped", "mixture", "joint", "sampler"),
    "declared": ("all", "some", "none"),
    "design": (
        *("iid", "lhs", "lhs blocks", "sobol blocks", "saltelli", "shuffled saltelli"),
        *("replicated", "noisy", *FIXED_DESIGNS),
    ),
    "outputs": ("scalar", "several", "series", "series and scalar", "constant and failing", "map"),
    "question": (
        *("total", "first", "both", "shapley", "interaction", "group", "screen", "classic"),
        *("mean response", "distribution"),
    ),
    "format": ("csv", "tsv.gz", "xlsx", "parquet", "npz", "mat", "h5", "nc", "rds", "frame"),
    "entry": ("shell", "config", "steps", "python"),
    "extra": ("alone", "with a coarse model", "with a tied column"),
    "further": ("nothing", "derive", "within", "under", "decide"),
}
#: The variance that the design `noisy` adds to each output that varies.
_NOISE = 0.8
_RHO = 0.6
_CAP = 0.8
_DRAWS = 160
_BLOCK = 8
#: Three equal Dirichlet weights, and the variance of each share if they add up to 6.
_WEIGHT = 2
_SHARE_VARIANCE = 8 / 7
#: The rows of the joint sample: v is high where u is far from 0.
_JOINT = np.random.default_rng(0).standard_normal((600, 2)) * [1, 0.2]
_JOINT[:, 1] += np.abs(_JOINT[:, 0])
_JOINT = _JOINT[np.lexsort(_JOINT.T[::-1])].round(6)
_SERIES = {f"flow_t{t}": (1 + t / 2, 1.0, 0.5, 0.3 + t / 10) for t in range(4)}
#: Each output's p, q, r and s.
_OUTPUTS = {
    "scalar": {"y": (2, 1, 0.7, 0.6)},
    "several": {"classical_limit": (2, 1, 0.7, 0.6), "cost, €": (0.5, 2, 0, 0.6)},
    "series": _SERIES,
    "series and scalar": _SERIES | {"peak": (0.3, 2, 0.5, 0.5)},
    "map": {f"heat{cell + 1}": weights for cell, weights in enumerate(_SERIES.values())},
    "constant and failing": {"y": (2, 1, 0.7, 0.6), "flat": (0, 0, 0, 0), "late": (1, 2, 0, 0.6)},
}
A, B = "C:N", "b"
#: This column is u in other units.
TIED = "u_ft"
#: Minus the first output, which is also the option to choose against it.
OPPOSITE = "the opposite"
#: A narrower range leaves out this share of a, from below.
_CUT = 0.3
#: Under another distribution, a is uniform between these two of its quantiles.
_OTHER_ENDS = (0.2, 0.8)
#: So many runs give an index of the distribution, and it is then right to within so much.
_MANY_RUNS = 200_000
DISTRIBUTION_ERROR = 0.008


@cache
def _family(name: str) -> tuple[Array, Array]:
    """Give values of a distribution at evenly spaced normal scores, and their chances."""
    z = np.linspace(-6.5, 6.5, 600_000)
    return FAMILIES[name][1](special.ndtr(z)), special.softmax(-(z**2) / 2)


def _mean_and_sd(values: Array, chances: Array) -> tuple[float, float]:
    mean = np.average(values, weights=chances)
    return mean, np.average((values - mean) ** 2, weights=chances) ** 0.5


class Combination(NamedTuple):
    families: tuple[str, ...]
    dependence: str
    declared: str
    design: str
    outputs: str
    question: str
    format: str
    entry: str
    extra: str
    further: str

    def __str__(self) -> str:
        return "-".join(["+".join(self.families), *self[1:]]).replace(" ", "_")

    @property
    def exists(self) -> bool:
        """A draft takes a fixed design's levels for the distribution, and `import` drafts none."""
        needs_declaration = (
            self.design in FIXED_DESIGNS or self.dependence == "sampler" or self.families[2:]
        )
        return not (
            (needs_declaration and self.declared != "all")
            or (self.dependence == "mixture" and self.families[2:])
            # `train` is not told the question.
            or (self.question == "mean response" and self.entry == "steps" and self.is_refused)
            or (self.outputs == "map" and self.format != "nc")
            or (self.further == "decide" and self.entry == "steps" and self.is_refused)
            or (self.format == "frame" and self.entry != "python")
            or (self.declared == "some" and self.entry == "steps")
            or (self.extra == "with a tied column" and self.declared == "all")
        )

    @property
    def is_refused(self) -> bool:
        sampled = self.dependence == "sampler"
        redraws_all = self.question in ("first", "both", "shapley", "screen", "distribution")
        redraws_all |= self.further == "decide"
        return (
            self.design in FIXED_DESIGNS
            or (self.question == "mean response" and self.design not in ("replicated", "noisy"))
            or (sampled and (self.entry != "python" or self.question == "interaction"))
            or (sampled and self.further in ("within", "under"))
            or (self.dependence == "mixture" and self.question == "interaction")
            or ("observed" in self.families and redraws_all and not sampled)
        )

    def pairs(self) -> set[tuple[Any, ...]]:
        return set(itertools.combinations(enumerate(self), 2))


def all_pairs(seed: int) -> list[Combination]:
    """Cover all pairs of features greedily, with answerable studies wherever they have the pair."""
    rng = np.random.default_rng(seed)
    levels = list(FEATURES.values())
    drawn = np.column_stack([rng.integers(len(values), size=20_000) for values in levels])
    pool = [
        Combination(*(values[j] for values, j in zip(levels, row, strict=True))) for row in drawn
    ]
    chosen: list[Combination] = []
    for refused in (False, True):
        some = [study for study in pool if study.exists and study.is_refused == refused]
        covered = set().union(*(study.pairs() for study in chosen))
        number: dict[Any, int] = {}
        pairs = np.array([[number.setdefault(p, len(number)) for p in e.pairs()] for e in some])
        wanted = np.array([pair not in covered for pair in number])
        while wanted.any():
            best = int(wanted[pairs].sum(axis=1).argmax())
            wanted[pairs[best]] = False
            chosen.append(some[best])
    return chosen


@dataclass(frozen=True)
class KnownStudy:
    """A combination's runs, distributions and true indices. It is also its own sampler."""

    of: Combination
    seed: int

    @property
    def names(self) -> list[str]:
        fifth = ["w"] if self.of.dependence == "mixture" else ["extra"] * len(self.of.families[2:])
        return [A, B, "u", "v", *fifth]

    @property
    def outputs(self) -> dict[str, tuple[float, ...]]:
        return _OUTPUTS[self.of.outputs]  # type: ignore[return-value]

    @property
    def block_size(self) -> int | None:
        return _BLOCK if "blocks" in self.of.design else None

    @property
    def rho(self) -> float:
        return _RHO if self.of.dependence in ("copula", "capped", "sampler") else 0.0

    def law(self) -> dict[str, Any] | None:
        """Give the declared distributions, as a file of inputs has them."""
        specs = [{"dist": name} | FAMILIES[name][0] for name in self.of.families[:2]]
        if self.of.declared != "all":
            return {"inputs": {A: specs[0], B: specs[1]}} if self.of.declared == "some" else None
        if self.of.dependence == "mixture":
            shares = {"weights": dict.fromkeys("uvw", _WEIGHT), "total": 6}
            return {"inputs": {A: specs[0], B: specs[1]}, "mixtures": [shares]}
        specs += 2 * [{"dist": "normal", "mean": 0, "sd": 1}]
        if self.of.dependence == "capped":
            specs[3] = specs[3] | {"clip": [None, _CAP]}
        if self.of.dependence == "joint":
            specs[2:] = [{"dist": "empirical", "values": column.tolist()} for column in _JOINT.T]
        specs += [0.5 if name == "constant" else {"dist": name} for name in self.of.families[2:]]
        dependence = {
            **{kind: {"correlation": [["u", "v", _RHO]]} for kind in ("copula", "capped")},
            "joint": {"joint": [dict(zip("uv", _JOINT.T.tolist(), strict=True))]},
            "sampler": {"sampler": True},
        }
        distributions = dict(zip(self.names, specs, strict=True))
        return {"inputs": distributions, **dependence.get(self.of.dependence, {})}

    def _values(self, u: Array) -> Array:
        """Make the inputs from five uniform numbers for each run."""
        a, b = (FAMILIES[name][1](u[:, j]) for j, name in enumerate(self.of.families[:2]))
        z = special.ndtri(u[:, 2:4])
        z[:, 1] = self.rho * z[:, 0] + math.sqrt(1 - self.rho**2) * z[:, 1]
        if self.of.dependence == "joint":
            # Runs with no declared table do not repeat its rows exactly.
            z = _JOINT[(u[:, 2] * len(_JOINT)).astype(int)] + 1e-3 * z * (self.of.declared != "all")
        if self.of.dependence == "capped":
            z[:, 1] = np.minimum(z[:, 1], _CAP)
        if self.of.dependence == "mixture":
            sizes = special.gammaincinv(_WEIGHT, u[:, 2:])
            return np.column_stack([a, b, 6 * sizes / sizes.sum(axis=1, keepdims=True)])
        extra = np.where("constant" in self.of.families, 0.5, u[:, 4])
        return np.column_stack([a, b, z, extra])[:, : len(self.names)]

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        return self._values(rng.random((rows, 5)))

    def redraw(self, x: Array, columns: list[int], rng: np.random.Generator) -> Array:
        new = self.sample(len(x), rng)
        for redrawn, other in ((2, 3), (3, 2)):
            if other not in columns:
                noise = math.sqrt(1 - self.rho**2) * rng.standard_normal(len(x))
                new[:, redrawn] = self.rho * x[:, other] + noise
        return new[:, columns]

    def _points(self, rng: np.random.Generator) -> Array:
        design, u, other = self.of.design, *rng.random((2, _DRAWS, 5))
        if "lhs" in design or "sobol" in design:
            kind, size = qmc.Sobol if "sobol" in design else qmc.LatinHypercube, self.block_size
            count = _DRAWS // (size or _DRAWS)
            return np.vstack([kind(5, rng=rng).random(_DRAWS // count) for _ in range(count)])
        if "saltelli" in design:
            swapped = [np.where(np.isin(range(5), at), other, u) for at in ([0], [1], [2, 3, 4])]
            paired = np.stack([u, *swapped, other], axis=1)[:100].reshape(-1, 5)
            return rng.permutation(paired) if "shuffled" in design else paired
        if design == "grid":
            return np.array(list(itertools.product([0.1, 0.4, 0.6, 0.9], repeat=5)))
        if design == "one at a time":
            return np.where(np.arange(_DRAWS)[:, None] % 5 == np.arange(5), u, 0.5)
        if design == "crossed":
            return np.hstack([u[:40, :2].repeat(4, axis=0), np.tile(other[:4, 2:], (40, 1))])
        return u.repeat(2, axis=0) if design in ("replicated", "noisy") else u

    @cached_property
    def table(self) -> pd.DataFrame:
        """A category is the position of its label."""
        rng = np.random.default_rng(self.seed)
        return self.with_outputs(self._values(self._points(rng)), rng)

    def with_outputs(self, x: Array, rng: np.random.Generator) -> pd.DataFrame:
        """Run the simulator at some points."""
        typical = [_mean_and_sd(*_family(name)) for name in self.of.families[:2]]
        a, b = ((x[:, j] - mean) / sd for j, (mean, sd) in enumerate(typical))
        terms = np.column_stack([a, b, a * b, x[:, 2] + x[:, 3]])
        if self.of.design == "replicated":
            terms += 1e-4 * rng.standard_normal(terms.shape)
        y = {name: terms @ weights for name, weights in self.outputs.items()}
        for name in (n for n in y if n != "flat" and self.of.design == "noisy"):
            y[name] += _NOISE**0.5 * rng.standard_normal(len(x))
        if "late" in y:
            y["late"][rng.random(len(x)) < 0.2] = np.nan
        return pd.DataFrame(dict(zip(self.names, x.T, strict=True)) | y)

    @property
    def coarse_table(self) -> pd.DataFrame:
        """Make other runs, of a model that is a tenth too high."""
        other = self.of._replace(design="iid", declared="all")
        table = KnownStudy(other, self.seed + 10_000).table[:60].copy()
        table[list(self.outputs)] *= 1.1
        return table

    @cached_property
    def _of_the_pair(self) -> tuple[float, float, float]:
        """Give Var E[u + v | known], if u is known, or v, or both."""
        if self.of.dependence == "mixture":
            return _SHARE_VARIANCE / 4, _SHARE_VARIANCE / 4, _SHARE_VARIANCE
        if self.of.dependence != "capped":
            both = _JOINT.sum(axis=1).var() if self.of.dependence == "joint" else 2 + 2 * self.rho
            return (1 + self.rho) ** 2, (1 + self.rho) ** 2, both
        below, density, mean = special.ndtr(_CAP), stats.norm.pdf(_CAP), self._mean_of_the_pair
        (u, chances), sd = np.polynomial.hermite_e.hermegauss(80), math.sqrt(1 - _RHO**2)
        over = (_RHO * u - _CAP) / sd
        given_u = (1 + _RHO) * u - sd * (over * special.ndtr(over) + stats.norm.pdf(over))
        square, at_cap = below - _CAP * density, _CAP + _RHO * density / (1 - below)
        return (
            _mean_and_sd(given_u, chances)[1] ** 2,
            (1 + _RHO) ** 2 * square + (1 - below) * at_cap**2 - mean**2,
            1 + square + (1 - below) * _CAP**2 - mean**2 + 2 * _RHO * below,
        )

    @property
    def _mean_of_the_pair(self) -> float:
        capped = _CAP * special.ndtr(-_CAP) - stats.norm.pdf(_CAP)
        means = {"mixture": 4, "joint": _JOINT.sum(axis=1).mean(), "capped": capped}
        return float(means.get(self.of.dependence, 0))

    @property
    def lowest_a(self) -> float:
        return float(FAMILIES[self.of.families[0]][1](np.array(_CUT)))

    @property
    def other_a(self) -> dict[str, Any]:
        low, high = FAMILIES[self.of.families[0]][1](np.array(_OTHER_ENDS)).tolist()
        return {"dist": "uniform", "low": low, "high": high}

    @cached_property
    def _a_as_asked(self) -> tuple[float, float]:
        """Give the standardised mean and sd of a, in the range that the question is about."""
        values, chances = _family(self.of.families[0])
        kept = (values >= self.lowest_a) | (self.of.further != "within")
        (mean, sd), (centre, scale) = (
            _mean_and_sd(values, masses) for masses in (chances * kept, chances)
        )
        if self.of.further == "under":
            low, high = self.other_a["low"], self.other_a["high"]
            mean, sd = (low + high) / 2, (high - low) / math.sqrt(12)
        return (mean - centre) / scale, sd / scale

    def _terms(self, output: str) -> tuple[float, Array]:
        """Give an output's mean, and its p, q, r and s once a is standardised anew."""
        (mean, sd), sign = self._a_as_asked, -1 if output == OPPOSITE else 1
        p, q, r, s = self.outputs.get(output) or next(iter(self.outputs.values()))
        return sign * (p * mean + s * self._mean_of_the_pair), np.array(
            [p * sd, q + r * mean, r * sd, s]
        )

    def mean_and_sd(self, output: str) -> tuple[float, float]:
        """Give the mean and the sd of single runs."""
        variance = self.explained([output], self.names) + _NOISE * (self.of.design == "noisy")
        return self._terms(output)[0], variance**0.5

    def worth_of(self, name: str) -> float:
        """Value knowing a or b, for the choice between the first output and its opposite."""
        (mean, weights), at = self._terms(OPPOSITE), [A, B].index(name)
        values, chances = _family(self.of.families[at])
        centre, scale = _mean_and_sd(values, chances)
        return float(np.abs(weights[at] * (values - centre) / scale - mean) @ chances - abs(mean))

    def explained(self, outputs: Collection[str], known: Collection[str]) -> float:
        """Give Var E[y | known], summed over some outputs."""
        place = 3 if "w" in known else ("u" in known) + 2 * ("v" in known)
        parts = [A in known, B in known, A in known and B in known, (0, *self._of_the_pair)[place]]
        return float(sum(np.square(self._terms(name)[1]) @ parts for name in outputs))

    @cached_property
    def _many_runs(self) -> pd.DataFrame:
        """Make runs from the distributions that the question is about."""
        rng = np.random.default_rng(0)
        x = self.sample(_MANY_RUNS, rng)
        if self.of.further == "under":
            x[:, 0] = rng.uniform(self.other_a["low"], self.other_a["high"], len(x))
        if self.of.further == "within":
            x = x[x[:, 0] >= self.lowest_a]
        return self.with_outputs(x, rng)

    def distribution_index(self, output: str, target: set[str]) -> float:
        """Estimate it from very many runs. It is the limit of Chatterjee's correlation."""
        runs = self._many_runs
        name = next(iter(self.outputs)) if output == OPPOSITE else output
        # Of several dependent inputs, only the sum of u and v matters.
        known = runs["u"] + runs["v"] if len(target) > 1 else runs[next(iter(target))]
        succeeded = runs[name].notna()
        # The runs are in random order, so their positions may break the ties.
        ranks = known[succeeded].rank(method="first")
        return float(stats.chatterjeexi(ranks, runs[name][succeeded]).statistic)

    def index(self, kind: str, outputs: Collection[str], *targets: set[str]) -> float:
        """Give the index of one target or two. A Shapley effect gets its own, then all others."""
        if kind == "distribution":
            return float(np.mean([self.distribution_index(name, targets[0]) for name in outputs]))
        every = set(self.names)

        noisy = self.of.design == "noisy" and self.of.question != "mean response"
        variance = self.explained(outputs, every) + noisy * _NOISE * len(outputs)

        def share(known: set[str]) -> float:
            return self.explained(outputs, known) / variance

        def total(target: set[str]) -> float:
            if "w" in every and len(target) == 1 and target <= {"u", "v", "w"}:
                # As u or v changes, w keeps its part of the rest, whose mean square is 0.3.
                return share({"w"}) * (1 if "w" in target else 0.3)
            return share(every) - share(every - target)

        def gains() -> Iterator[float]:
            for order in itertools.permutations(range(len(targets))):
                before = set().union(*(targets[j] for j in order[: order.index(0)]))
                yield share(before | targets[0]) - share(before)

        if kind == "interaction":
            return total(targets[0]) + total(targets[1]) - total(targets[0] | targets[1])
        if kind == "shapley":
            return float(np.mean(list(gains())))
        return total(targets[0]) if kind == "total" else share(targets[0])
