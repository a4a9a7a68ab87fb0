"""A GPU's path. Most of this needs `--device cuda`: a real one, or an emulated one."""

import gc
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

import floodgate_torch as fg
from benchmarks.combinations import judged, judged_further, run
from benchmarks.combined_studies import FEATURES, KnownStudy
from floodgate_torch.inference.passes import MemoryBackoff
from floodgate_torch.surrogates import devices
from tests import stub_learner
from tests.cases import (
    HELD_OUT,
    ISHIGAMI,
    ROOT,
    assert_holds,
    ends,
    finish,
    ishigami_runs,
    logged,
    refused_as,
    refuses,
    start,
    told,
)
from tests.combinations import COMBINATIONS, FITTING

RUNS, QUICK = ishigami_runs(90), {"anchor_points": 1024, "k": 2}


@pytest.fixture
def gpu(device):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    return device


@pytest.fixture
def emulator(gpu):
    """It counts the host's waits, and can cap the memory."""
    if not (module := sys.modules.get("emulated_cuda")):
        pytest.skip("needs the emulated device")
    yield module
    module.limit_memory(None)


@pytest.mark.parametrize(
    "fitting",
    [
        *(
            {"model": {"architecture": name}, "split": {"folds": 3}}
            for name in ("stack", "ridge", "product")
        ),
        *(
            {"model": {"architecture": name}, "split": HELD_OUT, "training": {"steps": 60}}
            for name in ("mlp", "resmlp")
        ),
        {"model": Ridge(), "split": {"folds": 3}},
    ],
    ids=lambda own: str(own["model"]),
)
def test_each_family_is_fitted_there_and_analysed_as_on_the_cpu(gpu, fitting):
    surrogate = fg.train(RUNS, **fitting, device=gpu, progress=False)
    there, here = (fg.analyze(surrogate, RUNS, **QUICK, device=own) for own in (gpu, "cpu"))
    np.testing.assert_allclose(ends(there), ends(here), atol=1e-5)
    assert_holds(there, ISHIGAMI.total_indices, width=1.01)


def one_of_each_kind():
    """Between them they have every dependence, design, shape of outputs and question."""
    kinds = ("dependence", "design", "outputs", "question", "further")
    wanted, chosen = {(kind, level) for kind in kinds for level in FEATURES[kind]}, []
    pool = {c: {(k, getattr(c, k)) for k in kinds} for c in COMBINATIONS if not c.is_refused}
    while wanted & pool[best := max(pool, key=lambda each: len(wanted & pool[each]))]:
        wanted -= pool[best]
        chosen.append(best)
    return chosen


@pytest.mark.parametrize("combination", one_of_each_kind(), ids=str)
def test_a_whole_study_of_each_kind_holds_its_truth_there(gpu, combination, here, monkeypatch):
    stub_learner.register(monkeypatch)
    for module in ("studies.driver", "analysis.publishing"):
        monkeypatch.setattr(f"floodgate_torch.{module}.draw_result", lambda *_: None)
    study = KnownStudy(combination, COMBINATIONS.index(combination))
    result = run(study, FITTING, alpha=0.0001, anchor_points=2048)
    assert result.provenance["device"] == str(gpu)
    slack = 0.1 if told(result, "few_runs_for_classic") else 1e-5
    for lower, truth, upper, *_ in (
        *judged(study, result, smooth=True),
        *judged_further(study, result, smooth=True),
    ):
        assert lower - slack <= truth <= upper + slack


class PlainTensor(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.scale = nn.Linear(3, 1), torch.tensor([1.0, 2.0, 3.0])

    def forward(self, x):
        return self.layer(x * self.scale)


class CallsNumpy(nn.Module):
    def forward(self, x):
        return torch.from_numpy(ISHIGAMI(x.numpy()))


@pytest.mark.parametrize("kind", [PlainTensor, CallsNumpy])
def test_a_module_that_cannot_run_there_runs_on_the_cpu_with_a_note(gpu, kind):
    there, here = (
        fg.analyze(own, RUNS, **QUICK, device=d) for own in [kind()] for d in (gpu, "cpu")
    )
    np.testing.assert_allclose(ends(there), ends(here), atol=1e-6)
    assert (len(told(there, "module_on_cpu")), told(here, "module_on_cpu")) == (1, [])


def test_a_module_that_runs_nowhere_is_refused_with_the_cause(gpu):
    with refused_as("module_fails"):
        fg.analyze(nn.Linear(4, 1), RUNS, device=gpu)


@pytest.mark.parametrize(("name", "inputs"), [("1/mlp", 3), ("2/stack", 3), ("3/stack", 2)])
def test_lightning_loads_a_checkpoint_onto_it(gpu, name, inputs):
    path, x = ROOT / f"tests/formats/{name}.ckpt", torch.ones(2, inputs).double()
    module = fg.SurrogateModule.load_from_checkpoint(path, map_location=gpu)
    torch.testing.assert_close(module(x.to(gpu)).cpu(), fg.load_surrogate(path)(x))


def test_the_host_does_not_wait_for_each_chunk(gpu, emulator):
    surrogate, waits = fg.train(RUNS, split={"folds": 3}, device="cpu", progress=False), []
    for size in (128, 8):
        emulator.reset()
        fg.analyze(
            surrogate,
            ishigami_runs(512, 1),
            derive="z=y > x1",
            chunk_size=size,
            device=gpu,
            **QUICK,
        )
        waits.append(emulator.syncs)
    # One look at each doubling of the chunks.
    assert waits[1] - waits[0] == 4


@pytest.mark.parametrize("block_size", [None, 10])
def test_too_little_memory_changes_no_number(gpu, emulator, block_size):
    network, runs = (
        nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 1)),
        ishigami_runs(4000, 0, block_size),
    )
    options = {"device": gpu, "anchor_points": 2**14, "derive": "z=y > 0", "decide": ["y", "z"]}
    gc.collect()
    torch.cuda.reset_peak_memory_stats()
    held, free = torch.cuda.memory_allocated(), fg.analyze(network, runs, **options)
    gc.collect()
    emulator.limit_memory(held + (torch.cuda.max_memory_allocated() - held) // 16)
    tight = fg.analyze(network, runs, **options)
    np.testing.assert_allclose(ends(tight), ends(free), atol=1e-6)
    assert tight.decisions.all_inputs.upper == pytest.approx(free.decisions.all_inputs.upper)


def test_a_fit_with_no_room_is_refused_with_the_way_out(gpu, emulator):
    gc.collect()
    emulator.limit_memory(torch.cuda.memory_allocated() + 20_000)
    with refused_as("device_full"):
        fg.train(RUNS, device=gpu, progress=False)


def test_the_check_of_a_device_shows_its_agreement(gpu, floodgate):
    shown = floodgate("check-device", "--runs", 200).out.splitlines()
    assert [line.split()[-1] for line in shown[1:]] == ["agree"] * 5


@pytest.mark.parametrize(
    "full",
    [
        torch.OutOfMemoryError(),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.06 GB)"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_work_goes_on_in_halves_and_the_size_that_fitted_is_kept(full):
    tried = []

    def work(at):
        tried.append(at.stop - at.start)
        if tried[-1] > 3:
            raise full
        return range(at.start, at.stop)

    parts = MemoryBackoff().evaluate(work, [range(11)])
    assert [item for part in parts for item in part] == list(range(11))
    assert tried == [11, 6, 3, 3, 3, 2]


def test_a_gpu_that_is_listed_but_fails_is_passed_over_unless_it_was_named(caplog):
    broken = mock.patch.object(torch, "ones", side_effect=RuntimeError("no kernel image"))
    with broken, mock.patch.multiple(torch.cuda, is_available=lambda: True, device_count=lambda: 1):
        assert devices.choose_device(None).type == "cpu"
        with refuses("no kernel image"):
            devices.choose_device("cuda")
    assert logged(caplog) == ["gpu_unusable"]


def test_with_more_processes_than_gpus_even_the_first_uses_the_cpu(monkeypatch, caplog):
    launch = {"RANK": 0, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2, "MASTER_PORT": 1}
    for name, value in (launch | {"MASTER_ADDR": "unused"}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(devices, "_fault", lambda device: "")
    for gpus, chosen in ((2, "cuda"), (1, "cpu")):
        count = mock.Mock(return_value=gpus)
        with mock.patch.multiple(torch.cuda, is_available=lambda: True, device_count=count):
            assert devices.choose_device(None).type == chosen
    assert logged(caplog) == ["gpu_unusable"]


SWITCHES = """
import torch
from floodgate_torch.surrogates.devices import working_on
from torch.backends import cuda, cudnn
def state():
    found = [each.fp32_precision for each in (cuda.matmul, cudnn.conv, cudnn.rnn)]
    for read in (torch.get_float32_matmul_precision, lambda: cudnn.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    return found
torch.backends.fp32_precision = "tf32"
with working_on(torch.device("cpu")):
    pass
torch.backends.fp32_precision = "ieee"
assert cuda.matmul.fp32_precision == "ieee"
torch.backends.fp32_precision = "none"
cudnn.allow_tf32 = True
for setting in (
    "pass",
    "cuda.matmul.fp32_precision = 'tf32'; cudnn.conv.fp32_precision = 'ieee'",
    "cuda.matmul.allow_tf32 = cudnn.allow_tf32 = True",
    "torch.set_float32_matmul_precision('medium'); cudnn.allow_tf32 = False",
):
    exec(setting)
    before = state()
    with working_on(torch.device("cpu")):
        assert state() == ["ieee"] * 3 + ["highest", False], (setting, state())
    assert state() == before, (setting, before, state())
"""


def test_tf32_is_off_by_the_older_and_the_newer_switches_and_both_come_back():
    """They belong to the process, so this has its own."""
    finish(start("-c", SWITCHES))


def test_a_fit_and_an_analysis_both_run_at_full_precision():
    class Watching(Ridge):
        def predict(self, x):
            seen.add(torch.backends.cudnn.conv.fp32_precision)
            return super().predict(x)

    seen = set()
    fg.analyze(fg.train(RUNS, model=Watching(), split={"folds": 3}, progress=False), RUNS, **QUICK)
    assert (seen, torch.backends.cudnn.conv.fp32_precision) == ({"ieee"}, "tf32")
