"""Every question under other distributions, against closed forms.

The surrogate errs most where the new distribution has least mass, so unweighted runs would mislead.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.analysis.merging import merge_results
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.inference import resume_file
from floodgate_torch.results.answers import ends_of
from tests.cases import NORMAL, UNIT, assert_holds, cube, ends, refused_as, runs_of, told
from tests.studies.conftest import DECLARED, printed_commands, work  # noqa: F401

SKEWED = stats.beta(2, 5)
UNDER = {"x1": SKEWED}
#: The mean of the squared weights is that of the density of SKEWED under itself.
EFFICIENCY = 1 / SKEWED.expect(SKEWED.pdf)
QUICK = {"anchor_points": 2048, "k": 4}
MEAN = 3 * SKEWED.mean() + 0.5
#: These are the parts of the variance of `linear`.
PARTS = np.array([9 * SKEWED.var(), 1 / 12])


def linear(x):
    return 3 * x[:, 0] + x[:, 1]


def too_steep(x):
    return linear(x) + 0.6 * x[:, 0] ** 3 * (1 + x[:, 1])


def assert_within(estimates, truth, width):
    _, lower, upper, smooth_lower, smooth_upper = ends_of(estimates)
    assert np.all((lower <= smooth_lower) & (smooth_lower <= truth)), estimates
    assert np.all((truth <= smooth_upper) & (smooth_upper <= upper)), estimates
    assert np.max(smooth_upper - smooth_lower) < width


@pytest.fixture(scope="module")
def runs():
    return runs_of(linear, cube(2), 1500)


@pytest.fixture(scope="module")
def result(runs):
    event = {"high": "y > 2"}
    return fg.analyze(too_steep, runs, under=UNDER, derive=event, threshold=0.4, **QUICK)


def test_summaries_events_and_screening_are_those_of_the_new_distributions(result):
    summary = result.summaries["y"]
    assert_within([summary.mean], MEAN, 0.02)
    assert_within([summary.sd], PARTS.sum() ** 0.5, 0.02)
    draws = 3 * SKEWED.ppf((np.arange(1000)[:, None] + 0.5) / 1000) + np.linspace(0, 1, 1000)
    assert_within(summary.quantiles.values(), np.quantile(draws, [0.05, 0.5, 0.95]), 0.2)
    assert_within([result.summaries["high"].mean], np.mean(draws > 2), 0.04)
    assert_within([row for row in result.intervals if row.output == "y"], PARTS / PARTS.sum(), 0.06)
    assert result.screening["y"].verdicts == {"x1": "matters", "x2": "negligible"}
    assert not result.warnings


def test_the_result_says_what_the_runs_are_worth_and_keeps_the_original(result, runs, tmp_path):
    assert result.under.effective_runs == pytest.approx(1500 * EFFICIENCY, rel=0.05)
    assert (result.under.of_runs, list(result.under.changes)) == (1500, ["x1"])
    # The runs can have missed a region around the mode of the new distribution.
    assert result.blind_spot == pytest.approx(np.log(20) / 1500 * SKEWED.pdf(0.2), rel=0.05)
    plain = fg.analyze(too_steep, runs, derive={"high": "y > 2"}, threshold=0.4, **QUICK)
    assert (result.original.answers, result.original.under) == (plain.answers, None)
    result.save(tmp_path / "result.json")
    assert fg.Result.load(tmp_path / "result.json") == result


@pytest.mark.parametrize(
    "options",
    [{"index": "first"}, {"index": "shapley"}, {"method": "classic"}, {"chunk_size": 100}],
    ids=str,
)
def test_every_kind_of_index_and_method_holds(runs, options):
    result = fg.analyze(too_steep, runs, under=UNDER, **QUICK, **options)
    assert_holds(result, PARTS / PARTS.sum(), width=0.2 if "method" in options else 0.12)


def test_an_interaction_holds():
    def product(x):
        return x[:, 0] * x[:, 1]

    result = fg.analyze(
        lambda x: product(x + 0.1 * x**2),
        runs_of(product, cube(2), 1000),
        under=UNDER,
        index="interaction",
        **QUICK,
    )
    variance = SKEWED.moment(2) / 3 - SKEWED.mean() ** 2 / 4
    assert_holds(result, SKEWED.var() / 12 / variance, width=0.13)


def test_an_index_of_the_distribution_holds():
    runs = runs_of(linear, cube(2, NORMAL), 600)
    under = {"x1": NORMAL | {"sd": 0.5}}
    result = fg.analyze(
        lambda x: 0.95 * linear(x), runs, under=under, index="distribution", **QUICK
    )
    explained = np.array([2.25, 1]) / 3.25
    assert_holds(result, 3 / np.pi * np.arcsin((1 + explained) / 2) - 0.5, width=0.1)


def test_the_best_option_and_the_worth_of_information_change():
    def benefits(x):
        return np.column_stack([x[:, 0], np.full(len(x), 0.4)]) + x[:, 1:]

    x = cube(2).sample(600)
    runs = fg.Runs.from_arrays(x, benefits(x), cube(2), outputs=["risky", "safe"])
    result = fg.analyze(
        lambda x: benefits(x + 0.1 * x**3), runs, under=UNDER, decide=["risky", "safe"], **QUICK
    )
    decision = result.decisions
    assert (result.original.decisions.best, decision.best) == ("risky", "safe")
    assert_within([decision.lead], 0.4 - SKEWED.mean(), 0.01)
    assert_within([decision.probability_best["safe"]], SKEWED.cdf(0.4), 0.08)
    assert_within(decision.inputs, [SKEWED.expect(lambda x: x - 0.4, lb=0.4), 0], 0.02)


def test_the_noise_is_that_which_the_new_distributions_meet():
    x = cube(2).sample(1200).repeat([1, 3] * 600, axis=0)
    y = linear(x) + x[:, 0] * np.random.default_rng(0).normal(size=len(x))
    result = fg.analyze(too_steep, fg.Runs.from_arrays(x, y, cube(2)), under=UNDER, **QUICK)
    whole = PARTS.sum() + SKEWED.moment(2)
    assert_within([result.noise["y"]], SKEWED.moment(2) / whole, 0.12)
    assert_holds(result, PARTS / whole, width=0.2)
    assert_within([result.summaries["y"].sd], whole**0.5, 0.08)


@pytest.mark.parametrize("steps", [4, 300], ids=["listed", "cell by cell"])
def test_a_series_from_blocks_of_runs_has_its_aggregate(steps):
    sizes = np.linspace(1, 2, steps)
    x = cube(2).sample(400, design="lhs", block_size=20)
    outputs = [f"flow_{step}" for step in range(steps)]
    runs = fg.Runs.from_arrays(
        x, np.outer(linear(x), sizes), cube(2), outputs=outputs, block_size=20
    )
    result = fg.analyze(lambda x: np.outer(too_steep(x), sizes), runs, under=UNDER, **QUICK)
    assert_within(result.aggregates or result.intervals, PARTS / PARTS.sum(), 0.1)


def saltelli_runs(blocks, seed=0):
    first, second = np.split(cube(3).sample(2 * blocks, seed), 2)
    swapped = [np.where(np.arange(3) == column, second, first) for column in range(3)]
    x = np.stack([first, *swapped, second], axis=1).reshape(-1, 3)
    return fg.Runs.from_arrays(x, linear(x), cube(3))


def test_pairs_of_runs_are_weighted_too():
    result = fg.analyze(lambda x: x[:, 0] ** 2, saltelli_runs(600), under=UNDER, **QUICK)
    assert told(result, "pairs_used")
    assert_holds(result, [*PARTS / PARTS.sum(), 0], width=0.3)


def test_a_changed_correlation_changes_the_indices():
    runs = runs_of(linear, cube(2, NORMAL), 800)
    under = {"correlation": [["x1", "x2", 0.4]]}
    result = fg.analyze(lambda x: 0.95 * linear(x), runs, under=under, **QUICK)
    assert_holds(result, np.array([9, 1]) * (1 - 0.4**2) / (10 + 6 * 0.4), width=0.07)


def test_a_narrower_uniform_distribution_is_a_narrower_range(runs):
    cut = fg.analyze(too_steep, runs, within={"x1": (0.2, 0.7)}, **QUICK)
    narrower = fg.analyze(too_steep, runs, under={"x1": UNIT | {"low": 0.2, "high": 0.7}}, **QUICK)
    assert narrower.under.effective_runs == narrower.rows == cut.rows
    np.testing.assert_allclose(ends(narrower), ends(cut), atol=1e-3)


def test_a_range_is_cut_from_the_new_distributions_and_from_the_original_ones(runs):
    result = fg.analyze(too_steep, runs, under=UNDER, within={"x2": (0, 0.5)}, **QUICK)
    parts = PARTS * [1, 1 / 4]
    assert_holds(result, parts / parts.sum(), width=0.06)
    assert_within([result.within.variance_ratio["y"]], parts.sum() / PARTS.sum(), 0.15)
    assert_within(result.original.intervals, np.array([36, 1]) / 37, 0.2)


def test_a_drafted_input_that_is_replaced_no_longer_widens_the_mean():
    x = cube(2).sample(300)
    drafted = fg.Inputs.from_data({"x1": x[:, 0], "x2": x[:, 1]})
    under = UNDER | {"x2": stats.beta(2, 2)}
    result = fg.analyze(linear, fg.Runs.from_arrays(x, linear(x), drafted), under=under, **QUICK)
    assert_within([result.summaries["y"].mean], MEAN, 0.002)
    assert np.ptp(ends_of([result.original.summaries["y"].mean])[3:]) > 0.01


def test_failed_runs_count_by_their_weight():
    x = cube(2).sample(1000)
    failing = np.where(x[:, 0] > 0.9, np.nan, linear(x))
    runs = fg.Runs.from_arrays(x, failing, cube(2), drop_failed=True)
    result = fg.analyze(linear, runs, under=UNDER, derive="high=y > 2", drop_failed=True, **QUICK)
    # A tenth of the runs fail, but the new distribution has next to no mass there.
    widths = (
        np.ptp(ends_of([part.summaries["high"].mean])[1:3]) for part in (result, result.original)
    )
    assert next(widths) < 0.08 < next(widths)


def test_results_that_were_analysed_apart_join_their_originals_too(result, runs):
    x, y = runs.read()
    apart = fg.Runs.from_arrays(x[:200], y[:200], cube(2), outputs=["z"])
    both = merge_results([result, fg.analyze(linear, apart, under=UNDER, **QUICK)])
    assert both.original.outputs == both.outputs == ("y", "high", "z")


def test_an_interrupted_analysis_resumes_only_under_the_same_distributions(here, monkeypatch, runs):
    def interrupt(provisional):
        raise KeyboardInterrupt

    monkeypatch.setattr(resume_file, "SECONDS_BETWEEN_SAVES", 0)
    options = QUICK | {"under": "other.yaml", "chunk_size": 500}
    skewed = "inputs: {x1: {dist: beta, a: 2, b: 5}}"
    Path("other.yaml").write_text(skewed)
    with pytest.raises(KeyboardInterrupt):
        fg.analyze(too_steep, runs, state_file="state", watch=interrupt, **options)
    Path("other.yaml").write_text(skewed.replace("5", "4"))
    with pytest.raises(fg.FloodgateError, match="under"):
        fg.analyze(too_steep, runs, state_file="state", resume=True, **options)
    Path("other.yaml").write_text(skewed)
    resumed = fg.analyze(too_steep, runs, state_file="state", resume=True, **options)
    assert resumed == fg.analyze(too_steep, runs, **options)


def test_what_reaches_past_the_runs_stops_or_is_refused():
    soils = {"dist": "categorical", "labels": ["clay", "sand"]}
    runs = runs_of(linear, fg.Inputs.from_dict({"a": UNIT, "b": NORMAL, "soil": soils}), 400)
    wider = {"a": UNIT | {"high": 1.25}}
    refusals = [
        (wider, "beyond_the_runs", {"name": "a", "outside": 0.2}),
        ({"b": NORMAL | {"sd": 2.5}}, "beyond_the_runs", {"inputs": ["b"]}),
        ({"a": stats.norm(0.5, 0.005)}, "too_few_under", {}),
        ({"a": 0.5}, "single_values", {"name": "a"}),
        ({"soil": soils | {"labels": ["sand", "peat"]}}, "new_labels", {"labels": ["peat"]}),
    ]
    for under, code, facts in refusals:
        with refused_as(code, **facts):
            fg.analyze(linear, runs, under=under)
    accepted = fg.analyze(linear, runs, under=wider, accept="beyond_the_runs", **QUICK)
    assert told(accepted, "beyond_the_runs")
    assert accepted.blind_spot > accepted.under.outside == pytest.approx(0.2)


def test_a_value_that_no_run_has_is_left_to_the_surrogate_if_the_stop_is_accepted():
    rare = {"dist": "discrete", "values": [0, 1], "probabilities": [0.9999, 0.0001]}
    runs = runs_of(linear, fg.Inputs.from_dict({"switch": rare, "b": UNIT}), 100)
    under = {"switch": rare | {"probabilities": [0.2, 0.8]}}
    accept = ["beyond_the_runs", "label_without_runs"]
    result = fg.analyze(linear, runs, under=under, accept=accept, **QUICK)
    assert told(result, "beyond_the_runs", inputs=["switch"])
    assert result.blind_spot > 0.8


@pytest.mark.usefixtures("work")
class TestStudy:
    STUDY = ("study", "runs.csv", *DECLARED, "--config", "quick.yaml", "--index", "total")
    STUDY += ("--anchor-points", 1024, "--under", "other.yaml", "--out", "s")

    def test_an_edit_of_the_file_gives_a_new_answer_from_the_same_fit(self, floodgate, work):  # noqa: F811
        for high in (0.8, 0.6, 0.6):
            Path("other.yaml").write_text(f"inputs: {{a: {{dist: uniform, low: 0, high: {high}}}}}")
            floodgate(*self.STUDY)
            parts = np.array([16 * high**2, 4, 1])
            assert_holds(fg.Result.load("s"), parts / parts.sum(), width=0.02)
        assert work == ["train", "analyze", "analyze"]

    def test_the_commands_that_a_stop_offers_lead_to_the_answer(self, floodgate, work):  # noqa: F811
        Path("other.yaml").write_text("inputs: {a: {dist: uniform, low: 0, high: 2}}")
        stopped = floodgate(*self.STUDY, status=2)
        assert not work
        (study,) = printed_commands(floodgate(*printed_commands(stopped.err)[0]).out)
        fresh = pd.read_csv("fresh.csv")
        fresh.assign(y=fresh @ np.array([4, 2, 1])).to_csv("fresh.csv", index=False)
        floodgate(*study, "--config", "quick.yaml", "--index", "total")
        assert_holds(fg.Result.load("results/fresh"), np.array([64, 4, 1]) / 69, width=0.02)


def test_smooth_summaries_allow_for_a_tail_that_the_new_distribution_reaches_and_no_run_does():
    inputs = fg.Inputs.from_dict({"a": NORMAL, "b": NORMAL})
    rng = np.random.default_rng(0)
    scores = stats.norm.ppf(np.linspace(0.04, 0.96, 100))
    x = np.column_stack([rng.permutation(scores), rng.permutation(scores)])

    def tail(x):
        return (x[:, 0] - 1.8).clip(0)

    # The surrogate foresees the tail, but explains nothing of the runs and so gets no weight.
    runs = fg.Runs.from_arrays(x, x[:, 1] + 6 * tail(x), inputs)
    options = {"under": {"a": stats.norm(1)}, "accept": STOP_CODES}
    result = fg.analyze(lambda x: 9 * tail(x) - 0.1 * x[:, 1], runs, **options)
    mean = stats.norm(1).expect(lambda a: 6 * (a - 1.8), lb=1.8)
    square = 1 + stats.norm(1).expect(lambda a: 36 * (a - 1.8) ** 2, lb=1.8)
    summary = result.summaries["y"]
    assert_within([summary.mean, summary.sd], np.array([mean, (square - mean**2) ** 0.5]), 4)
