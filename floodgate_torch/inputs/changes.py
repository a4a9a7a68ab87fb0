"""How the distributions that are asked about differ from those of the runs.

`--under` gives some inputs other distributions, and `--within` cuts some to a range. The runs serve
both through their weights, which `weights.py` finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import label_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.copula import (
    Correlation,
    correlation_matrix,
    matrix_triples,
    shrink_until_possible,
)
from floodgate_torch.inputs.cuts import InputRange, parse_ranges
from floodgate_torch.inputs.factors import Mixture
from floodgate_torch.inputs.formulas import Listed
from floodgate_torch.inputs.joint import Inputs, dependent_sets
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.other_file import place_of_under


@dataclass(frozen=True, eq=False)
class Change:
    """What differs from the distributions of the runs. By default nothing does.

    Attributes:
        ranges: The ranges that some inputs are cut to, by their names.
        under: The option that gave other distributions, if there are any.
        other: All the distributions as that option declares them, before any is cut.
        marginals: Those that it changes, by name. Labels have the numbers that they have in the
            runs, and new labels come after those.
        correlation: The pairs that it changes, with their new correlation, which may be 0.
        mixtures: The mixtures whose weights it changes.
    """

    ranges: dict[str, InputRange] = field(default_factory=dict)
    under: str | None = None
    other: Inputs | None = None
    marginals: dict[str, Marginal] = field(default_factory=dict)
    correlation: Correlation = ()
    mixtures: tuple[Mixture, ...] = ()

    @classmethod
    def parsed(cls, within: Sequence[str] | None, under: str | None, inputs: Inputs) -> "Change":
        """Read the two options, and refuse a change that no weights of the runs can make."""
        change = cls() if under is None else _other_distributions(under, inputs)
        other = change.apply(inputs)
        ranges = parse_ranges(within or (), other)
        for factor in (*inputs.factors, *other.factors):
            for name in ranges.keys() & set(factor.names):
                others = [linked for linked in factor.names if linked != name]
                raise Code.DEPENDENT_RANGE.refusal(name=name, others=others)
        return replace(change, ranges=ranges)

    def uncut(self) -> "Change":
        return replace(self, ranges={})

    def holds(self, x: Array) -> Mask:
        """Mark the rows of `x`, (rows, inputs), that lie in all the ranges."""
        inside = np.ones(len(x), dtype=bool)
        for part in self.ranges.values():
            inside &= part.holds(x[:, part.column])
        return inside

    def apply(self, inputs: Inputs) -> Inputs:
        """Make the change to the distributions of the runs, or to another draft of them."""
        if not self.ranges and self.other is None:
            return inputs
        marginals = inputs.by_name | self.marginals
        for name, part in self.ranges.items():
            marginals[name] = part.restrict(name, marginals[name])
        mixtures = {frozenset(shares.names): shares for shares in inputs.mixtures + self.mixtures}
        return replace(
            inputs,
            marginals=tuple(marginals.values()),
            correlation=self._changed_correlation(inputs),
            mixtures=tuple(mixtures.values()),
        )

    def _changed_correlation(self, inputs: Inputs) -> Correlation:
        """Set the changed pairs. Another draft's further pairs give way as far as they must."""
        if self.other is None or not self.correlation:
            return inputs.correlation
        triples = inputs.correlation + self.correlation
        correlated = {name for triple in triples for name in triple[:2]}
        names = [name for name in inputs.names if name in correlated]
        declared = correlation_matrix(self.other.correlation, names)
        departure = correlation_matrix(triples, names) - declared
        departure = shrink_until_possible(departure, declared, factor=0.8, slack=20)
        return matrix_triples(declared + departure, names)

    def reweighted_columns(self, inputs: Inputs) -> list[int]:
        """List the inputs that the weights depend on: the changed ones, and all linked to them."""
        if self.other is None:
            return []
        names = {*self.marginals, *(name for triple in self.correlation for name in triple[:2])}
        columns = {column for column, name in enumerate(inputs.names) if name in names}
        sets = [set(linked) for linked in dependent_sets(inputs) + dependent_sets(self.other)]
        while partly := [linked for linked in sets if linked & columns and linked - columns]:
            columns = columns.union(*partly)
        return sorted(columns)


def _other_distributions(under: str, inputs: Inputs) -> Change:
    other = inputs.under(under)
    marginals = {
        name: _numbered_as_in_runs(name, marginal, inputs.by_name[name])
        for name, marginal in other.by_name.items()
        if marginal.spec != inputs.by_name[name].spec
    }
    before, after = (
        {frozenset(pair): rho for *pair, rho in source.correlation} for source in (inputs, other)
    )
    correlation = {
        pair: (first, second, after.get(pair, 0.0))
        for first, second, _ in inputs.correlation + other.correlation
        if before.get(pair := frozenset([first, second])) != after.get(pair)
    }
    unchanged = [mixture.to_dict() for mixture in inputs.mixtures]
    mixtures = tuple(mixture for mixture in other.mixtures if mixture.to_dict() not in unchanged)
    if not marginals and not correlation:
        raise Code.NOTHING_CHANGED.refusal(place=place_of_under(under))
    change = Change({}, under, other, marginals, tuple(correlation.values()), mixtures)
    _require_densities(change, inputs, other)
    return change


def _numbered_as_in_runs(name: str, new: Marginal, old: Marginal) -> Marginal:
    """Renumber a categorical input's labels, which may be fewer or in another order."""
    if new.is_observed or old.is_observed:
        raise FloodgateError(
            f'"{name}" needs a distribution both in the runs and in their place, since each run '
            "is weighted by the ratio of the two. Declare them."
        )
    if bool(new.labels) != bool(old.labels):
        raise FloodgateError(
            f'"{name}" is {old} in the runs, so it cannot become {new}. Either both have labels, '
            "or neither has."
        )
    if not new.labels:
        return new
    codes = label_positions(new.labels, old.labels)
    added = [label for label in new.labels if label not in codes]
    codes |= {label: len(old.labels) + place for place, label in enumerate(added)}
    values = [codes[label] for label in new.labels]
    shares = np.bincount(values, new.pmf(new.atoms))
    taken = np.flatnonzero(shares)
    distribution = Listed(taken, shares[taken])
    return replace(
        old, spec={"dist": "discrete"}, distribution=distribution, labels=(*old.labels, *added)
    )


def _require_densities(change: Change, inputs: Inputs, other: Inputs) -> None:
    """Refuse to change inputs whose dependence has no density to take the ratio of."""
    columns = set(change.reweighted_columns(inputs))
    totals = {frozenset(mixture.names): mixture.total for mixture in inputs.mixtures}
    for mixture in change.mixtures:
        if totals.get(frozenset(mixture.names)) != mixture.total:
            raise Code.DEPENDENT_UNDER.refusal(name=mixture.names[0], others=mixture.names[1:])
    for source in (inputs, other):
        for linked in dependent_sets(source):
            continuous = all(source.marginals[column].continuous for column in linked)
            if columns.intersection(linked) and not continuous:
                names = [source.names[column] for column in linked]
                name = next((name for name in names if name in change.marginals), names[0])
                names.remove(name)
                raise Code.DEPENDENT_UNDER.refusal(name=name, others=names)
