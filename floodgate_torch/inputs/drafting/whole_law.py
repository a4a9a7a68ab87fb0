"""A whole law from the runs' inputs, as plain data in the layout of a file of inputs."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import combinations
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from floodgate_torch.basics.errors import FloodgateError, listing
from floodgate_torch.basics.seeds import Array, Indices, generator
from floodgate_torch.basics.spelling import spelled
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.inputs.drafting.dependence import components, find_dependence
from floodgate_torch.inputs.drafting.independent_rows import independent_rows, is_one_at_a_time
from floodgate_torch.inputs.drafting.one_input import Recorded, draft_input, shortened
from floodgate_torch.inputs.drafting.round_numbers import to_precision
from floodgate_torch.inputs.marginals import marginal

Stored = dict[str, Any]
FEWEST_DRAWS = 15
#: A law is drafted from at most so many runs, and values in all.
_MOST_ROWS, _MOST_CELLS = 20_000, 2**22
#: Values of the runs that a law may hold where nothing simpler fits: for one input, and in all.
_MOST_QUANTILES, _MOST_VALUES, _FEWEST_VALUES = 1000, 20_000, 50
#: A Gaussian copula must leave each direction at least this variance.
_LEAST_EIGENVALUE = 1e-3


def rows_for_a_draft(columns: int) -> int:
    return min(_MOST_ROWS, _MOST_CELLS // columns)


def independent_draws(columns: Mapping[str, Recorded]) -> Indices:
    rows = len(next(iter(columns.values())).values)
    if is_one_at_a_time(np.column_stack([each.values for each in columns.values()])):
        raise Code.ONE_AT_A_TIME.refusal()
    fine = [each.values for each in columns.values() if not each.discrete]
    kept = independent_rows(np.reshape(fine, (-1, rows)).T, generator(0, "draft's rows"))
    if len(kept) < FEWEST_DRAWS:
        shared = f", which share values and are worth {len(kept)}," if len(kept) < rows else ""
        raise FloodgateError(
            f"{rows:,} runs{shared} are too few to draft a law; {FEWEST_DRAWS} independent ones "
            f"are needed. Add runs, or give the law with {spelled(inputs=...)}."
        )
    return kept


def on_one_thread() -> AbstractContextManager[object]:
    """The matrices are small. On a busy machine, BLAS's threads make them 100 times slower."""
    return threadpool_limits(1, "blas")


def drafted_law(columns: Mapping[str, Recorded], declared: Stored | None = None) -> Stored:
    """The law of all the columns. What `declared` says of some of them is kept."""
    law: Stored = dict(declared or {"inputs": {}})
    if not (names := [name for name in columns if name not in law["inputs"]]):
        return law
    if law.get("sampler"):
        raise FloodgateError(
            f"A law with a sampler cannot be completed, and lacks {listing(names)}."
        )
    kept, rng = independent_draws(columns), generator(0, "draft")
    most = int(np.clip(_MOST_VALUES // len(names), _FEWEST_VALUES, _MOST_QUANTILES))
    fits = {n: draft_input(columns[n], columns[n].values[kept], most, rng) for n in names}
    specs = law["inputs"] | {name: fit.spec for name, fit in fits.items()}
    law["inputs"] = {name: specs[name] for name in (*columns, *specs)}
    earlier = law.get("draft", {})
    law["draft"] = {
        "runs": min(len(kept), earlier.get("runs", len(kept))),
        "inputs": [*earlier.get("inputs", ()), *names],
        "stratified": [*earlier.get("stratified", ()), *(n for n in names if fits[n].stratified)],
        "rivals": earlier.get("rivals", {}) | {n: f.rival for n, f in fits.items() if f.rival},
        "correlation": earlier.get("correlation", []),
    }
    x = np.column_stack([each.values[kept] for each in columns.values()])
    return law | _dependence(law, list(columns), x, names)


def _dependence(law: Stored, names: Sequence[str], x: Array, drafted: Sequence[str]) -> Stored:
    """The sections `correlation` and `joint`. A pair of declared inputs keeps what it had."""
    found, new = find_dependence(x, generator(0, "draft's ranks")), np.isin(names, drafted)
    place, open_pair = {name: j for j, name in enumerate(names)}, new[:, None] | new
    matrix = np.where(open_pair, found.correlation, np.eye(len(names)))
    linked, odd = found.linked & open_pair, found.not_gaussian & open_pair
    for a, b, rho in law.get("correlation", ()):
        pair = [place[a], place[b]], [place[b], place[a]]
        matrix[pair], linked[pair] = rho, True
    for table in law.get("joint", ()):
        pairs = np.ix_(*[[place[name] for name in table]] * 2)
        linked[pairs] = odd[pairs] = True
    smooth = np.array([marginal(name, law["inputs"][name]).can_correlate for name in names])
    correlation, together = [], []
    for members in components(linked):
        own = np.ix_(members, members)
        least = np.linalg.eigvalsh(matrix[own])[0]
        if odd[own].any() or not smooth[members].all() or least < _LEAST_EIGENVALUE:
            together.append(members)
            continue
        # Rounding by so little leaves the matrix positive definite.
        tolerance = min(0.005, least / 4 / len(members))
        for i, j in combinations(members, 2):
            rho = to_precision(matrix[i, j], tolerance) if open_pair[i, j] else matrix[i, j]
            correlation.append([names[i], names[j], float(rho)])
    rows = max(_FEWEST_VALUES, _MOST_VALUES // max(1, sum(map(len, together))))
    chosen = x[generator(0, "draft's joint rows").permutation(len(x))[:rows]]
    joint = [
        {names[j]: _listed(law["inputs"][names[j]], chosen[:, j]) for j in t} for t in together
    ]
    smooth[[j for members in together for j in members]] = False
    doubts = np.argwhere(np.triu(found.doubtful & open_pair & smooth & smooth[:, None]))
    listed = {(a, b) for a, b, _ in correlation}
    possible = [[names[i], names[j], round(float(matrix[i, j]), 2)] for i, j in doubts]
    possible = [triple for triple in possible if tuple(triple[:2]) not in listed]
    draft = law["draft"] | {"correlation": [*law["draft"]["correlation"], *possible]}
    return {"correlation": correlation, "joint": joint, "draft": draft}


def _listed(spec: Mapping[str, Any], values: Array) -> list[Any]:
    if "labels" in spec:
        return [spec["labels"][int(value)] for value in values]
    return values.tolist() if spec["dist"] in ("integer", "discrete") else shortened(values)
