"""Whether what an earlier command left is the start of this very job, and going on from it."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.writing import require_new, write_bytes
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import describe_difference
from floodgate_torch.runs.file import appending, read_header
from floodgate_torch.runs.store import RunStore, header_of, lasting_diagnostics, write_runs
from floodgate_torch.simulators.collecting import Collector, WorkFolder
from floodgate_torch.simulators.command import without_interpreters
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch, are_asked_outputs

#: The entries of the provenance in which one job differs from another, besides the digest.
_DEFINING_KEYS = ("simulator", "design", "design_block_size", "seed", "replicates")
_DIGEST_KEY = "simulator_code"
#: So many first rows tell two distributions apart.
_COMPARED_ROWS = 64


def earlier_runs(path: Path) -> Runs | None:
    """Open the runs file if there is one. Refuse a file of any other kind."""
    if not path.exists():
        return None
    try:
        return Runs.open(path)
    except FloodgateError:
        require_new(path, overwrite=False)
        raise


def count_simulated(runs: RunStore) -> int:
    """Count the runs that the simulator made, which come before any that were appended."""
    return len(runs) - header_of(runs).appended


def open_collector(
    job: SimulationJob,
    runs: int,
    work: WorkFolder,
    stack: ExitStack,
    *,
    overwrite: bool,
    same_simulator: bool,
    retry_failed: bool,
) -> Collector:
    """Return a collector that holds the job's earlier runs. Refuse those of another job."""
    identity = _identity(job)
    replaces_file = overwrite and _begin_overwriting(job, identity, work)
    stored = None if replaces_file else earlier_runs(work.runs_file)
    batches = _earlier_batches(job, identity, work, same_simulator)
    if stored is not None:
        require_same_job(job, stored, same_simulator)
        if header_of(stored).appended:
            # The appended runs must start a block, or their blocks would be cut apart.
            runs += -runs % stored.block_size
        _update_file(job, stored, work.runs_file, runs)
    collector = Collector(job, identity, runs, work, stack, afresh=stored is None)
    collector.take_over([batch for batch in batches if batch.gave_numbers or not retry_failed])
    return collector


def require_same_job(job: SimulationJob, stored: Runs, same_simulator: bool) -> None:
    """Refuse a file whose runs this job would not have made."""
    changed = _differences(stored.provenance, job.provenance)
    if job.asked and not are_asked_outputs(stored.outputs, job.asked):
        changed.append("outputs")
    if (
        describe_difference(stored.inputs, job.inputs)
        or stored.inputs.names != job.inputs.names
        or (not changed and _has_another_sampler(job, stored))
    ):
        changed.append("inputs")
    _refuse_changes(changed, stored.path)
    if not same_simulator:
        _require_unedited(job, stored.provenance, count_simulated(stored), stored.path)


def _identity(job: SimulationJob) -> dict[str, Any]:
    """Return what the runs depend on. The distributions are known by the first rows they give."""
    values = [f"{value:.12g}" for value in job.rows(0, _COMPARED_ROWS).flat]
    inputs = hashlib.sha256(json.dumps([job.inputs.names, values]).encode()).hexdigest()[:16]
    identity = {key: job.provenance.get(key) for key in (*_DEFINING_KEYS, _DIGEST_KEY)}
    return identity | {"inputs": inputs}


def _begin_overwriting(job: SimulationJob, identity: dict[str, Any], work: WorkFolder) -> bool:
    """Start afresh, unless this job has done so already. Say whether the old file is still there.

    A mark names the job, and the file that it is to replace. So the same command, after an
    interruption, keeps the runs that it has made itself.
    """
    path = work.runs_file
    job_mark = json.dumps([identity, job.asked]).encode()
    file_mark = b"%d %d" % (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else b""
    marks = work.overwriting.read_bytes().split(b"\n") if work.overwriting.exists() else []
    if marks[:1] == [job_mark]:
        return marks[-1] == file_mark
    work.clear()
    write_bytes(work.overwriting, job_mark + b"\n" + file_mark)
    return True


def _earlier_batches(
    job: SimulationJob, identity: dict[str, Any], work: WorkFolder, same_simulator: bool
) -> list[Batch]:
    """Return the batches in the work folder. With no file and no good run, clear it instead."""
    stored_identity, batches = work.read_finished()
    good = [batch for batch in batches if batch.gave_numbers]
    if not good:
        if not work.runs_file.exists():
            work.clear()
            return []
        return batches if stored_identity == identity else []
    changed = _differences(stored_identity, identity, "inputs")
    if job.asked and not any(are_asked_outputs(batch.outputs, job.asked) for batch in good):
        changed.append("outputs")
    _refuse_changes(changed, work.finished)
    if not same_simulator:
        _require_unedited(job, stored_identity, sum(len(batch.y) for batch in good), work.finished)
    return batches


def _has_another_sampler(job: SimulationJob, stored: Runs) -> bool:
    """A file cannot hold a sampler's code, so a sampler is known by the rows that it draws."""
    rows = min(count_simulated(stored), _COMPARED_ROWS)
    if not job.inputs.has_sampler or not rows:
        return False
    return not np.allclose(stored.read(0, rows)[0], job.rows(0, rows), rtol=1e-9, atol=0)


def _differences(stored: Mapping[str, Any], present: Mapping[str, Any], *more: str) -> list[str]:
    """List the defining keys, and those of `more`, under which two jobs differ."""
    then, now = (
        {**job, "simulator": without_interpreters(str(job.get("simulator")))}
        for job in (stored, present)
    )
    return [key for key in (*_DEFINING_KEYS, *more) if then.get(key) != now.get(key)]


def _refuse_changes(changed: list[str], place: object) -> None:
    if changed:
        keys = ", ".join(changed).replace("_", " ")
        raise Code.OTHER_RUNS.refusal(place=place, changed=keys, from_options=True)


def _require_unedited(
    job: SimulationJob, stored: Mapping[str, Any], runs: int, place: object
) -> None:
    """Refuse runs that other code made, or whose digest is of a kind that we no longer compute."""
    stored_digest = str(stored.get(_DIGEST_KEY))
    if job.digest in (None, stored_digest) or not runs:
        return
    facts = {"runs": runs, "place": place, "from_options": True}
    if stored_digest.partition("-")[0] != str(job.digest).partition("-")[0]:
        raise Code.SIMULATOR_UNCHECKED.refusal(simulator=job.description, **facts)
    if job.kind == "program":
        raise Code.SIMULATOR_EDITED.refusal(program=True, **facts)
    raise Code.SIMULATOR_EDITED.refusal(simulator=job.description, **facts)


def _update_file(job: SimulationJob, stored: Runs, path: Path, runs: int) -> None:
    """Rewrite the file if it lacks room for `runs` runs, or if its header is out of date."""
    old_header, _, room = read_header(path)
    needed = runs + old_header.appended
    # Groups, labels and units change no run, but the file has to hold the present ones.
    has_same_inputs = stored.inputs.to_dict() == job.inputs.to_dict()
    if room >= needed and has_same_inputs and stored.provenance.get(_DIGEST_KEY) == job.digest:
        return
    with appending(path):
        pass  # This refuses a file that is open elsewhere.
    room = max(room, needed)
    header = job.header(room, stored.outputs)
    if old_header.appended:
        header = replace(
            header,
            block_size=max(header.block_size, stored.block_size),
            drop_failed=old_header.drop_failed,
            provenance=stored.provenance | header.provenance,
            diagnostics=lasting_diagnostics(stored),
        )
    write_runs(RunStore(header, len(stored), stored.read), path, room)
