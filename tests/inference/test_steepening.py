"""A surrogate that levels off where the runs end, beside a simulator that goes on steepening."""

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.inference import estimates

INPUTS = fg.Inputs.from_dict(
    {name: stats.norm() for name in ("steep", "partner", "linear", "idle")}
)
RATE = 1.2
SIZE = 0.1
LAST_RUN = 2.3


def steep(x, side=1):
    return SIZE * np.exp(RATE * side * x[:, 0]) * (1 + 0.5 * x[:, 1]) + x[:, 2]


def analysed(simulator, **options):
    """The surrogate is exact, but does not follow the first input beyond the last run."""
    x = INPUTS.sample(100, 0)
    x[:, 0] = np.random.default_rng(0).permutation(stats.norm.ppf(np.linspace(0.01, 0.99, 100)))
    limits = np.array([LAST_RUN + 0.03, np.inf, np.inf, np.inf])
    runs = fg.Runs.from_arrays(x, simulator(x), INPUTS)
    return fg.analyze(lambda x: simulator(x.clip(-limits, limits)), runs, **options)


def holds_if_smooth(answer, truth):
    return answer.smooth_lower <= truth <= answer.smooth_upper


@pytest.mark.parametrize("side", [-1, 1])
def test_smooth_intervals_hold_for_an_exponential_tail(side, device):
    result = analysed(lambda x: steep(x, side), device=device)
    mean = SIZE * np.exp(RATE**2 / 2)
    square = SIZE**2 * np.exp(2 * RATE**2)
    variance = 1.25 * square - mean**2 + 1
    totals = np.array([1.25 * (square - mean**2), 0.25 * square, 1, 0]) / variance
    assert all(map(holds_if_smooth, result.intervals, totals))
    assert holds_if_smooth(result.summaries["y"].mean, mean)
    assert holds_if_smooth(result.summaries["y"].sd, variance**0.5)
    assert result.intervals[3].smooth_upper < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_the_smooth_sd_holds_if_the_surrogate_grows_on_where_no_fresh_point_falls(seed):
    size, rate = 0.03, 1.8

    def simulator(x):
        return size * np.exp(rate * x[:, 0]) + x[:, 2]

    x = INPUTS.sample(100, seed)
    result = fg.analyze(simulator, fg.Runs.from_arrays(x, simulator(x), INPUTS), seed=seed)
    variance = stats.lognorm(rate, scale=size).var() + 1
    assert holds_if_smooth(result.summaries["y"].sd, variance**0.5)


@pytest.mark.parametrize(("power", "is_widened"), [(1, False), (2, False), (5, True)])
def test_only_an_output_that_grows_faster_than_a_square_is_widened(power, is_widened, monkeypatch):
    def simulator(x):
        return x[:, 0] ** power / power**2 + x[:, 2]

    width = analysed(simulator).width["y"].smooth_mean
    monkeypatch.setattr(estimates, "find_steepening", lambda *_: None)
    assert (width > analysed(simulator).width["y"].smooth_mean) == is_widened


@pytest.mark.parametrize("far_out", [np.nan, np.inf, ValueError])
def test_a_surrogate_that_fails_far_out_does_not_stop_the_analysis(far_out):
    x = INPUTS.sample(100, 0)

    def surrogate(x):
        is_far = x[:, 0] > 5.4
        if not is_far.any():
            return steep(x)
        if far_out is ValueError:
            raise ValueError("The input is out of range.")
        return np.where(is_far, far_out, steep(x))

    result = fg.analyze(surrogate, fg.Runs.from_arrays(x, steep(x), INPUTS), anchor_points=4096)
    assert all(0 <= row.lower <= row.upper <= 1 for row in result.intervals)
    assert result.intervals[2].smooth_lower > 0.5


@pytest.mark.parametrize("index", ["first", "shapley", "interaction", "distribution"])
def test_every_index_of_the_variance_is_widened_for_a_steep_series(index, monkeypatch):
    def series(x):
        return steep(x)[:, None] * [1, 2, 3]

    def widths():
        result = analysed(series, index=index, anchor_points=2048)
        return [result.width[name].smooth_mean for name in result.width], result.aggregate_width

    of_steps, of_series = widths()
    monkeypatch.setattr(estimates, "find_steepening", lambda *_: None)
    of_plain_steps, of_plain_series = widths()
    is_of_variance = index != "distribution"
    assert list(np.greater(of_steps, of_plain_steps)) == 3 * [is_of_variance]
    assert (of_series.smooth_mean > of_plain_series.smooth_mean) == is_of_variance
