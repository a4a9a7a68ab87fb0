"""Random commands and edits in one folder lose no run, and give the answers of a fresh folder."""

import itertools
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.cli.app import main
from floodgate_torch.simulators.collecting import Collector
from floodgate_torch.studies import driver, tables
from floodgate_torch.studies.folder import Ledger
from tests.cases import cube, ends
from tests.simulators.programs import calls
from tests.studies.conftest import QUICK, more_runs, program, stored

RUNS = Path("s/runs.h5")
MODEL = Path("s/model.ckpt")
INPUTS = Path("s/inputs.yaml")
COLUMNS = [*"abc", "y"]
QUESTION = {"index": "total", "anchor_points": 1024}
FLAGS = ("--config", "quick.yaml", "--index", "total", "--anchor-points", 1024, "--out", "s")
#: Ctrl-C comes just after one of these has done its work.
INTERRUPTED = [
    (Collector, "add"),
    (tables, "write_runs"),
    (driver, "_fit"),
    (driver, "write_numbers"),
    (Ledger, "begin"),
]


def record(*words):
    with Path("history").open("a") as history:
        print(*words, file=history)


class History:
    """Acts as a user would, and keeps a separate account of what the folder must hold.

    Attributes:
        costly: Every run that was simulated or appended. None may ever leave the folder.
        appended: Those that were appended to the present runs file.
        simulated: How many runs the simulator has put in that file.
    """

    def __init__(self, seed, capsys, monkeypatch):
        self.random = random.Random(seed)
        self.capsys = capsys
        self.monkeypatch = monkeypatch
        self.numbers = itertools.count(100)
        self.costly = set()
        self.appended = []
        self.simulated = 0
        self.edited_inputs = self.users_model = None
        self.options = {"alpha": 0.05, "seed": 0}
        self.reading = {"log": False, "declared": True}
        self.answers = self.interruptions = 0
        self.edit_table()
        self.edit_program()

    def command(self, *words, interrupt=False):
        """Run a command, check that it lost nothing, and return its status."""
        record(*words)
        set_aside = len(list(Path("s").glob("runs-earlier-*.h5")))
        holds_costly_runs = bool(self.appended or self.simulated)
        with self.monkeypatch.context() as patch, pytest.raises(SystemExit) as ended:  # noqa: PT012
            if interrupt:
                self.interrupt(patch, *self.random.choice(INTERRUPTED))
            main(arguments=list(map(str, words)))
        status = ended.value.code or 0
        self.said = self.capsys.readouterr().err
        assert status in (0, 2, 130)
        assert not (status == 2 and holds_costly_runs and "overwrite" in self.said)
        if len(list(Path("s").glob("runs-earlier-*.h5"))) > set_aside:
            self.appended = []
            self.simulated = 0
        if RUNS.exists() and "simulator" in fg.Runs.open(RUNS).provenance:
            self.simulated = len(stored(RUNS)) - len(self.appended)
            self.costly |= set(map(tuple, stored(RUNS)))
        self.check_runs()
        return status

    def interrupt(self, patch, owner, name):
        record("  interrupted after", name)
        function = getattr(owner, name)

        def interrupted(*arguments, **options):
            function(*arguments, **options)
            self.interruptions += 1
            raise KeyboardInterrupt

        patch.setattr(owner, name, interrupted)

    def check_runs(self):
        files = list(Path("s").glob("runs*.h5"))
        assert self.costly <= {tuple(row) for path in files for row in stored(path)}
        opened = map(fg.Runs.open, files)
        made = sum(
            len(runs) - runs.provenance.get("appended", 0)
            for runs in opened
            if "simulator" in runs.provenance
        )
        # An interruption may cost the runs that were under way.
        assert made <= len(calls()) <= made + 2 * self.interruptions

    def study(self, *words, may_refuse):
        """Ask a question that is often the last one, and say whether it was answered."""
        if self.random.random() < 0.3:
            self.options["alpha"] = self.random.choice([0.05, 0.2])
        flags = [word for name, value in self.options.items() for word in (f"--{name}", value)]
        overwrite = ["--overwrite"] * (self.random.random() < 0.3)
        interrupt = self.random.random() < 0.2
        status = self.command("study", *words, *FLAGS, *flags, *overwrite, interrupt=interrupt)
        assert status != 2 or may_refuse(bool(overwrite)), self.said
        return status == 0

    def check_answer(self, rows, inputs, output="y"):
        result = fg.Result.load("s")
        np.testing.assert_allclose(stored(result.provenance["data"]), rows, rtol=1e-12)
        runs = fg.Runs.from_arrays(rows[:, :3], rows[:, 3], inputs, outputs=[output])
        if MODEL.read_bytes() == self.users_model:
            fresh = fg.analyze(MODEL, runs, **QUESTION, **self.options)
        else:
            fresh = fg.study(runs, config=QUICK, **QUESTION, **self.options)
        assert (result.outputs, result.alpha, result.rows) == (
            fresh.outputs,
            fresh.alpha,
            len(rows),
        )
        np.testing.assert_allclose(ends(result), ends(fresh), atol=1e-6)
        table = pd.read_csv("s/result.csv")
        np.testing.assert_allclose(table[["lower", "upper"]].T, ends(fresh), atol=1e-6)
        self.answers += 1

    def inputs_are_edited(self):
        return INPUTS.exists() and INPUTS.read_text() == self.edited_inputs

    def study_table(self):
        if self.random.random() < 0.3:
            changed = self.random.choice(list(self.reading))
            self.reading[changed] = not self.reading[changed]
        log, declared = self.reading.values()
        inputs = "inputs.yaml" if declared else INPUTS if self.inputs_are_edited() else None
        distributions = inputs and fg.Inputs.from_file(inputs)
        words = ["runs.csv", "--outputs", "y"]
        words += ["--log", "y"] * log + ["--inputs", "inputs.yaml"] * declared
        is_users = bool(self.appended or self.simulated or self.interruptions)
        if self.study(*words, may_refuse=lambda overwrite: is_users and not overwrite):
            rows = np.vstack([self.table, *self.appended])
            rows[:, 3] = np.log(rows[:, 3]) if log else rows[:, 3]
            distributions = distributions or fg.Inputs.from_data(
                pd.read_csv("runs.csv"), outputs=["y"]
            )
            self.check_answer(rows, distributions, "log(y)" if log else "y")

    def study_simulator(self):
        budget = self.random.choice([50, 56, 62])
        words = [*self.program, "--max-runs", budget]
        words += ["--same-simulator"] * self.random.randrange(2)
        if self.study(*words, may_refuse=lambda overwrite: RUNS.exists() and not overwrite):
            assert self.simulated >= budget
            x = cube(3).sample(self.simulated, self.options["seed"])
            rows = np.vstack([np.column_stack([x, x @ [4, 2, 1]]), *self.appended])
            self.check_answer(rows, "inputs.yaml")

    def study_runs_file(self):
        if RUNS.exists() and len(runs := fg.Runs.open(RUNS)) >= 50:
            rows = stored(RUNS)
            output = runs.outputs[0]
            distributions = fg.Inputs.from_file(INPUTS) if self.inputs_are_edited() else runs.inputs
            log = output == "y" and self.random.random() < 0.5
            words = [RUNS, *["--log", "y"] * log]
            if self.study(*words, may_refuse=lambda _: bool(self.interruptions)):
                np.testing.assert_array_equal(stored(RUNS), rows)
                rows[:, 3] = np.log(rows[:, 3]) if log else rows[:, 3]
                self.check_answer(rows, distributions, "log(y)" if log else output)

    def simulate(self):
        runs = self.simulated + self.random.choice([4, 30])
        words = (*self.program, "--same-simulator", "--seed", self.options["seed"], "--out", RUNS)
        self.command("simulate", *words, "--runs", runs, interrupt=self.random.random() < 0.3)

    def append(self):
        if RUNS.exists():
            rows = more_runs(rows=6, seed=next(self.numbers))
            assert self.command("import", "more.csv", "--append", "--out", RUNS) == 0, self.said
            self.appended += list(rows)
            self.costly |= set(map(tuple, stored(RUNS)[-len(rows) :]))

    def train(self):
        if MODEL.exists() and RUNS.exists():
            words = ("--data", RUNS, "--config", "quick.yaml", "--seed", 5, "--out", MODEL)
            if self.command("train", *words, "--overwrite") == 0:
                self.users_model = MODEL.read_bytes()

    def analyze(self):
        self.command("analyze", "--ckpt", MODEL, *FLAGS, "--alpha", 0.3)

    def change_seed(self):
        self.options["seed"] = 1 - self.options["seed"]

    def edit_table(self):
        weights = self.random.sample([4, 2, 1], 3)
        x = cube(3).sample(self.random.choice([54, 60]), 50, design="lhs", block_size=60)
        self.table = np.column_stack([x, x @ weights])
        pd.DataFrame(self.table, columns=COLUMNS).to_csv("runs.csv", index=False)

    def edit_program(self):
        self.program = program(f"# Version {next(self.numbers)}")

    def edit_inputs(self):
        if INPUTS.exists():
            low = -self.random.randint(1, 9) / 1000
            entries = (f"{name}: {{dist: uniform, low: {low}, high: 1}}" for name in "abc")
            self.edited_inputs = f"inputs: {{{', '.join(entries)}}}\n"
            INPUTS.write_text(self.edited_inputs)

    def delete(self):
        name = self.random.choice(["result.json", "result.csv", "model.ckpt", "inputs.yaml"])
        Path("s", name).unlink(missing_ok=True)

    def step(self):
        actions = {self.study_table: 5, self.study_simulator: 4, self.study_runs_file: 2}
        actions |= {self.simulate: 2, self.append: 3, self.train: 1, self.analyze: 1}
        edits = self.change_seed, self.edit_table, self.edit_program, self.edit_inputs, self.delete
        actions |= dict.fromkeys(edits, 1)
        (action,) = self.random.choices(list(actions), list(actions.values()))
        record(action.__name__)
        action()


def live_through(seed, steps, capsys, monkeypatch):
    history = History(seed, capsys, monkeypatch)
    for _ in range(steps):
        history.step()
    return history


@pytest.mark.usefixtures("work", "complete_without_figures")
@pytest.mark.parametrize("seed", range(2))
def test_no_run_is_lost_and_each_answer_is_that_of_a_fresh_folder(seed, capsys, monkeypatch):
    """After a failure, the file `history` in the test's folder lists what was done."""
    history = live_through(seed, 40, capsys, monkeypatch)
    assert history.answers >= 5
    assert history.costly
