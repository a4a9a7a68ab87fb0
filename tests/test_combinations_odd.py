import pytest

from tests.combinations import COMBINATIONS, check_study


@pytest.mark.parametrize("combination", COMBINATIONS[1::2], ids=str)
def test_a_study_ends_in_a_true_report_or_an_early_refusal(combination, here, monkeypatch, caplog):
    check_study(combination, monkeypatch, caplog)
