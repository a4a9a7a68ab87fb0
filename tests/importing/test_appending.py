"""Runs that are added to a file are read as its first ones were, and may repeat them."""

import numpy as np
import pandas as pd
import pytest

from tests.cases import told
from tests.importing.tables import INPUTS, NAMES, imported

pytestmark = pytest.mark.usefixtures("here")
X = INPUTS.sample(60).round(8)
FRAME = pd.DataFrame(np.c_[X, np.exp(X.sum(axis=1))], columns=NAMES)


def test_appended_runs_get_the_logarithm_of_the_first_ones():
    FRAME[:40].to_csv("first.csv", index=False)
    FRAME[40:].to_csv("more.csv", index=False)
    imported("first.csv", log=["stress"])
    runs = imported("more.csv", append=True)
    assert runs.outputs == ("log(stress)",)
    np.testing.assert_allclose(runs.read()[1][:, 0], X.sum(axis=1))


def test_a_repeat_that_succeeded_takes_the_row_of_the_run_that_failed():
    FRAME[:40].assign(stress=FRAME.stress.drop([3, 7])).to_csv("first.csv", index=False)
    FRAME.iloc[[7, 5, *range(40, 60), 3, 41]].to_csv("more.csv", index=False)
    imported("first.csv", drop_failed=True)
    runs = imported("more.csv", append=True, drop_repeats=True)
    np.testing.assert_allclose(np.hstack(runs.read()), FRAME)
    assert told(runs, "repeats_dropped", runs=4)
    assert not told(runs, "noisy")
