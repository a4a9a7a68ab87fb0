"""What the runs cannot show: the default interval allows for it, and the smooth one does not."""

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from tests.cases import NORMAL, cube, ends, refused_as, runs_of, smooth_ends, told

INPUTS = cube(4)
SLOPES = np.array([3.0, 2.0, 1.0, 0.0])
VARIANCE = SLOPES @ SLOPES / 12
SD = VARIANCE**0.5


def linear(x):
    return x @ SLOPES


def analysed(x, y, surrogate=linear, inputs=INPUTS, outputs=None, **options):
    dropped = options.get("drop_failed", False)
    runs = fg.Runs.from_arrays(x, y, inputs, outputs=outputs, drop_failed=dropped)
    return fg.analyze(surrogate, runs, **{"anchor_points": 2**14} | options)


def holds(answer, truth):
    lower = -np.inf if answer.lower is None else answer.lower
    upper = np.inf if answer.upper is None else answer.upper
    return lower <= truth <= upper


def short_of_the_top(column, runs=100):
    """Runs of which none lies in the top 2% of one input."""
    x = INPUTS.sample(runs, 0, design="iid")
    x[:, column] *= 0.98
    return x


@pytest.mark.parametrize("index", ["total", "first", "shapley"])
@pytest.mark.parametrize("column", [0, 1, 3])
@pytest.mark.parametrize("jump", [SD, -SD])
def test_a_jump_of_one_sd_that_no_run_hit_is_covered(index, column, jump):
    x = short_of_the_top(column)
    result = analysed(x, linear(x), index=index)
    parts = SLOPES**2 / 12
    parts[column] += 0.02 * 0.98 * jump**2 + 2 * SLOPES[column] * jump * 0.02 * 0.49
    truth = parts / parts.sum()
    assert all(map(holds, result.intervals, truth))
    jumping = result.intervals[column]
    # Shapley effects take many more points before their smooth intervals are narrow.
    assert index == "shapley" or not jumping.smooth_lower <= truth[column] <= jumping.smooth_upper
    assert holds(result.summaries["y"].mean, 3 + 0.02 * jump)
    assert holds(result.summaries["y"].sd, parts.sum() ** 0.5)
    assert result.width["y"].step.action == "more_runs"


def test_an_idle_input_is_negligible_only_once_the_blind_spot_is_below_the_threshold():
    for runs, verdict in ((100, "undecided"), (1000, "negligible")):
        x = INPUTS.sample(runs)
        result = analysed(x, linear(x), threshold=0.01)
        assert result.screening["y"].verdicts["x4"] == verdict
        assert result.intervals[3].upper == pytest.approx(np.log(20) / runs, rel=0.01)


def test_scaled_margins_put_the_smooth_ends_in_lower_and_upper():
    x = INPUTS.sample(100)
    y = linear(x) + 0.1 * np.sin(9 * x[:, 0])
    default, scaled = analysed(x, y), analysed(x, y, margins="scaled")
    np.testing.assert_allclose(ends(scaled), smooth_ends(default))
    np.testing.assert_allclose(ends(scaled), smooth_ends(scaled))
    assert scaled.summaries["y"].mean.upper == default.summaries["y"].mean.smooth_upper
    assert (default.allows_for_unseen, scaled.allows_for_unseen) == (True, False)


def test_quantiles_hold_however_large_the_unseen_jump():
    def simulator(x):
        return x[:, 0] + 100 * (x[:, 3] > 0.98)

    x = short_of_the_top(3)
    quantiles = analysed(x, simulator(x), lambda x: x[:, 0]).summaries["y"].quantiles
    assert all(holds(answer, float(level) / 0.98) for level, answer in quantiles.items())


def test_an_option_with_an_unseen_loss_is_not_said_to_lead():
    def apparent(x):
        return linear(x)[:, None] + [0, 0.01]

    x = short_of_the_top(3)
    names = ["old", "new"]
    decision = analysed(x, apparent(x), apparent, outputs=names, decide=names).decisions
    assert decision.lead.smooth_lower > 0
    assert holds(decision.lead, 0.01 - 0.02 * SD)
    assert holds(decision.inputs[3], 0.98 * 0.01)


def test_a_weak_inputs_worth_is_not_overrated():
    def options(x, weak_slope):
        return np.column_stack([x[:, 2], x[:, 2] + 0.3 + x[:, 0] + weak_slope * x[:, 1]])

    inputs, names = cube(3, NORMAL), ["old", "new"]
    truth = 0.1 * stats.norm.pdf(3) - 0.3 * stats.norm.sf(3)
    for seed in range(5):
        x = inputs.sample(100, seed)
        result = analysed(
            x, options(x, 0.1), lambda x: options(x, 0.17), inputs, names, decide=names
        )
        assert holds(result.decisions.inputs[1], truth)


def test_an_overflow_that_never_happened_has_open_ends():
    x = INPUTS.sample(100)
    summary = analysed(x, linear(x), derive={"spill": "max(y - 5.9, 0)"}).summaries["spill"]
    assert (summary.mean.estimate, summary.mean.upper, summary.sd.upper) == (0, None, None)


def test_an_event_gets_the_same_answer_as_a_number():
    x = INPUTS.sample(100)
    result = analysed(x, linear(x), derive={"event": "y > 3.5", "number": "(y > 3.5) * 1"})
    frame = result.to_frame().set_index("output")[["lower", "upper", "smooth_upper"]]
    np.testing.assert_allclose(frame.loc["event"], frame.loc["number"])
    assert result.summaries["event"] == result.summaries["number"]


def test_repeats_that_agree_do_not_rule_out_rare_noise():
    x = INPUTS.sample(60).repeat(3, axis=0)
    share = analysed(x, linear(x)).noise["y"]
    assert (share.estimate, share.smooth_upper) == (0, 0)
    assert holds(share, 0.01 * 0.99 / (1 + 0.01 * 0.99))


def test_shared_seeds_stop_even_if_their_effect_changes_its_sign():
    x = np.tile(INPUTS.sample(100), (3, 1))
    y = linear(x) + np.repeat([0.8, -0.5, 0.1], 100) * (x[:, 3] - 0.5)
    with refused_as("shared_seeds"):
        analysed(x, y)
    assert told(analysed(x, y, accept=["shared_seeds"]), "shared_seeds")


@pytest.mark.parametrize("noise", [0.1, 0.4])
def test_pairs_give_no_lower_end_without_repeats(noise):
    """The lesser noise is too slight to be noticed."""
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 400, 1, 4))
    x = np.concatenate([a, np.where(np.eye(4, dtype=bool), b, a), b], axis=1).reshape(-1, 4)
    result = analysed(x, linear(x) + rng.normal(0, noise, len(x)), threshold=0.002)
    assert all(map(holds, result.intervals, SLOPES**2 / 12 / (VARIANCE + noise**2)))
    assert result.screening["y"].verdicts["x4"] == "undecided"
    assert (result.intervals[3].smooth_lower == 0) == bool(told(result, "noise_in_pairs"))


def test_a_failed_run_may_lie_on_either_side_of_an_event_or_a_quantile():
    x = INPUTS.sample(300)
    y = np.where(x[:, 0] > 0.92, np.nan, x[:, 0])
    result = analysed(x, y, lambda x: x[:, 0], drop_failed=True, derive={"high": "y > 0.92"})
    assert holds(result.summaries["high"].mean, 0.08)
    quantiles = result.summaries["y"].quantiles
    assert all(holds(answer, float(level)) for level, answer in quantiles.items())


def test_an_observed_column_keeps_the_coverage():
    inputs = fg.Inputs.from_dict({"a": NORMAL, "b": NORMAL, "c": {"dist": "observed"}})

    def simulator(x):
        return np.exp(0.6 * x[:, 0]) + x[:, 1] + x[:, 2]

    parts = np.array([np.exp(0.36) * np.expm1(0.36), 1, 1])
    held = []
    for seed in range(40):
        x = np.random.default_rng(seed).normal(size=(100, 3))
        result = analysed(x, simulator(x), simulator, inputs, accept=STOP_CODES)
        held += map(holds, result.intervals, parts / parts.sum())
    assert np.mean(held) >= 0.93


def test_what_a_surrogate_adds_beyond_the_runs_is_not_relied_on():
    """The surrogate is exact within the runs' range, and wildly wrong beyond it."""
    inputs = cube(2, NORMAL)
    x = inputs.sample(100)
    last = x[:, 1].max()

    def surrogate(points):
        return points.sum(axis=1) + 20 * np.maximum(points[:, 1] - last, 0)

    result = analysed(x, x.sum(axis=1), surrogate, inputs)
    assert all(holds(interval, 0.5) for interval in result.intervals)
    assert holds(result.summaries["y"].sd, 2**0.5)


def test_the_sd_near_a_pole_holds():
    def simulator(x):
        return 1 / (x[:, 0] + x[:, 1] + 0.01)

    mean = 2.01 * np.log(2.01) - 2 * 1.01 * np.log(1.01) + 0.01 * np.log(0.01)
    truth = (np.log(1.01**2 / (2.01 * 0.01)) - mean**2) ** 0.5
    for seed in range(4):
        runs = runs_of(simulator, cube(2), 100, seed)
        fit = fg.train(runs, model={"architecture": "gp"}, split={"folds": 3}, progress=False)
        assert holds(fg.analyze(fit, runs, anchor_points=4096).summaries["y"].sd, truth)


@pytest.mark.parametrize("slope", [1, 0.01])
def test_an_output_that_follows_a_pareto_tail_has_no_variance_but_its_logarithm_has(slope):
    def simulator(x):
        return np.column_stack([slope * x[:, 0], np.log(x[:, 0]), 0 * x[:, 0]]) + x[:, 1:]

    inputs = fg.Inputs.from_dict({"a": stats.pareto(1.5), "b": NORMAL})
    x = inputs.sample(100)
    result = analysed(x, simulator(x), simulator, inputs, ["linear", "log", "apart"])
    assert told(result, "no_variance", outputs=["linear"])
    sd = result.summaries["linear"].sd
    assert (sd.estimate, sd.upper, sd.smooth_upper) == (None, None, None)
    assert ends(result)[:, :2].tolist() == [[0, 0], [1, 1]]
    assert holds(result.summaries["log"].sd, np.hypot(1, 1 / 1.5))


@pytest.mark.parametrize("kind", ["shuffled", "rounding"])
def test_no_runs_are_advised_for_an_output_that_the_inputs_do_not_explain(kind):
    x = INPUTS.sample(100)
    y = linear(x)[::-1] if kind == "shuffled" else (x[:, 0] * np.pi + 10) - 10 - x[:, 0] * np.pi
    runs = fg.Runs.from_arrays(x, y, INPUTS)
    fit = fg.train(runs, model={"architecture": "polynomial"}, split={"folds": 3}, progress=False)
    width = fg.analyze(fit, runs).width["y"]
    assert (width.step.action, width.more_runs) == ("unexplained", None)


def test_a_surrogate_that_shoots_up_past_the_last_run_does_not_decide_the_default_interval():
    def simulator(x):
        return x @ [3.0, 1.0]

    def overshooting(x):
        return simulator(x) + 2000 * np.maximum(x[:, 1] - 0.97, 0)

    x = cube(2).sample(100) * [1, 0.97]
    result = fg.analyze(overshooting, fg.Runs.from_arrays(x, simulator(x), cube(2)))
    lower, upper = ends(result).reshape(2, -1)
    assert np.all((lower <= [0.9, 0.1]) & (upper >= [0.9, 0.1]))
