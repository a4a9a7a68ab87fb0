import numpy as np
import pytest
from scipy.integrate import solve_ivp

import floodgate_torch as fg
from floodgate_torch.simulators.cbmz import mechanism, rate_constants, reactions
from floodgate_torch.simulators.stiff_solver import MassAction

SPECIES = list(mechanism()["species"])
EVERY = fg.simulator("cbmz", species="all", hourly=True)
X = EVERY.inputs.sample(6, design="lhs", block_size=6)


@pytest.fixture(scope="module")
def states():
    return EVERY(X).reshape(len(X), 2, len(SPECIES))


def test_the_mechanism_is_whole():
    assert (len(SPECIES), sum(map(len, mechanism()["reactions"].values()))) == (77, 172)
    assert (len(EVERY.inputs), len(reactions())) == (81, 262)


@pytest.mark.parametrize("element", ["N", "S"])
def test_atoms_are_conserved(states, element):
    atoms = np.array([entry.get(element, 0) for entry in mechanism()["species"].values()])
    np.testing.assert_allclose((states @ atoms).T, [X[:, :77] @ atoms] * 2, rtol=1e-9)


@pytest.mark.parametrize("pick", [np.argmin, np.argmax], ids=["night", "day"])
def test_an_independent_solver_agrees(states, pick):
    run = pick(X[:, -1])
    k = rate_constants(X[run, 77:, None])[:, 0]
    change = np.array([[r.change.get(name, 0) for r in reactions()] for name in SPECIES])
    # A reaction with one reactant takes the constant 1 at the end of the state as its second.
    pairs = np.array([[*map(SPECIES.index, r.reactants), 77][:2] for r in reactions()])

    def slope(_, y):
        return change @ (k * np.append(y, 1)[pairs].prod(axis=1))

    solved = solve_ivp(slope, (0, 7200), X[run, :77], "LSODA", (3600, 7200), rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(states[run], solved.y.T, rtol=2e-3, atol=0.01)


def test_options_choose_among_the_same_numbers_and_batches_do_not_matter(states):
    ozone = fg.simulator("cbmz")
    assert ozone.outputs == ("O3_final",)
    assert ozone(X[2])[0, 0] == pytest.approx(states[2, 1, SPECIES.index("O3")], rel=1e-9)
    early = fg.simulator("cbmz", species=["NO", "SO2"], hours=1)(X)
    np.testing.assert_allclose(early, states[:, 0, [SPECIES.index("NO"), SPECIES.index("SO2")]])


def test_fifteen_species_cannot_affect_ozone(states):
    reacting = {name for reaction in reactions() for name in reaction.reactants}
    inert = [j for j, name in enumerate(SPECIES) if name not in reacting]
    changed = X.copy()
    changed[:, inert] = X[::-1, inert]
    assert len(inert) == 15
    np.testing.assert_allclose(
        fg.simulator("cbmz")(changed)[:, 0], states[:, 1, SPECIES.index("O3")], atol=0.005
    )


def test_a_run_that_does_not_converge_fails_alone():
    # dy/dt = y^2 gives y = 1 / (1 / y0 - t), which reaches infinity at t = 1 / y0.
    growth = MassAction([[0, 0]], np.ones((1, 1)))
    ends = growth.integrate(np.array([[0.5, 2.0]]), np.ones((1, 2)), np.ones(1), 1e-6, 1e-9)
    np.testing.assert_allclose(ends.ravel(), [1, np.nan], rtol=1e-5)
    broken = np.vstack([X[0], np.where(np.arange(81) == 77, np.nan, X[1])])
    assert np.isfinite(fg.simulator("cbmz")(broken)).ravel().tolist() == [True, False]
