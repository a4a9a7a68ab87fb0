import itertools

import pytest

from benchmarks.combined_studies import FEATURES, Combination
from floodgate_torch.inputs.distributions import BUILDERS
from tests.combinations import COMBINATIONS, check_study


@pytest.mark.parametrize("combination", COMBINATIONS[::2], ids=str)
def test_a_study_ends_in_a_true_report_or_an_early_refusal(combination, here, monkeypatch, caplog):
    check_study(combination, monkeypatch, caplog)


def test_every_pair_of_features_and_every_family_occurs():
    def pairs_with(**fixed):
        every = map(Combination._make, itertools.product(*(FEATURES | fixed).values()))
        return set().union(*(each.pairs() for each in every if each.exists))

    # Outputs and questions go with nearly anything, which spares most of the product.
    possible = pairs_with(outputs=["scalar"], question=["total"], further=["nothing"])
    levels = [(at, level) for at, own in enumerate(FEATURES.values()) for level in own]
    pairs = itertools.combinations(levels, 2)
    possible |= {(a, b) for a, b in pairs if a[0] != b[0] and {a[0], b[0]} & {4, 5, 9}}
    possible -= {((4, "map"), (6, kind)) for kind in FEATURES["format"] if kind != "nc"}
    assert set().union(*(each.pairs() for each in COMBINATIONS)) == possible
    assert set(BUILDERS) <= {name for names in FEATURES["families"] for name in names}
