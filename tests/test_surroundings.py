"""Clusters, Windows, GPUs and full disks. All but the disk's limit are simulated."""

import errno
import ntpath
import os
import subprocess
from dataclasses import replace
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import torch
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.basics import platforms
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files import writing
from tests.cases import cube, ishigami_runs, refuses, rough, write_folder

pytestmark = pytest.mark.usefixtures("here")
SIMULATE = ("simulate", "ishigami", "--out", "runs.h5", "--runs")


@pytest.mark.parametrize("mode", ["r", "r+", "a"])
def test_a_file_that_this_process_has_open_is_read_and_stays_open(mode, floodgate):
    floodgate(*SIMULATE, 50)
    with h5py.File("runs.h5", mode) as held:
        x = held["x"]
        np.testing.assert_array_equal(fg.Runs.open("runs.h5").read()[0], x[:])
        assert x[:].shape == (50, 3)


def test_a_file_that_this_process_reads_is_not_extended_or_called_damaged(floodgate):
    floodgate(*SIMULATE, 50)
    with h5py.File("runs.h5"):
        assert "open elsewhere in this program" in floodgate(*SIMULATE, 60, status=2).err


@pytest.mark.parametrize("number", [errno.ENOLCK, 524])
def test_a_file_system_without_locks_is_written_with_a_warning(number, floodgate, monkeypatch):
    class WithoutLocks(h5py.File):
        def __init__(self, name, *mode, locking=None):
            if isinstance(name, Path) and locking is not False:
                raise OSError(f"Unable to open file (unable to lock file, errno = {number})")
            super().__init__(name, *mode, locking=locking)

    monkeypatch.setattr(h5py, "File", WithoutLocks)
    assert "has no locks" in floodgate(*SIMULATE, 50).err
    assert len(fg.Runs.open("runs.h5")) == 50


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity on this platform")
def test_a_job_uses_only_the_cores_that_it_was_given(monkeypatch, request):
    every, threads = os.sched_getaffinity(0), torch.get_num_threads()
    request.addfinalizer(lambda: (os.sched_setaffinity(0, every), torch.set_num_threads(threads)))
    os.sched_setaffinity(0, {min(every)})
    assert platforms.usable_cores() == 1
    os.sched_setaffinity(0, every)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    torch.set_num_threads(4)
    used = set()
    fg.analyze(
        lambda x: used.add(torch.get_num_threads()) or rough(x), ishigami_runs(50), method="classic"
    )
    assert (used, torch.get_num_threads()) == ({1}, 4)


def test_a_schedulers_variables_and_stray_checkpoint_change_nothing(floodgate, monkeypatch):
    floodgate(*SIMULATE, 100)
    Path("c.yaml").write_text("training: {steps: 5}\nsplit: {train_fraction: 0.5}")
    Path("hpc_ckpt_1.ckpt").write_text("another project's")
    slurm = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "j", "SLURM_PROCID": "3", "SLURM_JOB_ID": "1"}
    for name, value in (slurm | {"WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "3"}).items():
        monkeypatch.setenv(name, value)
    floodgate("train", "--data", "runs.h5", "--config", "c.yaml")
    assert "x1" in floodgate("analyze", "--ckpt", "models/runs.ckpt", "--method", "classic").out
    assert fg.Result.load("results/runs").provenance["processes"] == 1


def test_a_path_on_another_windows_drive_stays_absolute(monkeypatch):
    monkeypatch.setattr(platforms, "os", mock.Mock(path=ntpath))
    assert platforms.relative_path(r"D:\runs\a.h5", r"C:\models") == r"D:\runs\a.h5"
    assert platforms.relative_path(r"C:\runs\a.h5", r"C:\models") == r"..\runs\a.h5"


def test_commands_are_quoted_for_windows_as_its_programs_split_them():
    words = [r"C:\data\a.h5", r"C:\my runs" + "\\", 'say "hi" now', "it's here"]
    assert platforms.shell_line(words, "win32") == subprocess.list2cmdline(words)
    assert platforms.shell_line(["a&b", "x,y"], "win32") == '"a&b" "x,y"'


def test_a_folder_that_denies_writing_is_tried_once(monkeypatch):
    denied = mock.Mock(side_effect=PermissionError(errno.EACCES, "Permission denied"))
    monkeypatch.setattr(Path, "write_bytes", denied)
    with refuses("Permission denied"):
        writing.require_writable("folder")
    assert denied.call_count == 1


def test_an_old_torch_opens_no_checkpoint(study, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1"))
    with refuses("Upgrade torch"):
        fg.load_surrogate(study.ckpt)


class OwnNormal(stats.rv_continuous):
    _cdf, _ppf, _isf = (staticmethod(getattr(stats.norm, name)) for name in ("cdf", "ppf", "isf"))


class OwnPoisson(stats.rv_discrete):
    def _pmf(self, k):
        return stats.poisson.pmf(k, 3)


def test_a_law_with_no_upper_end_is_unbounded_however_it_is_stored():
    laws = [stats.poisson(3), stats.geom(0.2), OwnNormal()(), OwnPoisson()()]
    laws += [stats.binom(5, 0.5), stats.uniform(), {"dist": "discrete", "values": [1, 5]}]
    assert [cube(1, law).marginals[0].bounded for law in laws] == [False] * 4 + [True] * 3


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("step", "calls"), [("fsync", 0), ("fsync", 1), ("replace", 3), ("replace", 10)]
)
def test_a_failed_write_leaves_the_results_as_they_were(step, calls, monkeypatch):
    result = fg.analyze(rough, ishigami_runs(200), method="classic")
    write_folder(result, Path("out"))
    Path("out/outputs.png").write_text("the user's own")
    before, real, made = contents("out"), getattr(os, step), iter(range(99))

    def filling_up(*arguments):
        if next(made) == calls:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    shorter = replace(
        result, convergence=result.convergence[-1:], diagnostics=[Diagnostic("new", "note", "New.")]
    )
    with monkeypatch.context() as patch:
        patch.setattr(os, step, filling_up)
        with refuses("No space left"):
            write_folder(shorter, Path("out"))
    assert contents("out") == before
    write_folder(shorter, Path("out"))
    assert set(contents("out")) == {name for name in before if "convergence" not in name}
