import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.basics.command_line import running_command
from floodgate_torch.diagnostics.catalog import CODES, SUBJECTS, Code, reword
from floodgate_torch.diagnostics.diagnostic import Diagnostic, fill_template
from floodgate_torch.migrations import migrate_result
from tests.cases import HOSTILE, ROOT, cube, logged, told
from tests.studies.conftest import QUICK

X = cube(2).sample(40)
FRAME = pd.DataFrame(X, columns=["x1", "x2"]).assign(
    y=np.where(np.arange(40) % 10, X @ [2, 1], np.nan), status=["ok", "fine"] * 20
)


def test_every_code_is_defined_once_and_used():
    source = "".join(p.read_text("utf-8") for p in ROOT.glob("floodgate_torch/**/*.py"))
    assert len(CODES) == sum(map(len, SUBJECTS.values()))
    used = {name.lower() for name in re.findall(r"\bCode\.([A-Z_]+)\b", source)}
    from_old_files = migrate_result({"format": 1, "notes": ["A note."], "warnings": ["A warning."]})
    assert set(CODES) == used | {entry["code"] for entry in from_old_files["diagnostics"]}


def test_a_message_names_its_entry(floodgate):
    named = Code.NOISY().message.split()[0]
    entry = floodgate("explain", named).out.partition("\n\n")[0]
    assert entry.split() == Code.NOISY.explanation.split()
    assert '"noisy"' in floodgate("explain", "noisey", status=2).err


def test_explain_lists_every_code_on_one_line(floodgate):
    rows = re.findall(r"^  (\w+) +(\S.*\.)$", floodgate("explain").out, re.MULTILINE)
    assert [code for code, _ in rows] == list(CODES)
    assert all(CODES[code].explanation.startswith(summary) for code, summary in rows)


def test_a_verb_agrees_with_the_number_of_names():
    template = "{inputs:names} {inputs:is/are} constant."
    assert fill_template(template, {"inputs": ["a/b"]}) == '"a/b" is constant.'
    assert fill_template(template, {"inputs": ["a", "b"]}) == '"a", "b" are constant.'


def test_no_wording_names_a_flag_by_hand():
    for_both = {code: re.sub(r"<<[^|]*\|", "", entry.template) for code, entry in CODES.items()}
    assert [code for code, text in for_both.items() if re.search(r"(?<!\{)--[a-z]", text)] == []


@pytest.mark.parametrize("name", [*HOSTILE, "{+overwrite}", "[[a]]", "<<a|b>>", "@SAMPLE", "{0}"])
def test_a_name_is_never_read_as_a_template(name):
    message = Code.STATUS_COLUMN(name=name, failed_values=[name]).message
    assert message.count(name) == 2


def test_a_stored_diagnostic_that_fits_no_wording_keeps_its_message():
    for stored in (
        Diagnostic("from_the_future", "note", "text"),
        Diagnostic("joined", "note", "t"),
    ):
        assert reword(stored) == stored


def test_the_same_runs_speak_of_flags_in_the_shell_and_of_keywords_in_python(floodgate):
    FRAME.to_csv("runs.csv", index=False)
    floodgate("import", "runs.csv", "--outputs", "y", "--drop-failed", "--out", "runs.h5")
    assert (
        "failed_values=['status=MARK']" in told(fg.Runs.open("runs.h5"), "status_column")[0].message
    )
    with running_command():
        assert (
            "--failed-value status=MARK"
            in told(fg.Runs.open("runs.h5"), "status_column")[0].message
        )


def test_every_warning_in_the_file_is_the_message_of_a_diagnostic_and_is_shown_once(
    floodgate, work
):
    FRAME.to_csv("runs.csv", index=False)
    words = ("study", "runs.csv", "--outputs", "y", "--drop-failed", "--config", "quick.yaml")
    for _ in ("fresh", "up to date"):
        said = floodgate(*words, "--out", "out", "--anchor-points", 1024)
        stored = json.loads(Path("out/result.json").read_bytes())
        warnings = [entry for entry in stored["diagnostics"] if entry["severity"] == "warning"]
        assert [entry["code"] for entry in warnings] == ["failed_runs", "few_runs"]
        assert [entry["message"] for entry in warnings] == stored["warnings"]
        shown = " ".join((said.out + said.err).split())
        assert [shown.count(text) for text in stored["warnings"]] == [1, 1]


def test_in_python_a_warning_of_the_fit_is_not_logged_again_by_the_analysis(caplog):
    runs = fg.Runs.from_arrays(X, FRAME.y, cube(2), drop_failed=True)
    result = fg.analyze(fg.train(runs, **QUICK, progress=False), runs, anchor_points=1024)
    assert logged(caplog) == ["failed_runs", "few_runs"]
    assert told(result, "failed_runs", failed=4, runs=40)
    assert not re.search(r"--[a-z]|floodgate [a-z]", repr(result))


def test_a_result_from_before_the_codes_has_a_diagnostic_for_each_text():
    result = fg.Result.load(ROOT / "tests/formats/2/study")
    assert (
        [diagnostic.message for diagnostic in result.diagnostics]
        == result.warnings + result.notes
        != []
    )
