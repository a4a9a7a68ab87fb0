"""The value of information, against closed forms for normal inputs."""

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from tests.cases import NORMAL, cube, refuses
from tests.questions.closed_forms import judged

OPTIONS = ["wait", "act"]


def benefits(x):
    """Acting gains 0.3 + 2 x1 + x2. The third input changes no choice."""
    return 1e6 + 5 * x[:, 2:] + np.outer(0.3 + x @ [2, 1, 0], [0, 1])


def fair(x):
    return benefits(x) + 0.03 * np.sin(3 * x[:, :2])


def worth(sd):
    return sd * stats.norm.pdf(0.3 / sd) - 0.3 * stats.norm.sf(0.3 / sd) if sd else 0.0


def decided(surrogate, sign=1, inputs=None, **options):
    x = (inputs := inputs or cube(3, NORMAL)).sample(300)
    runs = fg.Runs.from_arrays(x, sign * benefits(x), inputs, outputs=OPTIONS)
    return fg.analyze(
        surrogate, runs, **{"decide": OPTIONS, "anchor_points": 1024, "k": 1} | options
    )


def widths(answers, truths):
    rows = [judged(*pair) for pair in zip(answers, truths, strict=True)]
    assert all(row["held"] for row in rows), answers
    return [row["width"] for row in rows]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_option_its_chance_and_the_worth_of_each_input(sign):
    decision = decided(lambda x: sign * fair(x), sign, minimize=sign < 0).decisions
    truths = [*map(worth, (2, 1, 0, 5**0.5)), 0.3, stats.norm.cdf(0.3 / 5**0.5)]
    answers = [
        *decision.inputs,
        decision.all_inputs,
        decision.lead,
        decision.probability_best["act"],
    ]
    assert max(widths(answers, truths)) < 0.05
    assert (decision.best, [row.input for row in decision.inputs]) == ("act", ["x1", "x2", "x3"])


@pytest.mark.parametrize("surrogate", [lambda x: 0 * x[:, :2], lambda x: benefits(x)[:, ::-1]])
def test_a_useless_or_misleading_surrogate_only_widens_them(surrogate):
    decision = decided(surrogate).decisions
    widths([*decision.inputs, decision.all_inputs], map(worth, (2, 1, 0, 5**0.5)))


def test_a_group_is_learnt_together_and_an_input_tells_of_those_it_depends_on():
    inputs = cube(3, NORMAL, correlation=[("x1", "x3", 0.6)])
    decision = decided(fair, inputs=inputs, groups={"both": ["x1", "x2"]}).decisions
    assert max(widths(decision.inputs, [worth(5**0.5), worth(1.2)])) < 0.05


def test_noise_is_nothing_that_an_input_could_tell():
    x = cube(3, NORMAL).sample(200).repeat(8, axis=0)
    y = benefits(x) + 2 * np.random.default_rng(0).standard_normal((len(x), 2))
    runs = fg.Runs.from_arrays(x, y, cube(3, NORMAL), outputs=OPTIONS)
    decision = fg.analyze(benefits, runs, decide=OPTIONS, anchor_points=1024, alpha=0.01).decisions
    truths = [worth(5**0.5), stats.norm.cdf(0.3 / 13**0.5)]
    assert max(widths([decision.all_inputs, decision.probability_best["act"]], truths)) < 0.6


def test_a_decision_is_saved_shown_and_drawn(tmp_path):
    result = decided(fair, outputs=["wait"])
    result.save(tmp_path / "result.json")
    assert fg.Result.load(tmp_path).decisions == result.decisions
    assert repr(result).startswith("Among wait and act, act has the highest mean")
    assert [label.get_text() for label in result.plot_decision().get_yticklabels()][1:] == [
        "x1",
        "x2",
        "x3",
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"decide": "act"}, "two or more"),
        ({"decide": ["act", "act"]}, "more than once"),
        ({"decide": ["act", "wiat"]}, 'Did you mean "wait"'),
        ({"decide": None, "minimize": True}, "only applies to a decision"),
    ],
)
def test_a_choice_that_is_none_is_refused(options, words):
    with refuses(words):
        decided(fair, **options)
