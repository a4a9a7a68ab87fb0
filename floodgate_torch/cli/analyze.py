"""`floodgate analyze`."""

import logging
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from floodgate_torch.cli.flags import (
    ConfigFile,
    Device,
    DropFailed,
    Logs,
    Outputs,
    Resume,
    Seed,
    flag,
    given,
    split_names,
    split_pairs,
)
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_writable
from floodgate_torch.platforms import process_count, process_rank, relative_path

if TYPE_CHECKING:
    from floodgate_torch.results.record import ResultRecord

logger = logging.getLogger("floodgate_torch")
#: Above a table of so few rows, the warnings already printed are still on the screen.
_SHORT_TABLE = 10


def analyze(
    ckpt: Annotated[Path, flag("The surrogate.", "--ckpt", metavar="CKPT")],
    data: Annotated[
        Path | None, flag("Default: the file it was trained from.", metavar="RUNS.h5")
    ] = None,
    out: Annotated[Path | None, flag("Default: results/NAME.", metavar="DIR")] = None,
    config: ConfigFile = None,
    method: Annotated[str | None, flag("anchored (default), classic, panin or plugin.")] = None,
    index: Annotated[str | None, flag("total (default), first or both.")] = None,
    group: Annotated[
        list[str] | None, flag("Inputs to treat together.", metavar="NAME=A,B")
    ] = None,
    targets: Annotated[str | None, flag("Only these inputs or groups.", metavar="A,B")] = None,
    outputs: Outputs = None,
    alpha: Annotated[float | None, flag("1 minus the confidence (default 0.05).")] = None,
    threshold: Annotated[float | None, flag("Screen the total indices against this.")] = None,
    margins: Annotated[
        str | None, flag("scaled (default), or cautious (default with --threshold).")
    ] = None,
    k: Annotated[int | None, flag("Redraws for each run and target.", "-k", metavar="K")] = None,
    anchor_points: Annotated[int | None, flag("Cap on surrogate-only points.", metavar="N")] = None,
    seed: Seed = None,
    device: Device = None,
    chunk_size: Annotated[int | None, flag("Runs read at once.", metavar="N")] = None,
    logs: Logs = None,
    drop_failed: DropFailed = False,
    resume: Resume = False,
) -> None:
    """Give intervals for the simulator's indices, from its runs and a surrogate."""
    from floodgate_torch.analysis import analyze as analysis
    from floodgate_torch.analysis.settings import AnalysisSettings
    from floodgate_torch.surrogates.loading import load_surrogate
    from floodgate_torch.training.config import Config, read_config

    surrogate, chosen = load_surrogate(ckpt), read_config(config) if config else Config()
    groups = {name: split_names(text) for name, text in split_pairs(group, "--group").items()}
    flags = given(
        method=method,
        index=index,
        groups=groups or None,
        targets=split_names(targets),
        outputs=split_names(outputs),
        alpha=alpha,
        threshold=threshold,
        margins=margins,
        k=k,
        anchor_points=anchor_points,
        seed=seed,
        chunk_size=chunk_size,
        drop_failed=drop_failed or None,
    )
    stored = surrogate.info.get("analysis", {}) | (chosen.analysis or {})
    settings = AnalysisSettings.checked(stored | flags, "analysis")
    data = data or _usual_data(chosen.data or surrogate.info.get("data"), ckpt)
    out = out or Path("results", ckpt.stem)
    logs = Path(logs or chosen.logs or Path("logs", ckpt.stem))
    for folder in (out, logs):
        require_writable(folder)
    result = analysis.analyze(
        surrogate,
        data,
        **settings.model_dump(),
        device=device,
        state_file=out / "analysis.resume",
        resume=resume,
        distributed=process_count() > 1,
        progress=True,
    )
    if process_rank() == 0:
        command = _spelled_out(ckpt, data, result.settings)
        _publish(replace(result, provenance={"command": command, **result.provenance}), out, logs)


def _usual_data(stored: str | None, ckpt: Path) -> Path:
    """The runs that the config or the checkpoint names, by the shorter of their paths."""
    if not stored or not Path(stored).exists():
        origin = f"{relative_path(stored)}, which is not there" if stored else "runs in memory"
        raise FloodgateError(f"{ckpt} was trained from {origin}. Pass --data with runs to analyse.")
    path = Path(stored)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _spelled_out(ckpt: Path, data: Path, settings: dict[str, Any]) -> list[str]:
    """The command that repeats a run, with every setting spelled out."""

    def joined(names: list[str]) -> str:
        return ",".join(f'"{name}"' if "," in name else name for name in names)

    words = ["floodgate", "analyze", "--ckpt", str(ckpt), "--data", str(data)]
    for key, value in settings.items():
        spelling = "-k" if key == "k" else f"--{key.replace('_', '-')}"
        if isinstance(value, dict):
            words += [
                w for name, each in value.items() for w in ("--group", f"{name}={joined(each)}")
            ]
        elif value is True:
            words.append(spelling)
        elif value is not None and value is not False:
            words += [spelling, joined(value) if isinstance(value, list) else str(value)]
    return words


def _print_table(result: "ResultRecord") -> None:
    from floodgate_torch.report.terminal import as_text

    if sys.stdout.isatty() and len(result.intervals) <= _SHORT_TABLE:
        result = replace(result, warnings=[])
    columns = shutil.get_terminal_size((100, 24)).columns
    print(as_text(result, min(100, columns), sys.stdout.encoding or "utf-8"), flush=True)


def _publish(result: "ResultRecord", out: Path, logs: Path) -> None:
    # First to the screen: if a write fails now, the answer is not lost.
    _print_table(result)
    from floodgate_torch.report.folder import write_folder
    from floodgate_torch.report.tensorboard import log_result

    write_folder(result, out)
    log_result(result, logs)
    logger.info("Report: %s   Dashboard: tensorboard --logdir %s", out / "report.html", logs)
