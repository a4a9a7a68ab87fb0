"""The quick look at all columns never hides one that the others explain."""

import numpy as np

from floodgate_torch.importing.quadratics import explained_by_a_quadratic, most_explained


def test_the_bound_holds_for_every_column_and_rules_out_the_independent_ones():
    x = np.random.default_rng(0).uniform(1, 2, (300, 18))
    x[:, 0] = x[:, 1] ** 3 / x[:, 2]
    x[:, 3] = (x[:, 4] - 1.5) ** 2 + x[:, 5]
    x[:, 6] = x[:, 7] = x[:, 6] > 1.5
    x[:, 8] = x[:, 8] > 1.5
    bounds = most_explained(x)
    explained = [explained_by_a_quadratic(np.delete(x, j, 1), x[:, j]) for j in range(18)]
    assert (bounds > np.array(explained) - 1e-4).all()
    assert (bounds[[0, 1, 2, 3, 5, 6, 7]] > 0.999).all()
    assert (bounds[8:] < 0.3).all()
