"""Our Sobol' sequence is SciPy's."""

import numpy as np
import pytest
from scipy.stats import qmc

from floodgate_torch.inputs.sobol_points import SobolSequence


@pytest.mark.parametrize("columns", [1, 5, 300])
def test_the_points_are_those_of_scipy_wherever_the_sequence_stops_or_skips(columns):
    expected = qmc.Sobol(columns, bits=30, rng=np.random.default_rng(7)).random(2048)
    sequence = SobolSequence(columns, np.random.default_rng(7))
    np.testing.assert_array_equal(sequence.random(1), expected[:1])
    np.testing.assert_array_equal(sequence.random(0), expected[:0])
    np.testing.assert_array_equal(sequence.random(99), expected[1:100])
    np.testing.assert_array_equal(sequence.fast_forward(555).random(1393), expected[655:])
