"""Declared labels that no run has."""

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal

#: So few listed numbers may be settings of a switch. Among more, a surrogate can interpolate.
_MOST_SETTINGS = 10


def _is_choice(distribution: Marginal) -> bool:
    if distribution.labels:
        return True
    if distribution.kind == "discrete":
        return len(distribution.atoms) <= _MOST_SETTINGS
    return distribution.discrete and np.ptp(distribution.support) == 1


class MissingLabels:
    """Keeps, for each input that is a choice among a few values, those that no run has had."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.missing = {
            column: distribution.atoms
            for column, distribution in enumerate(inputs.marginals)
            if _is_choice(distribution)
        }

    def add(self, x: Array) -> None:
        for column, values in self.missing.items():
            self.missing[column] = values[~np.isin(values, x[:, column])]

    def stops(self) -> list[Diagnostic]:
        columns = [column for column, values in self.missing.items() if len(values)]
        if not columns:
            return []
        name, *others = (self.inputs.names[column] for column in columns)
        distribution = self.inputs.marginals[columns[0]]
        values = self.missing[columns[0]]
        labels = [
            distribution.labels[int(value)] if distribution.labels else f"{value:.12g}"
            for value in values
        ]
        share = distribution.law.pmf(values).sum()
        return [Code.LABEL_WITHOUT_RUNS(input=name, labels=labels, share=share, others=others)]
