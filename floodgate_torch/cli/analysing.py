"""`floodgate analyze`."""

import logging
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from floodgate_torch.analysis.analyze import analyze
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.cli.config import read_study, split_names, split_pairs
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_writable
from floodgate_torch.report.terminal import as_text
from floodgate_torch.surrogates.loading import load_surrogate

logger = logging.getLogger("floodgate_torch")


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    """The analysis settings that flags set."""
    groups = {
        name: split_names(text) for name, text in split_pairs(flags["group"], "--group").items()
    }
    lists = {key: split_names(flags[key]) for key in ("targets", "outputs")}
    values = flags | lists | {"groups": groups or None, "drop_failed": flags["drop_failed"] or None}
    return {key: values[key] for key in AnalysisSettings.model_fields if values[key] is not None}


def _command(ckpt: Path, data: Path, settings: dict[str, Any]) -> list[str]:
    """The command that repeats a run, with every setting spelled out."""

    def joined(names: list[str]) -> str:
        return ",".join(f'"{name}"' if "," in name else name for name in names)

    words = ["floodgate", "analyze", "--ckpt", str(ckpt), "--data", str(data)]
    for key, value in settings.items():
        flag = "-k" if key == "k" else f"--{key.replace('_', '-')}"
        if isinstance(value, dict):
            words += [
                w for name, each in value.items() for w in ("--group", f"{name}={joined(each)}")
            ]
        elif value is True:
            words.append(flag)
        elif value is not None and value is not False:
            words += [flag, joined(value) if isinstance(value, list) else str(value)]
    return words


def analyze_command(flags: dict[str, Any]) -> None:
    ckpt, surrogate = flags["ckpt"], load_surrogate(flags["ckpt"])
    study = read_study(flags["config"]) if flags["config"] else None
    stored = surrogate.info.get("analysis", {}) | (study.analysis or {} if study else {})
    settings = AnalysisSettings.checked(stored | _given(flags), "analysis")
    data = flags["data"] or (study and study.data) or surrogate.info.get("data")
    if not data or not (flags["data"] or Path(data).exists()):
        origin = f"{os.path.relpath(data)}, which is not there" if data else "runs in memory"
        raise FloodgateError(f"{ckpt} was trained from {origin}. Pass --data with runs to analyse.")
    if not flags["data"] and Path(data).is_relative_to(Path.cwd()):
        data = Path(data).relative_to(Path.cwd())
    out = flags["out"] or Path("results", ckpt.stem)
    logs = Path(flags["logs"] or (study and study.logs) or Path("logs", ckpt.stem))
    for folder in (out, logs):
        require_writable(folder)
    result = analyze(
        surrogate,
        Path(data),
        **settings.model_dump(),
        device=flags["device"],
        state_file=out / "analysis.resume",
        resume=flags["resume"],
        distributed=int(os.environ.get("WORLD_SIZE", "1")) > 1,
        progress=True,
    )
    if os.environ.get("RANK", "0") != "0":
        return
    command = _command(ckpt, Path(data), result.settings)
    result = replace(result, provenance={"command": command, **result.provenance})
    # First to the screen: if a write fails now, the answer is not lost.
    shown = replace(result, warnings=[]) if sys.stdout.isatty() and _fits(result) else result
    columns = shutil.get_terminal_size((100, 24)).columns
    print(as_text(shown, min(100, columns), sys.stdout.encoding or "utf-8"), flush=True)
    from floodgate_torch.report.folder import write_numbers, write_pictures
    from floodgate_torch.report.tensorboard import log_result

    write_numbers(result, out)
    write_pictures(result, out)
    log_result(result, logs)
    logger.info("Report: %s   Dashboard: tensorboard --logdir %s", out / "report.html", logs)


def _fits(result: Any) -> bool:
    """Whether the warnings printed before the table are still on the screen after it."""
    return len(result.intervals) <= 10
