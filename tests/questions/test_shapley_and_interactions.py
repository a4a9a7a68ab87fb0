from itertools import permutations

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import (
    ISHIGAMI,
    NORMAL,
    UNIT,
    assert_holds,
    cube,
    ends,
    ishigami_runs,
    refuses,
    rough,
    runs_of,
    told,
)

ISHIGAMI_SHAPLEY, ISHIGAMI_PAIRS = [0.43575, 0.44241, 0.12184], [0, 0.24368, 0]


def total(x):
    return x.sum(axis=1)


def three_normals(rho, **options):
    marginals = {"a": NORMAL, "b": NORMAL, "c": NORMAL | {"sd": 2}}
    return fg.Inputs.from_dict(marginals, correlation=[("b", "c", rho)], **options)


def shapley_of_a_sum(covariance, players):
    """From the variance that each set leaves, given the rest, over all orders."""

    def left(columns):
        precision = np.linalg.inv(covariance)[np.ix_(columns, columns)]
        return np.linalg.inv(precision).sum() / covariance.sum() if columns else 0

    shares, orders = np.zeros(len(players)), list(permutations(range(len(players))))
    for order in orders:
        for turn, player in enumerate(order):
            before = [column for p in order[:turn] for column in players[p]]
            shares[player] += left(before + players[player]) - left(before)
    return shares / len(orders)


@pytest.mark.parametrize(
    ("function", "inputs", "index", "truth"),
    [
        (ISHIGAMI, ISHIGAMI.inputs, "shapley", ISHIGAMI_SHAPLEY),
        (ISHIGAMI, ISHIGAMI.inputs, "interaction", ISHIGAMI_PAIRS),
        (total, three_normals(0.5), "shapley", [0.125, 0.29688, 0.57813]),
        (total, three_normals(0.9), "shapley", [0.10417, 0.41823, 0.47760]),
    ],
)
def test_an_exact_surrogate_gives_the_closed_forms_narrowly(function, inputs, index, truth, device):
    runs = runs_of(function, inputs, 4000)
    result = fg.analyze(function, runs, index=index, anchor_points=2**17, device=device)
    assert_holds(result, truth, width=0.02)
    assert result.warnings == []
    if index == "shapley":
        assert result.to_frame().estimate.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("index", "truth"), [("shapley", ISHIGAMI_SHAPLEY), ("interaction", ISHIGAMI_PAIRS)]
)
@pytest.mark.parametrize("options", [{}, {"margins": "cautious"}, {"method": "classic"}])
def test_a_rough_surrogate_still_holds_them(index, truth, options):
    assert_holds(fg.analyze(rough, ishigami_runs(4000), index=index, **options), truth, width=0.15)


@pytest.mark.parametrize(
    ("index", "truth"), [("shapley", ISHIGAMI_SHAPLEY), ("interaction", ISHIGAMI_PAIRS)]
)
def test_folds_and_networks_hold_them_at_any_chunk_size(folded, study, index, truth):
    for fitted, width in ((folded, 0.9), (study, 0.2)):
        options = {"index": index, "anchor_points": 2**13}
        result = fg.analyze(fitted.surrogate, fitted.runs, **options)
        assert_holds(result, truth, width)
        again = fg.analyze(fitted.surrogate, fitted.runs, chunk_size=37, **options)
        np.testing.assert_allclose(ends(again), ends(result), atol=1e-5)


@pytest.mark.parametrize("index", ["shapley", "interaction"])
def test_an_interrupted_analysis_resumes_to_the_same_answer(tmp_path, index):
    def stop(result):
        if result.rows > 300:
            raise KeyboardInterrupt

    runs, options = ishigami_runs(1000), {"index": index, "chunk_size": 100}
    with pytest.raises(KeyboardInterrupt):
        fg.analyze(rough, runs, state_file=tmp_path / "state", watch=stop, **options)
    looks = []
    resumed = fg.analyze(
        rough, runs, state_file=tmp_path / "state", resume=True, watch=looks.append, **options
    )
    assert looks[0].rows > 400
    assert resumed == fg.analyze(rough, runs, **options)


def test_groups_of_dependent_inputs_share_the_variance():
    matrix = np.array([[1, 0.6, 0, 0.2], [0.6, 1, -0.4, 0], [0, -0.4, 1, 0], [0.2, 0, 0, 1]])
    runs = runs_of(total, cube(4, NORMAL, correlation=matrix), 2000)
    options = {"index": "shapley", "groups": {"g": ["x2", "x4"]}, "anchor_points": 2**16}
    truth = shapley_of_a_sum(matrix, [[1, 3], [0], [2]])
    assert_holds(fg.analyze(total, runs, **options), truth, width=0.03)
    assert_holds(fg.analyze(total, runs, targets=["x3"], **options), truth[2:], width=0.03)


def test_a_sampler_of_the_users_gives_shapley_effects():
    matrix = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 4]])

    class Normal:
        def sample(self, rows, rng):
            return rng.multivariate_normal(np.zeros(3), matrix, rows)

        def redraw(self, x, columns, rng):
            precision = np.linalg.inv(matrix)
            covariance = np.linalg.inv(precision[np.ix_(columns, columns)])
            noise = rng.multivariate_normal(np.zeros(len(columns)), covariance, len(x))
            return x[:, columns] - x @ precision[:, columns] @ covariance + noise

    inputs = fg.Inputs.from_dict({name: {"dist": "observed"} for name in "abc"}, sampler=Normal())
    result = fg.analyze(total, runs_of(total, inputs, 1000), index="shapley", anchor_points=2**16)
    assert_holds(result, [0.125, 0.29688, 0.57813], width=0.06)


def test_the_cost_of_shapley_effects_is_linear_in_the_inputs():
    costs = []
    for count in (10, 40):
        calls = []
        runs = runs_of(total, cube(count), 200)
        fg.analyze(
            lambda x, c=calls: c.append(len(x)) or total(x),
            runs,
            index="shapley",
            anchor_points=1024,
        )
        costs.append(sum(calls))
    assert costs[1] < 4.2 * costs[0]


def test_of_many_pairs_those_of_the_surrogate_are_chosen_and_the_rest_counted():
    def function(x):
        return x[:, 4] * x[:, 27] + x[:, :12].sum(axis=1) / 2

    result = fg.analyze(
        function, runs_of(function, cube(30, NORMAL), 500), index="interaction", anchor_points=2**13
    )
    assert_holds(result, [0.25 * (i.input == "x5:x28") for i in result.intervals], width=0.15)
    assert "x5:x28" in [interval.input for interval in result.intervals]
    assert told(result, "pairs_chosen", pairs=435, left_out=390)


def test_dependent_inputs_interact_only_as_a_group():
    def function(x):
        return x[:, 0] * (x[:, 1] + x[:, 2]) + x[:, 3]

    runs = runs_of(function, cube(4, NORMAL, correlation=[("x2", "x3", 0.5)]), 2000)
    alone = fg.analyze(function, runs, index="interaction", anchor_points=2**12)
    assert [interval.input for interval in alone.intervals] == ["x1:x4"]
    assert told(alone, "no_interactions", targets=["x2", "x3"])
    grouped = fg.analyze(
        function, runs, index="interaction", groups={"g": ["x2", "x3"]}, anchor_points=2**16
    )
    assert [interval.input for interval in grouped.intervals] == ["g:x1", "g:x4", "x1:x4"]
    assert_holds(grouped, [0.75, 0, 0], width=0.08)


@pytest.mark.parametrize(
    ("marginals", "options", "message"),
    [
        ({"c": {"dist": "observed"}}, {"index": "shapley"}, '"c" has no distribution'),
        ({}, {"index": "shapley", "groups": {"g": ["a", "b"], "h": ["b", "c"]}}, "do not overlap"),
        ({}, {"index": "shapley", "groups": {"g": ["a", "b"]}, "targets": ["a"]}, "only the group"),
        ({}, {"index": "shapley", "threshold": 0.1}, "threshold= works only with total"),
        ({}, {"index": "interaction", "targets": ["a"]}, "needs two inputs"),
    ],
)
def test_a_question_with_no_answer_is_refused(marginals, options, message):
    x = cube(3).sample(100)
    with refuses(message):
        fg.analyze(
            total,
            fg.Runs.from_arrays(x, total(x), dict.fromkeys("abc", UNIT) | marginals),
            **options,
        )
