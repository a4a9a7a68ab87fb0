"""Small programs and their inputs, for the tests of `simulate --command`."""

import json
import multiprocessing
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

import floodgate_torch as fg
from floodgate_torch.cli.app import main
from tests.cases import UNIT


def unit_inputs(rows, **others):
    """Write inputs.yaml, and return the first rows of its design."""
    Path("inputs.yaml").write_text(json.dumps({"inputs": {"a": UNIT, "b": UNIT} | others}))
    return fg.Inputs.from_file("inputs.yaml").sample(rows)


def script(body, name="model.sh"):
    """Write a shell script that gets a, b and the run's number. $HERE is the test's folder."""
    Path(name).write_text(f'#!/bin/sh\nHERE="{Path.cwd()}"\necho $3 >> "$HERE/calls"\n{body}\n')
    Path(name).chmod(0o755)
    return f"./{name} {{a}} {{b}} {{run}}"


def words(command, runs, *more):
    fixed = ("--inputs", "inputs.yaml", "--out", "runs.h5")
    return ("simulate", "--command", command, "--runs", runs, *fixed, *more)


@contextmanager
def killed_afterwards(words, ready):
    """Run a command in a fork until `ready()` holds, and send it SIGKILL when the block ends."""
    arguments = {"arguments": list(map(str, words))}
    process = multiprocessing.get_context("fork").Process(target=main, kwargs=arguments)
    process.start()
    deadline = time.monotonic() + 200
    try:
        while not ready():
            assert process.is_alive()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        yield
        assert process.is_alive()
    finally:
        process.kill()
        process.join()


def write(**files):
    """Write files. Two underscores in a name stand for a slash."""
    for name, text in files.items():
        Path(name.replace("__", "/")).parent.mkdir(parents=True, exist_ok=True)
        Path(name.replace("__", "/")).write_text(text)


def outputs():
    return fg.Runs.open("runs.h5").read()[1]


def calls():
    """List the numbers of the runs that have started."""
    path = Path("calls")
    return sorted(map(int, path.read_text().split())) if path.exists() else []


def all_end(pid_file):
    """Say whether the processes in that file are gone, or go within a few seconds."""

    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = list(map(int, Path(pid_file).read_text().split()))
    deadline = time.monotonic() + 20
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(pids) and not any(map(is_running, pids))
