"""`floodgate train`."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from floodgate_torch.basics.platforms import process_rank, shell_line
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import (
    ConfigFile,
    Device,
    ExtraFiles,
    Logs,
    Overwrite,
    Resume,
    flag,
    with_flags,
)
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.config import Config, read_config

DEMO = "hymod"


@with_flags(flags=AnalysisSettings.declared(only=["seed", "outputs", "drop_failed"]))
def train(
    *,
    config: ConfigFile = None,
    data: Annotated[Path | None, flag("The runs.", metavar="RUNS.h5")] = None,
    out: Annotated[Path | None, flag("Default: models/NAME.ckpt.", metavar="CKPT")] = None,
    extra_runs: ExtraFiles = None,
    flags: Options,
    device: Device = None,
    logs: Logs = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a surrogate to the runs. With no arguments, run the Hymod demo."""
    from floodgate_torch.importing.import_files import require_other_than
    from floodgate_torch.runs.file import sole_writer
    from floodgate_torch.runs.store import design_of
    from floodgate_torch.surrogates.devices import choose_device
    from floodgate_torch.training.from_config import checkpoint_path, runs_to_fit

    chosen = read_config(config or DEMO) if config or not data else Config()
    sections, target = chosen.sections(config or DEMO), choose_device(device)
    runs = runs_to_fit(chosen, data)
    out = checkpoint_path(chosen, runs, out)
    simulated_from = [chosen.simulate.inputs, *chosen.simulate.template] if chosen.simulate else []
    require_other_than(out, [config, *simulated_from])
    # Lightning takes seconds to import, which a mistake in the above should not cost.
    from floodgate_torch.training.fit import train as train_surrogate

    with sole_writer(out) if process_rank() == 0 else nullcontext():
        surrogate = train_surrogate(
            runs,
            flags.get("seed", chosen.seed),
            model=sections["model"],
            training=sections["training"]
            | {key: flags[key] for key in ["outputs"] if flags.get(key)},
            split=sections["split"],
            analysis=sections["analysis"],
            extra_runs=extra_runs or chosen.extra_runs,
            out=out,
            resume=resume,
            overwrite=overwrite,
            log_dir=logs or chosen.logs or Path("logs", out.stem),
            drop_failed=AnalysisSettings.chosen("train", flags, sections["analysis"]).drop_failed,
            device=target,
        )
    if process_rank() == 0:
        _print_summary(surrogate.info, out)
        script = "python analyze.py" if sys.argv[0].endswith("train.py") else "floodgate analyze"
        fresh = " --data FRESH_RUNS.h5" if design_of(runs).kind == "training_only" else ""
        print(f"Next: {script} --ckpt {shell_line([out])}{fresh}")


def _print_summary(info: dict[str, Any], out: Path) -> None:
    from floodgate_torch.report.phrases import percent

    if folds := info["split"].get("folds"):
        use = f"cross-fitted on {info['train_runs']:,} runs, in {folds} folds."
    else:
        use = (
            f"trained on {info['train_runs']:,} runs, validated on "
            f"{info['validation_runs']:,}; {info['held_out_runs']:,} are held out."
        )
    print(f"{out}: {use}")
    errors = sorted(info["validation_error"].items(), key=lambda item: -(item[1] or 0))
    shown = [f"{name} {'undefined' if e is None else percent(e)}" for name, e in errors[:5]]
    order = ", worst first" if len(errors) > 1 else ""
    print(f"Variance that it misses on runs left out{order}: {', '.join(shown)}")
