"""A linear simulator on the unit cube, and short ways to put its runs through the guards."""

import numpy as np
import pandas as pd

import floodgate_torch as fg
from floodgate_torch.guards import check_runs, with_design
from tests.cases import cube

INPUTS = cube(3)
#: The total indices of `linear`.
TRUTH = np.array([16, 4, 1]) / 21


def linear(x):
    return x[:, :3] @ [4.0, 2.0, 1.0]


def near(x):
    """A fair surrogate of `linear`."""
    return linear(x) + 0.2 * np.sin(7 * x[:, 0] * x[:, 2])


def table(x, y=None):
    return pd.DataFrame(x, columns=INPUTS.names).assign(y=linear(x) if y is None else y)


def designed(x, y=None, inputs=INPUTS, **options):
    """Give the runs with their design. The output is `linear` by default."""
    return with_design(fg.Runs.from_arrays(x, linear(x) if y is None else y, inputs, **options))


def findings(runs):
    """Check all the outputs, and give the facts of each stop, warning and note by its code."""
    checked = check_runs(with_design(runs), range(len(runs.outputs)))
    return {diagnostic.code: diagnostic.facts for diagnostic in checked.warnings}
