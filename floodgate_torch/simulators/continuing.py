"""Whether what an earlier command left is the start of this very job."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import logger
from floodgate_torch.files.writing import require_new
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import describe_difference
from floodgate_torch.runs.file import Header, appending, read_header
from floodgate_torch.runs.store import RunStore, header_of, lasting_diagnostics, write_runs
from floodgate_torch.simulators.command import without_interpreters
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch
from floodgate_torch.simulators.outputs import stand_for
from floodgate_torch.simulators.work_folder import WorkFolder

_SAME = ("simulator", "design", "design_block_size", "seed", "replicates")
_CODE = "simulator_code"
#: So many first rows tell two distributions apart.
_TELLING_ROWS = 64


def identity(job: SimulationJob) -> dict[str, Any]:
    """What runs depend on. The law is known by the first rows that it gives."""
    first = json.dumps(
        [job.inputs.names, [f"{value:.12g}" for value in job.rows(0, _TELLING_ROWS).flat]]
    )
    own = {key: job.provenance.get(key) for key in (*_SAME, _CODE)}
    return own | {"inputs": hashlib.sha256(first.encode()).hexdigest()[:16]}


def earlier_runs(path: Path) -> Runs | None:
    if not path.exists():
        return None
    try:
        return Runs.open(path)
    except FloodgateError:
        require_new(path, overwrite=False)
        raise


def earlier_batches(
    job: SimulationJob, path: Path, work: WorkFolder, same_simulator: bool
) -> list[Batch]:
    """The runs in the work folder. With no file and no good run, the job starts afresh."""
    made_by, batches = work.read_finished()
    good = [batch.outcome for batch in batches if batch.outcome.gave_numbers]
    if not good:
        if not path.exists():
            work.clear()
        return batches if path.exists() and made_by == identity(job) else []
    now = identity(job)
    changed = _differences(made_by, now, *_SAME, "inputs")
    if job.asked and not any(stand_for(job.asked, outcome.outputs) for outcome in good):
        changed.append("outputs")
    _require_same(changed, work.finished)
    _require_unedited(made_by, job, sum(len(o.y) for o in good), work.finished, same_simulator)
    return batches


def simulated(runs: RunStore) -> int:
    """Count the runs that the simulator made, which come before any that were appended."""
    return len(runs) - header_of(runs).appended


def require_same_job(job: SimulationJob, found: Runs, same_simulator: bool) -> None:
    """Refuse a file whose runs this job would not have made."""
    path = Path(found.path or "")
    changed = _differences(found.provenance, job.provenance, *_SAME)
    if job.asked and not stand_for(job.asked, found.outputs):
        changed.append("outputs")
    other_inputs = (
        describe_difference(found.inputs, job.inputs) or found.inputs.names != job.inputs.names
    )
    if other_inputs or (not changed and _has_another_sampler(job, found)):
        changed.append("inputs")
    _require_same(changed, path)
    _require_unedited(found.provenance, job, simulated(found), path, same_simulator)


def _has_another_sampler(job: SimulationJob, found: Runs) -> bool:
    """A file cannot hold a sampler's code, so a sampler is known by the rows that it draws."""
    rows = min(simulated(found), _TELLING_ROWS)
    if not job.inputs.has_sampler or not rows:
        return False
    return not np.allclose(found.read(0, rows)[0], job.rows(0, rows), rtol=1e-9, atol=0)


def continue_file(job: SimulationJob, found: Runs, runs: int, same_simulator: bool) -> None:
    """Refuse the file unless it is this job's, and give it room for the rest."""
    require_same_job(job, found, same_simulator)
    path = Path(found.path or "")
    grows = simulated(found) < runs
    code = found.provenance.get(_CODE)
    if code is None and job.code and grows:
        logger.info(
            f"{path} has no record of the code of {job.description}; it is taken as unchanged."
        )
    new_code = code != job.code and (code is not None or grows)
    # Groups, labels and units change no run, but the file has to hold the present ones.
    relabelled = found.inputs.to_dict() != job.inputs.to_dict()
    room = read_header(path)[2]
    needed = runs + header_of(found).appended
    if room < needed or new_code or relabelled:
        with appending(path):
            pass  # Refuses a file that is open elsewhere.
        room = max(room, needed)
        write_runs(
            RunStore(_continued_header(job, found, room), len(found), found.read), path, room
        )


def _continued_header(job: SimulationJob, found: Runs, room: int) -> Header:
    """The job's header, with all that the file records of its appended runs."""
    header = job.header(room, found.outputs)
    if not header_of(found).appended:
        return header
    return replace(
        header,
        block_size=max(header.block_size, found.block_size),
        drop_failed=header_of(found).drop_failed,
        provenance=found.provenance | header.provenance,
        diagnostics=lasting_diagnostics(found),
    )


def _differences(then: Mapping[str, Any], now: Mapping[str, Any], *keys: str) -> list[str]:
    def stated(made_by: Mapping[str, Any], key: str) -> Any:
        return (
            without_interpreters(str(made_by.get(key))) if key == "simulator" else made_by.get(key)
        )

    return [key for key in keys if stated(then, key) != stated(now, key)]


def _require_same(changed: list[str], path: Path) -> None:
    if changed:
        keys = ", ".join(changed).replace("_", " ")
        raise Code.OTHER_RUNS.refusal(place=path, changed=keys, from_options=True)


def _require_unedited(
    made_by: Mapping[str, Any], job: SimulationJob, count: int, path: Path, vouched: bool
) -> None:
    if made_by.get(_CODE) in (None, job.code, job.former_code) or not count or vouched:
        return
    what = {"program": True} if job.kind == "program" else {"simulator": job.description}
    raise Code.SIMULATOR_EDITED.refusal(runs=count, place=path, from_options=True, **what)


def overwriting_mark(job: SimulationJob, path: Path) -> bytes:
    """A line for the job that starts afresh, and one for the file that it is to replace."""
    return b"%s\n%s" % (json.dumps([identity(job), job.asked]).encode(), _file_mark(path))


def _file_mark(path: Path) -> bytes:
    return b"%d %d" % (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else b""


def is_overwriting(job: SimulationJob, work: WorkFolder) -> bool:
    """Whether this very job started afresh and was interrupted. Its runs are then kept."""
    mark = work.overwriting.read_bytes() if work.overwriting.exists() else b""
    return mark.split(b"\n")[0] == overwriting_mark(job, work.path).split(b"\n")[0]


def is_to_be_replaced(path: Path, work: WorkFolder) -> bool:
    """Whether that job ended before its first run had replaced the old file."""
    return work.overwriting.read_bytes().split(b"\n")[-1] == _file_mark(path)
