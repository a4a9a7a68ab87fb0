"""The two kinds of dependence that a file of inputs can state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.names import positions
from floodgate_torch.seeds import Array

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
    positions({name for triple in triples for name in triple[:2]}, names, "input")
    for a, b, rho in triples:
        if a == b or not -1 < rho < 1:
            raise FloodgateError(
                f'The correlation of "{a}" with "{b}" is {rho}; it needs two different inputs '
                "and a value strictly between -1 and 1."
            )
    if len({frozenset(triple[:2]) for triple in triples}) < len(triples):
        raise FloodgateError("A pair of inputs is given more than one correlation.")
    return tuple(triple for triple in triples if triple[2] != 0)


@dataclass(frozen=True, eq=False)
class JointSample:
    """Inputs that are only ever drawn together, as one of some equally likely rows.

    Attributes:
        rows: (rows, names). They are sorted, so that near numbers pick like rows.
    """

    names: tuple[str, ...]
    rows: Array

    @property
    def label(self) -> str:
        """The name of the group."""
        whole = "+".join(self.names)
        short = f"{self.names[0][:100]} and {len(self.names) - 1} others"
        return whole if len(whole) <= limits.NAME_CHARACTERS // 2 else short

    def columns(self, names: Sequence[str]) -> list[int]:
        return positions(self.names, names, "input")

    def picked(self, u: Array) -> Array:
        return self.rows[np.minimum(u * len(self.rows), len(self.rows) - 1).astype(int)]

    def to_dict(self, laws: Mapping[str, Marginal]) -> dict[str, list[Any]]:
        return {
            name: [labels[int(v)] for v in own] if (labels := laws[name].labels) else own.tolist()
            for name, own in zip(self.names, self.rows.T, strict=True)
        }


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
            f"{listing(twice)} is in an entry of joint, so it can be in no other, and have no "
            "correlation."
        )
    return samples


def _joint_sample(table: Any, laws: Mapping[str, Marginal]) -> JointSample:
    names = tuple(map(str, table))
    positions(names, list(laws), "input under joint:")
    columns = [
        [labels.index(str(v)) for v in values] if (labels := laws[name].labels) else values
        for name, values in zip(names, table.values(), strict=True)
    ]
    rows = np.array(columns, dtype=np.float64).T
    if rows.ndim != 2 or min(rows.shape) < 2 or not np.isfinite(rows).all():
        raise ValueError(names)
    return JointSample(names, rows[np.lexsort(rows.T[::-1])])
