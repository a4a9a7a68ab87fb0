"""Which changes to a function object make it another simulator."""

import functools
import importlib.util
import io
import os
import sys
import tracemalloc
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.interpolate import CubicSpline
from tqdm import tqdm

import floodgate_torch as fg
from floodgate_torch.simulators.reach import Reach
from tests.cases import finish, refused_as, start
from tests.simulators.programs import unit_inputs

simulate = partial(fg.simulate, inputs="inputs.yaml", out="runs.h5", progress=False)
SCRIPT = """
import ctypes, dataclasses, enum, logging, sys, threading
import numpy as np
from floodgate_torch.simulators.reach import Reach

rows = int(sys.argv[1])
rng, lock, log = np.random.default_rng(), threading.Lock(), logging.getLogger("model")
library = ctypes.CDLL(None)
Soil = enum.Enum("Soil", "CLAY SAND")

@dataclasses.dataclass
class Grid:
    rows: int = 3
    names = {"north", "south", "east", "west"}

def model(x, grid=Grid()):
    with lock:
        log.debug(Soil.CLAY)
        return library.abs(grid.rows) * rng.normal() + (x in {"a", "b", "c"})

print(Reach(model).digest())
"""


def digest(function):
    return Reach(function).digest()


@pytest.mark.parametrize(
    "holder",
    [
        float,
        lambda gain: {"gain": [gain]},
        lambda gain: np.full(3, gain),
        lambda gain: SimpleNamespace(gain=gain),
        lambda gain: partial(round, ndigits=gain),
        lambda gain: functools.update_wrapper(partial(digest, gain), digest),
        lambda gain: eval(f"lambda x: {gain} * np.sin(x)", {"np": np}),
        lambda gain: np.array([(f"site {gain}", 1)], [("name", object), ("area", float)]),
        lambda gain: (tqdm(file=io.StringIO()), gain),
        lambda gain: pd.DataFrame({"site": ["a"], "gain": [gain]}),
        lambda gain: torch.full((3,), gain),
        lambda gain: CubicSpline([0, 1], [0, gain]),
        lambda gain: type("Settings", (), {"gain": gain}),
    ],
)
def test_other_data_makes_another_simulator(holder):
    def model(gain):
        data = holder(gain)
        return lambda x: data

    assert digest(model(4)) == digest(model(4)) != digest(model(5))


@pytest.mark.parametrize(
    "decorator",
    [
        functools.lru_cache,
        np.vectorize,
        lambda f: np.frompyfunc(f, 1, 1),
        np.errstate(all="ignore"),
        lambda f: {"model": f}.get,
        lambda f: type("Model", (), {"run": staticmethod(f)})(),
    ],
)
def test_an_edit_under_a_decorator_is_an_edit(decorator):
    def model(inner):
        decorated = decorator(inner)
        return lambda x: decorated(x)

    adding = digest(model(lambda x: x + 1))
    assert adding == digest(model(lambda x: x + 1))
    assert adding != digest(model(lambda x: x - 1))
    assert adding != digest(model(lambda x: x + 2))


def test_an_edit_in_a_module_that_is_not_yet_imported_is_an_edit(here, monkeypatch):
    def model(x):
        from late_factors import GAIN

        return GAIN * x

    Path("late_factors.py").write_text("GAIN = 4")
    monkeypatch.syspath_prepend(here)
    before = digest(model)
    Path("late_factors.py").write_text("GAIN = 5")
    assert digest(model) != before


@pytest.mark.parametrize("part", [lambda m: m, lambda m: m.model, lambda m: m.Model()])
def test_an_edit_in_a_module_that_is_loaded_from_its_path_is_an_edit(here, part):
    def model(gain):
        path = Path(f"gain{gain}.py")
        method = f"class Model:\n    def run(self, x): return {gain} * x\n"
        path.write_text(f"{method}def model(x): return {gain} * x\n")
        spec = importlib.util.spec_from_file_location("by_path", path)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        held = part(module)
        return lambda x: held

    assert digest(model(4)) == digest(model(4)) != digest(model(5))


def test_an_edit_of_an_installed_simulator_itself_is_an_edit():
    def installed(gain):
        return eval(f"lambda x: {gain} * x", vars(sys.modules["json"]).copy())

    assert digest(installed(4)) != digest(installed(5))


def test_a_dataset_that_is_opened_again_is_no_edit(here):
    def reading(path):
        with xr.open_dataset(path) as forcing:
            return digest(lambda x: forcing.rain * x)

    for path in ("wet.nc", "dry.nc"):
        xr.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf(path)
    assert reading("wet.nc") == reading("wet.nc") != reading("dry.nc")


def test_a_large_array_is_hashed_with_no_copy():
    field = np.zeros((2000, 1000))
    tracemalloc.start()
    digest(lambda x: field * x)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < field.nbytes / 4


def test_a_script_is_the_same_simulator_in_another_process_and_under_another_name(here):
    Path("first.py").write_text(SCRIPT)
    Path("second.py").write_text("# Moved down a line.\n" + SCRIPT)
    first = start("first.py", 24, env=os.environ | {"PYTHONHASHSEED": "1"})
    second = start("second.py", 48, env=os.environ | {"PYTHONHASHSEED": "2"})
    assert finish(first)[0] == finish(second)[0]


def test_what_the_runs_change_is_no_edit_but_what_the_user_changes_is(here):
    settings = {"gain": 2}
    cache = {}
    count = 0

    def model(x):
        nonlocal count
        count += 1
        if count == 3:
            raise KeyboardInterrupt
        return cache.setdefault(x[0], settings["gain"] * x[0])

    x = unit_inputs(6)
    with pytest.raises(KeyboardInterrupt):
        simulate(model, rows=4)
    simulate(model, rows=4)
    np.testing.assert_array_equal(simulate(model, rows=6).read()[1], 2 * x[:, :1])
    settings["gain"] = 3
    with refused_as("simulator_edited", runs=6):
        simulate(model, rows=8)
