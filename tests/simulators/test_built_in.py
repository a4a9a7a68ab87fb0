import numpy as np
import pytest
from SALib.test_functions import Ishigami, Sobol_G
from scipy.stats import qmc

import floodgate_torch as fg
from tests.cases import refuses

RECORD = np.random.default_rng(0).gamma(1, [5, 2, 2], (40, 3)).round(3)


def test_test_functions_equal_salibs():
    x = np.random.default_rng(0).random((20, 8))
    np.testing.assert_allclose(fg.simulator("sobol_g")(x)[:, 0], Sobol_G.evaluate(x))
    np.testing.assert_allclose(fg.simulator("ishigami")(x[:, :3])[:, 0], Ishigami.evaluate(x))


@pytest.mark.parametrize(("name", "options"), [("ishigami", {"b": 0.05}), ("sobol_g", {})])
def test_closed_form_indices_equal_quadrature(name, options):
    model = fg.simulator(name, **options)
    low, high = np.array([marginal.support for marginal in model.inputs.marginals]).T
    points = qmc.Sobol(2 * len(low), rng=0).random(2**15)
    a, b = (low + (high - low) * u for u in np.hsplit(points, 2))

    def total(redrawn):
        return np.mean((model(a) - model(np.where(redrawn, b, a))) ** 2) / 2 / model(a).var()

    singles = np.eye(len(low), dtype=bool)
    np.testing.assert_allclose(model.total_indices, [total(j) for j in singles], atol=0.005)
    np.testing.assert_allclose(model.first_indices, [1 - total(~j) for j in singles], atol=0.005)


def test_borehole_gives_its_known_flow_in_the_middle_of_its_ranges():
    model = fg.simulator("borehole")
    middle = [np.mean(marginal.support) for marginal in model.inputs.marginals]
    assert model(middle)[0, 0] == pytest.approx(70.8729, abs=1e-3)


def test_hymod_with_no_soil_and_only_a_slow_store_is_a_linear_filter(tmp_path):
    np.savetxt(tmp_path / "record.txt", RECORD)
    hymod = fg.simulator("hymod", forcing=tmp_path / "record.txt", days=40, warmup=5)
    flow = np.convolve(RECORD[:, 0], [0, *(0.08 * 0.92 ** np.arange(40))])[5:40]
    observed = RECORD[5:, 2]
    expected = 1 - np.mean((flow - observed) ** 2) / observed.var()
    assert hymod([0, 1, 0, 0.08, 0.5])[0, 0] == pytest.approx(expected)
    assert "record.txt" in hymod.description
    assert "synthetic" in fg.simulator("hymod").description


def test_a_record_is_read_by_its_headers_in_any_order(tmp_path):
    np.savetxt(tmp_path / "plain.txt", RECORD)
    rows = (f"{day};{q};{p};{e}".replace(".", ",") for day, (p, e, q) in enumerate(RECORD))
    (tmp_path / "named.csv").write_text("\n".join(["Day;Flow (mm);Precip;PET", *rows]), "utf-16")
    plain, named = (
        fg.simulator("hymod", forcing=tmp_path / name, days=40)
        for name in ("plain.txt", "named.csv")
    )
    x = plain.inputs.sample(5)
    np.testing.assert_array_equal(named(x), plain(x))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (RECORD[:35], "holds 35 days, but 40 are needed"),
        (np.where(np.arange(40)[:, None] == 6, -999, RECORD), "line 7: rain is -999"),
        (RECORD[:, :2], "expected one column each"),
        (RECORD * [1, 1, 0], "flow is constant"),
    ],
)
def test_an_unusable_record_is_refused(tmp_path, record, message):
    np.savetxt(tmp_path / "record.txt", record)
    with refuses(message):
        fg.simulator("hymod", forcing=tmp_path / "record.txt", days=40)


def test_wrong_names_options_and_shapes_are_refused():
    with refuses('Did you mean "hymod"'):
        fg.simulator("hymd")
    with refuses('no option "forcing"'):
        fg.simulator("ishigami", forcing="x")
    with refuses(r"shape \(rows, 3\)"):
        fg.simulator("ishigami")(np.zeros((3, 5)))
