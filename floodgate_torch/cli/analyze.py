"""`floodgate analyze`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import process_count, process_rank, relative_path
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import ConfigFile, Device, Logs, Resume, flag, with_flags
from floodgate_torch.cli.printing import print_places, print_result
from floodgate_torch.files.writing import require_writable
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.config import Config, read_config


@with_flags(flags=AnalysisSettings.declared())
def analyze(
    *,
    ckpt: Annotated[Path, flag("The surrogate.", "--ckpt", metavar="CKPT")],
    data: Annotated[
        Path | None, flag("Default: those it was fitted to.", metavar="RUNS.h5")
    ] = None,
    out: Annotated[Path | None, flag("Default: results/NAME.", metavar="DIR")] = None,
    config: ConfigFile = None,
    flags: Options,
    device: Device = None,
    logs: Logs = None,
    resume: Resume = False,
) -> None:
    """Give intervals for the simulator's indices, from its runs and a surrogate."""
    from floodgate_torch.analysis.analyze import analyze as analyze_runs
    from floodgate_torch.analysis.publishing import draw_result, watched, with_command
    from floodgate_torch.report.folder import answering_in, require_free, write_numbers
    from floodgate_torch.surrogates.surrogate import load_surrogate

    surrogate, chosen = load_surrogate(ckpt), read_config(config) if config else Config()
    stored = surrogate.info.get("analysis")
    settings = AnalysisSettings.chosen("analysis", flags, chosen.analysis, stored).for_report()
    data = data or _usual_data(chosen.data or surrogate.info.get("data"), ckpt)
    out = out or Path("results", ckpt.stem)
    logs = Path(logs or chosen.logs or Path("logs", ckpt.stem))
    for folder in (out, logs):
        require_writable(folder)
    with answering_in(out) if process_rank() == 0 else nullcontext():
        require_free(out, len(surrogate.outputs))
        with watched(logs) as watch:
            result = analyze_runs(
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
            print_result(result := with_command(result, ckpt, data))
            write_numbers(result, out)
            draw_result(result, out, logs)
            print_places(out, logs)


def _usual_data(stored: str | None, ckpt: Path) -> Path:
    """The runs that the config or the checkpoint names, by the shorter of their paths."""
    if not stored or not Path(stored).exists():
        origin = f"{relative_path(stored)}, which is not there" if stored else "runs in memory"
        raise FloodgateError(f"{ckpt} was trained from {origin}. Pass --data with runs to analyse.")
    path = Path(stored)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
