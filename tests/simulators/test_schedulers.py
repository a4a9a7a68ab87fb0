"""Signals, daemons and commands that meet, as under a scheduler."""

import json
import multiprocessing
import os
import signal
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import floodgate_torch as fg
from floodgate_torch.options.config import read_config
from floodgate_torch.simulators import reaper
from floodgate_torch.training import from_config
from tests.simulators.programs import all_end, calls, killed_afterwards, script, unit_inputs, words

simulate = partial(fg.simulate, inputs="inputs.yaml", out="runs.h5", progress=False)
DAEMON = '(setsid sleep 300 & echo $! >> "$HERE/pids")'
CLEANS_UP = """trap 'sleep 0.2; touch "$HERE/clean"; echo 1 1; exit 0' TERM"""


def test_a_timeout_lets_a_program_clean_up_and_then_kills_it(here, monkeypatch):
    monkeypatch.setattr(reaper, "GRACE_SECONDS", 1.5)
    x = unit_inputs(4)
    command = script(
        f"case $3 in\n2) {CLEANS_UP}; sleep 300 & wait;;\n"
        f"3) trap '' TERM; echo $$ >> \"$HERE/pids\"; sleep 300;;\n4) {DAEMON};;\nesac; echo $1 $2"
    )
    x[1:3] = np.nan
    y = simulate(command=command, rows=4, timeout=1, workers=2).read()[1]
    np.testing.assert_array_equal(y, x)
    assert Path("clean").exists()
    assert all_end("pids")


def test_when_we_are_killed_programs_clean_up_and_no_daemon_stays(here):
    unit_inputs(1)
    command = script(f'{CLEANS_UP}; {DAEMON}; touch "$HERE/began"; sleep 300 & wait')
    with killed_afterwards(words(command, 2), Path("began").exists):
        assert not Path("clean").exists()
    assert all_end("pids")
    assert any(Path("clean").exists() or threading.Event().wait(0.05) for _ in range(400))


def test_a_run_that_a_scheduler_ends_is_made_again(here):
    x = unit_inputs(5)
    command = script(
        'case $3-$(grep -c $3 "$HERE/calls") in\n'
        "1-1|1-2) exit 143;;\n2-1) kill -TERM $$;;\n4-*) exit 143;;\nesac; echo $1 $2"
    )
    x[3] = np.nan
    np.testing.assert_array_equal(simulate(command=command, rows=5).read()[1], x)
    assert np.bincount(calls()).tolist() == [0, 3, 2, 1, 6, 1]
    assert pd.read_csv("runs.h5.work/failed.csv").run.tolist() == [4]


def test_a_function_that_a_scheduler_ends_is_called_again(here):
    x = unit_inputs(2)

    def model(x):
        if not Path("ended").exists():
            Path("ended").touch()
            os.kill(os.getpid(), signal.SIGTERM)
        return x

    np.testing.assert_array_equal(simulate(model, rows=2, isolate=True).read()[1], x)


def test_another_interpreter_is_the_same_simulator(here):
    x = unit_inputs(4)
    Path("model.py").write_text("import sys; print(*sys.argv[1:])")
    Path("python3").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"')
    Path("python3").chmod(0o755)
    simulate(command=f"{sys.executable} -S model.py {{a}} {{b}}", rows=2)
    runs = simulate(command=f"{here}/python3 -S model.py {{a}} {{b}}", rows=4)
    np.testing.assert_array_equal(runs.read()[1], x)


def made_by_config(name):
    return from_config.runs_to_fit(read_config(name), None).read()[1]


def test_commands_that_want_one_configs_runs_make_each_once(here, monkeypatch):
    monkeypatch.setattr(from_config, "_WAIT_SECONDS", 0.001)
    x = unit_inputs(20)
    section = {"command": script("echo $1 $2"), "runs": 20, "inputs": "inputs.yaml"}
    Path("c.yaml").write_text(json.dumps({"data": "made.h5", "simulate": section}))
    with multiprocessing.get_context("fork").Pool(4) as pool:
        np.testing.assert_array_equal(pool.map(made_by_config, 4 * ["c.yaml"]), 4 * [x])
    assert calls() == list(range(1, 21))
