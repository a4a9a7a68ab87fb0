"""`floodgate simulate --command`."""

import json
import shutil
import signal
import subprocess
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.simulators.collecting import WorkFolder
from tests.cases import ROOT, UNIT, finish, refused_as, refuses, start, wait_for
from tests.simulators.programs import (
    all_end,
    calls,
    killed_afterwards,
    outputs,
    script,
    unit_inputs,
    words,
)

WORK = Path("runs.h5.work")
ECHO = 'echo "first $1"; echo "second $2"'


def test_values_reach_a_program_with_all_their_digits_and_no_folder_stays(floodgate):
    x = unit_inputs(20)
    floodgate(*words(script(ECHO), 20, "--workers", 2))
    assert fg.Runs.open("runs.h5").outputs == ("first", "second")
    np.testing.assert_array_equal(outputs(), x)
    assert calls() == list(range(1, 21))
    assert not WORK.exists()


def test_a_label_or_a_path_with_spaces_and_quotes_stays_one_argument(floodgate):
    labels = ["wet clay", 'it\'s "$(touch pwned)"; {n}', "inputs.yaml"]
    inputs = {"soil": {"dist": "categorical", "labels": labels}}
    inputs["n"] = {"dist": "integer", "low": 1, "high": 9}
    Path("inputs.yaml").write_text(json.dumps({"inputs": inputs}))
    Path("my model").mkdir()
    Path("my model/it.sh").write_text("echo $# ${#1} $(($2 + 0))")
    floodgate(*words("sh 'my model/it.sh' {soil} {n}", 20, "--outputs", "count,length,n"))
    x, y = fg.Runs.open("runs.h5").read()
    assert y.tolist() == [[2, len(labels[int(soil)]), n] for soil, n in x]


def test_a_compiled_program_reads_a_template_and_writes_a_series(floodgate):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    Path("decay.c").write_text(
        "#include <stdio.h>\n"
        "int main() { double a, b;"
        'fscanf(fopen("in.json", "r"), "{\\"a\\": %lf, \\"b\\": %lf", &a, &b);'
        'FILE *f = fopen("out/q.csv", "w"); fputs("day,q\\n", f);'
        'for (int t = 0; t < 4; t++) fprintf(f, "%d,%.17g\\n", 2 * t, a * (1 << t) - b); }'
    )
    subprocess.run(["cc", "-w", "-o", "decay", "decay.c"], check=True)
    Path("in.json.tpl").write_text('{"a": {a}, "b": {b}}')
    x = unit_inputs(12)
    floodgate(*words("./decay", 12, "--template", "in.json.tpl", "--results", "out/q.csv"))
    assert fg.Runs.open("runs.h5").outputs == ("q_day0", "q_day2", "q_day4", "q_day6")
    np.testing.assert_array_equal(outputs(), x[:, :1] * [1, 2, 4, 8] - x[:, 1:])


def test_each_kind_of_failure_costs_one_run_and_can_be_tried_again(floodgate):
    x = unit_inputs(12)
    command = script(
        '[ -e "$HERE/mended" ] || case $3 in\n'
        "1) echo no licence >&2; exit 3;;\n"
        "3) kill -SEGV $$;;\n"
        "5) echo converging; exit;;\n"
        '7) sleep 300 & p=$!; setsid sleep 300 & echo $p $! >> "$HERE/pids"; wait;;\n'
        "9) echo first nan; echo second $2; exit;;\n"
        '11) sleep 300 & echo $! >> "$HERE/pids";;\n'
        f"esac\n{ECHO}"
    )
    said = floodgate(*words(command, 12, "--timeout", 2, "--workers", 2)).err
    assert (
        '5 runs failed and are recorded as such. The first exited with status 3, after "no' in said
    )
    expected = x.copy()
    expected[[0, 2, 4, 6]] = expected[8, 0] = np.nan
    np.testing.assert_array_equal(outputs(), expected)
    failed = pd.read_csv(WORK / "failed.csv", index_col="run").reason
    for run, reason in {3: "SIGSEGV", 5: "converging", 7: "timeout of 2 s", 9: '"first"'}.items():
        assert reason in failed[run]
    assert sorted(p.name for p in WORK.glob("run*")) == [f"run-00000{n}" for n in (1, 3, 5, 7, 9)]
    assert (WORK / "run-000001/stderr.log").read_text() == "no licence\n"
    assert all_end("pids")
    Path("mended").touch()
    Path("calls").unlink()
    assert "already" in floodgate(*words(command, 12)).err
    assert "5 of the 5 failed runs worked" in floodgate(*words(command, 12, "--retry-failed")).err
    assert calls() == [1, 3, 5, 7, 9]
    np.testing.assert_array_equal(outputs(), x)
    assert not WORK.exists()


def test_the_work_stops_if_the_first_runs_all_fail_and_keeps_older_runs(floodgate):
    x = unit_inputs(5)
    broken = words(script("echo libfoo is missing >&2; exit 1"), 500)
    said = floodgate(*broken, status=2).err
    assert "first 10 runs" in said
    assert "libfoo is missing" in said
    assert len(calls()) == 10
    assert not Path("runs.h5").exists()
    floodgate(*words(script(ECHO, "good.sh"), 5))
    assert not WORK.exists()
    floodgate(*broken, "--overwrite", status=2)
    np.testing.assert_array_equal(outputs(), x)


@pytest.mark.parametrize("slow", [1, 4])
def test_runs_behind_a_slow_one_go_on_and_outlive_a_kill(floodgate, slow):
    x = unit_inputs(30)
    stall = (
        f'cd "$HERE"; if [ $3 = {slow} -a -e stall ]; then sleep 300 & echo $$ $! > pids; wait; fi'
    )
    command = words(script(f"{stall}\n{ECHO}"), 30, "--workers", 2)
    Path("stall").touch()

    def all_others_are_done():
        _, batches = WorkFolder(Path("runs.h5")).read_finished()
        return len(batches) >= 30 - slow and any(batch.stop == 30 for batch in batches)

    with killed_afterwards(command, all_others_are_done):
        assert "in use" in floodgate(*command, status=2).err
    assert all_end("pids")
    for name in ("stall", "calls"):
        Path(name).unlink()
    with (WORK / "finished.jsonl").open("a") as cut_short:
        cut_short.write('{"start": 3, "ro')
    assert "in: seed" in floodgate(*command, "--seed", 1, status=2).err
    floodgate(*command)
    assert calls() == [slow]
    assert not WORK.exists()
    after_the_kill = Path("runs.h5").read_bytes()
    floodgate(*command, "--overwrite")
    assert Path("runs.h5").read_bytes() == after_the_kill
    np.testing.assert_array_equal(outputs(), x)


def test_an_interrupted_run_is_not_recorded_as_failed(floodgate):
    x = unit_inputs(4)
    stall = 'if [ $3 = 3 -a ! -e "$HERE/pids" ]; then echo $$ > "$HERE/pids"; exec sleep 300; fi'
    command = words(script(f"{stall}\n{ECHO}"), 4)
    process = start("-m", "floodgate_torch", *command)
    wait_for(lambda: Path("pids").exists() and Path("pids").read_text(), process)
    process.terminate()
    finish(process, 128 + signal.SIGTERM)
    assert all_end("pids")
    floodgate(*command)
    np.testing.assert_array_equal(outputs(), x)
    assert calls() == [1, 2, 3, 3, 4]


def test_runs_of_the_first_work_folder_format_are_taken_over(floodgate):
    x = unit_inputs(4)
    shutil.copytree(ROOT / "tests/formats/work-1", WORK)
    Path("say.sh").write_text('echo "$1"\n')
    with refused_as("simulator_unchecked", runs=1):
        fg.simulate(command="sh say.sh {a} {b}", inputs="inputs.yaml", rows=4, out="runs.h5")
    floodgate(*words("sh say.sh {a} {b}", 4, "--same-simulator"))
    np.testing.assert_array_equal(outputs()[:, 0], [x[0, 0], 7, np.nan, x[3, 0]])


@pytest.mark.parametrize("edited", ["model.sh", "deck.txt", "table.dat"])
def test_an_edited_program_template_or_named_file_is_recognised(floodgate, edited):
    unit_inputs(1)
    Path("deck.txt").write_text("{a}\n")
    Path("table.dat").write_text("1\n")
    command = (script(ECHO) + " --table=table.dat",)
    floodgate(*words(*command, 3, "--template", "deck.txt"))
    with Path(edited).open("a") as file:
        file.write("\n")
    longer = words(*command, 6, "--template", "deck.txt")
    assert "--same-simulator" in floodgate(*longer, status=2).err
    floodgate(*longer, "--same-simulator")
    assert calls() == [1, 2, 3, 4, 5, 6]


def test_an_edit_during_the_work_stops_it(floodgate):
    unit_inputs(1)
    command = script(f'{ECHO}; [ $3 != 3 ] || echo "#" >> "$0"')
    assert "changed while it ran" in floodgate(*words(command, 9), status=2).err
    assert len(outputs()) == 3


@pytest.mark.parametrize(
    ("command", "more", "message"),
    [
        ("echo {a} {bb}", (), 'Unknown input "bb". Did you mean "b"?'),
        ("echo 1", (), "No input reaches"),
        ("echo {a} {b} > out", (), "no shell"),
        ("echo '{a}", (), "cannot be split"),
        (" ", (), "empty"),
        ("./absent {a}", (), "neither here nor on the PATH"),
        ("./inputs.yaml {a}", (), "not executable"),
        ("echo {a} {b}", ("--results", "../out"), "outside"),
        ("echo {a} {b}", ("--results", "out"), "wrote no out"),
        ("echo {a} {b}", ("--template", "absent"), "no such template"),
        ("echo {a} {b}", ("--timeout", 0), "timeout"),
        ("echo {a} {b}", ("ishigami",), "exactly one simulator"),
    ],
)
def test_a_mistake_in_the_command_is_named(floodgate, command, more, message):
    unit_inputs(1)
    assert message in floodgate(*words(command, 3, *more), status=2).err
    assert not Path("runs.h5").exists()


def test_the_digest_of_a_program_is_that_which_stored_files_hold(here):
    unit_inputs(1)
    Path("say.sh").write_text('echo "$1"\n')
    runs = fg.simulate(command="sh say.sh {a} {b}", inputs="inputs.yaml", rows=1, progress=False)
    digest = sha256(sha256(b'echo "$1"\n').digest()).hexdigest()
    assert runs.provenance["simulator_code"] == f"2-{digest[:16]}"


def test_opening_a_config_never_runs_its_command(floodgate, study):
    unit_inputs(1)
    section = {"command": script(ECHO), "runs": 30, "inputs": {"a": UNIT, "b": UNIT}}
    Path("c.yaml").write_text(json.dumps({"data": "made.h5", "simulate": section}))
    floodgate("info", "c.yaml", status=2)
    quick = ("--method", "classic", "--data", study.data)
    floodgate("analyze", "--config", "c.yaml", "--ckpt", study.ckpt, *quick)
    assert calls() == []


def test_python_takes_a_command_too(here):
    x = unit_inputs(3)
    runs = fg.simulate(command="echo {a} {b}", inputs="inputs.yaml", rows=3, progress=False)
    np.testing.assert_array_equal(runs.read()[1], x)
    with refuses("rows=200"):
        fg.simulate("ishigami")
