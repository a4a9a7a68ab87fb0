"""Real processes: several under torchrun, on loopback, and ones that are interrupted."""

import resource
import signal
import socket
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import (
    ISHIGAMI,
    ROOT,
    ends,
    finish,
    ishigami_runs,
    refuses,
    rough,
    start,
    wait_for,
)

SHARDED = """
import os, sys
import torch.distributed as dist
import floodgate_torch as fg

dist.init_process_group("gloo")
for size in (700, 5000):
    result = fg.analyze(*sys.argv[1:], chunk_size=size, anchor_points=4096, distributed=True)
    result.save(f"{size}-{dist.get_rank()}.json")

def failing(x):
    if dist.get_rank() and len(x) > 100:
        raise MemoryError("rank 1 gave up")
    return x[:, 0]

fg.analyze(failing, sys.argv[2], distributed=True)
"""
STALLING = """
import pathlib, signal, sys, time
import floodgate_torch as fg
from floodgate_torch.inference import resume_file
from tests.cases import ishigami_runs, rough

resume_file.SECONDS_BETWEEN_SAVES = float(sys.argv[1])
signal.signal(signal.SIGINT, signal.default_int_handler)
evaluations = 0

def stalling(x):
    global evaluations
    if (evaluations := evaluations + len(x)) > int(sys.argv[2]):
        pathlib.Path("stalled").touch()
        time.sleep(250)
    return rough(x)

fg.analyze(stalling, ishigami_runs(1000), k=2, chunk_size=100, state_file="state")
"""


def torchrun(*words):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        place = ("--master-addr", "127.0.0.1", "--master-port", free.getsockname()[1])
    return start("-m", "torch.distributed.run", "--nproc-per-node", 2, *place, *words)


def test_uneven_and_empty_shards_give_one_answer_and_a_failing_rank_ends_the_job(here, study):
    Path("job.py").write_text(SHARDED)
    _, err = finish(torchrun("job.py", study.ckpt, study.data), status=1)
    assert "rank 1 gave up" in err
    alone = fg.analyze(study.ckpt, study.data, anchor_points=4096)
    for name in ("700-0", "700-1", "5000-0", "5000-1"):
        shared = fg.Result.load(f"{name}.json")
        assert (shared.rows, shared.provenance["processes"]) == (800, 2)
        np.testing.assert_allclose(ends(shared), ends(alone), atol=1e-6)


def test_both_scripts_run_under_torchrun_and_write_once(here):
    ishigami_runs(801).save("runs.h5")
    Path("quick.yaml").write_text(
        "{split: {train_runs: 440}, training: {steps: 200}, analysis: {anchor_points: 4096}}"
    )
    out, _ = finish(torchrun(ROOT / "train.py", "--config", "quick.yaml", "--data", "runs.h5"))
    assert out.count("trained on") == 1
    assert fg.load_surrogate("models/runs.ckpt").info["validation_error"]["y"] < 0.05
    out, _ = finish(torchrun(ROOT / "analyze.py", "--ckpt", "models/runs.ckpt"))
    assert out.count("95% confidence intervals") == 1
    assert sorted(path.name for path in Path("logs/runs").iterdir()) == [
        "analysis",
        "analysis-live",
        "train",
    ]
    alone = fg.analyze("models/runs.ckpt", "runs.h5", anchor_points=4096)
    np.testing.assert_allclose(ends(fg.Result.load("results/runs")), ends(alone), atol=1e-6)


def test_processes_share_the_folds_and_give_the_answer_of_one(here, folded):
    Path("folds.yaml").write_text("{split: {folds: 3}, model: {architecture: gp}}")
    out, _ = finish(torchrun(ROOT / "train.py", "--config", "folds.yaml", "--data", folded.data))
    assert out.count("in 3 folds") == 1
    assert [path.name for path in Path("models").iterdir()] == ["runs.ckpt"]
    finish(torchrun(ROOT / "analyze.py", "--ckpt", "models/runs.ckpt", "--chunk-size", 20))
    alone = fg.analyze(folded.surrogate, folded.runs)
    np.testing.assert_allclose(ends(fg.Result.load("results/runs")), ends(alone), atol=1e-6)


@pytest.mark.parametrize(
    ("number", "seconds", "evaluations"),
    [(signal.SIGINT, 1000, 6000), (signal.SIGKILL, 0, 14_200)],
    ids=["Ctrl-C in the rows", "SIGKILL in the surrogate-only pass"],
)
def test_a_resumed_analysis_does_only_the_rest(here, monkeypatch, number, seconds, evaluations):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    process = start("-c", STALLING, seconds, evaluations)
    wait_for(Path("stalled").exists, process)
    process.send_signal(number)
    finish(process, -number)
    runs, options, calls = ishigami_runs(1000), {"k": 2, "chunk_size": 100}, []
    resuming = options | {"state_file": "state", "resume": True}
    for model, data, change, reason in (
        (rough, runs, {"resume": False}, "Pass resume=True"),
        (rough, runs, {"seed": 1}, "this one in: seed"),
        (ISHIGAMI, runs, {}, "this one in: weights"),
        (rough, ishigami_runs(1001), {}, "this one in: data"),
    ):
        with refuses(reason):
            fg.analyze(model, data, **resuming | change)

    def counted(x):
        calls.append(len(x))
        return rough(x)

    resumed, rest = fg.analyze(counted, runs, **resuming), sum(calls)
    assert resumed == fg.analyze(counted, runs, **options)
    # The check that the surrogate was not fitted to the runs takes 2,000, and ordering the inputs
    # 900. Both are always made.
    assert sum(calls) - 2 * rest > evaluations - 3900
    assert not Path("state").exists()


def test_the_command_saves_its_state_on_sigterm_and_resumes(floodgate, study):
    ishigami_runs(20_000, 3).save("long.h5")
    flags = ("--ckpt", study.ckpt, "--data", "long.h5", "--method", "classic", "-k", 100)
    eager = "import floodgate_torch.inference.resume_file as j; j.SECONDS_BETWEEN_SAVES = 0"
    script = f"{eager}; from floodgate_torch.cli.app import main; main('analyze')"
    process, state = start("-c", script, *flags), Path("results/fit/analysis.resume")
    wait_for(state.exists, process)
    process.terminate()
    assert "--resume" in finish(process, 128 + signal.SIGTERM)[1]
    assert list(state.parent.iterdir()) == [state]
    floodgate("analyze", *flags, "--resume")
    whole = fg.analyze(study.ckpt, "long.h5", method="classic", k=100)
    np.testing.assert_allclose(ends(fg.Result.load("results/fit")), ends(whole), atol=1e-9)


def test_a_full_disk_is_a_clear_error_that_harms_no_file(here, study):
    result = fg.analyze(rough, study.runs, index="both", method="classic")
    writers = (
        lambda: study.runs.save("old", overwrite=True),
        lambda: study.surrogate.save("old", overwrite=True),
        lambda: result.save("old"),
    )
    Path("old").write_text("kept")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        for write in writers:
            with refuses("Cannot write old: .* Free some space"):
                write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(path.name, path.read_text()) for path in here.iterdir()] == [("old", "kept")]
