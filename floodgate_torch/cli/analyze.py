"""`floodgate analyze`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.cli.flags import (
    Alpha,
    AnchorPoints,
    ChunkSize,
    ConfigFile,
    Device,
    DropFailed,
    Groups,
    Index,
    Logs,
    Margins,
    Method,
    Outputs,
    RedrawCount,
    Resume,
    Seed,
    Targets,
    Threshold,
    flag,
    given,
    split_groups,
    split_names,
)
from floodgate_torch.cli.printing import print_places, print_result
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_writable
from floodgate_torch.platforms import process_count, process_rank, relative_path


def analyze(
    ckpt: Annotated[Path, flag("The surrogate.", "--ckpt", metavar="CKPT")],
    data: Annotated[
        Path | None, flag("Default: the file it was trained from.", metavar="RUNS.h5")
    ] = None,
    out: Annotated[Path | None, flag("Default: results/NAME.", metavar="DIR")] = None,
    config: ConfigFile = None,
    method: Method = None,
    index: Index = None,
    group: Groups = None,
    targets: Targets = None,
    outputs: Outputs = None,
    alpha: Alpha = None,
    threshold: Threshold = None,
    margins: Margins = None,
    k: RedrawCount = None,
    anchor_points: AnchorPoints = None,
    seed: Seed = None,
    device: Device = None,
    chunk_size: ChunkSize = None,
    logs: Logs = None,
    drop_failed: DropFailed = False,
    resume: Resume = False,
) -> None:
    """Give intervals for the simulator's indices, from its runs and a surrogate."""
    from floodgate_torch.analysis import analyze as analysis
    from floodgate_torch.analysis.publishing import publish, watched, with_command
    from floodgate_torch.analysis.settings import AnalysisSettings
    from floodgate_torch.surrogates.loading import load_surrogate
    from floodgate_torch.training.config import Config, read_config

    surrogate, chosen = load_surrogate(ckpt), read_config(config) if config else Config()
    flags = given(
        method=method,
        index=index,
        groups=split_groups(group),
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
    with watched(logs) as watch:
        result = analysis.analyze(
            surrogate,
            data,
            **settings.model_dump(),
            device=device,
            state_file=out / "analysis.resume",
            resume=resume,
            distributed=process_count() > 1,
            progress=True,
            watch=watch,
        )
    if process_rank() == 0:
        # First to the screen: if a write fails now, the answer is not lost.
        print_result(result)
        publish(with_command(result, ckpt, data), out, logs)
        print_places(out, logs)


def _usual_data(stored: str | None, ckpt: Path) -> Path:
    """The runs that the config or the checkpoint names, by the shorter of their paths."""
    if not stored or not Path(stored).exists():
        origin = f"{relative_path(stored)}, which is not there" if stored else "runs in memory"
        raise FloodgateError(f"{ckpt} was trained from {origin}. Pass --data with runs to analyse.")
    path = Path(stored)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
