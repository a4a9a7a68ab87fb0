"""Reading the two kinds of dependence that a file of inputs can state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import name_positions
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.marginals import Marginal

Correlation = tuple[tuple[str, str, float], ...]


def correlation_triples(correlation: Any, names: Sequence[str]) -> Correlation:
    """The nonzero correlations, from triples or from a matrix."""
    if correlation is None:
        return ()
    try:
        if hasattr(correlation, "loc"):
            correlation = correlation.loc[list(names), list(names)].to_numpy()
        if all(isinstance(row[0], str) for row in correlation):
            triples = [(str(a), str(b), float(rho)) for a, b, rho in correlation]
        else:
            matrix = np.array(correlation, dtype=np.float64).reshape(len(names), len(names))
            if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
                raise ValueError
            pairs = zip(*np.nonzero(np.triu(matrix, 1)), strict=True)
            triples = [(names[i], names[j], float(matrix[i, j])) for i, j in pairs]
    except (TypeError, ValueError, LookupError):
        raise FloodgateError(
            "correlation must be a list of [name, name, rho], or a symmetric "
            f"{len(names)} x {len(names)} matrix with ones on its diagonal."
        ) from None
    name_positions({name for triple in triples for name in triple[:2]}, names, "input")
    for a, b, rho in triples:
        if a == b or not -1 < rho < 1:
            raise FloodgateError(
                f'The correlation of "{a}" with "{b}" is {rho}; it needs two different inputs '
                "and a value strictly between -1 and 1."
            )
    if len({frozenset(triple[:2]) for triple in triples}) < len(triples):
        raise FloodgateError("A pair of inputs is given more than one correlation.")
    return tuple(triple for triple in triples if triple[2] != 0)


def joint_samples(
    content: Any, laws: Mapping[str, Marginal], correlation: Correlation
) -> tuple[JointSample, ...]:
    """From the `joint:` section of a file of inputs."""
    try:
        samples = tuple(_joint_sample(table, laws) for table in content or ())
    except (TypeError, ValueError, AttributeError):
        raise FloodgateError(
            "Each entry of joint must give two or more inputs a list of values each, all of one "
            "length, and labels for a categorical input."
        ) from None
    members = [name for sample in samples for name in sample.names]
    taken = [*members, *{name for triple in correlation for name in triple[:2]}]
    if twice := [name for name in dict.fromkeys(members) if taken.count(name) > 1]:
        raise FloodgateError(
            f"{quote_names(twice)} is in an entry of joint, so it can be in no other, and have no "
            "correlation."
        )
    return samples


def _joint_sample(table: Any, laws: Mapping[str, Marginal]) -> JointSample:
    names = tuple(map(str, table))
    places = name_positions(names, list(laws), "input under joint:")
    columns = [
        [labels.index(str(v)) for v in values] if (labels := laws[name].labels) else values
        for name, values in zip(names, table.values(), strict=True)
    ]
    rows = np.array(columns, dtype=np.float64).T
    if rows.ndim != 2 or min(rows.shape) < 2 or not np.isfinite(rows).all():
        raise ValueError(names)
    return JointSample(names, places, rows[np.lexsort(rows.T[::-1])])
