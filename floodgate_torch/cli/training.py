"""`floodgate train`."""

import os
import shlex
import sys
from pathlib import Path

from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.cli.config import Study, read_study, split_names
from floodgate_torch.cli.making import make_runs
from floodgate_torch.errors import FloodgateError
from floodgate_torch.importing.runs import Runs
from floodgate_torch.surrogates.devices import choose_device
from floodgate_torch.surrogates.networks import ModelSettings
from floodgate_torch.training.settings import SplitSettings, TrainingSettings

DEMO = "hymod"
_SECTIONS = {
    "model": ModelSettings,
    "training": TrainingSettings,
    "split": SplitSettings,
    "analysis": AnalysisSettings,
}


def _runs(study: Study, data: Path | None) -> Runs:
    """The runs that were named, or the study's own, simulated as far as they are missing."""
    if data is not None:
        return Runs.open(data)
    if study.data is None:
        raise FloodgateError("The config has no data: entry. Add one, or pass --data.")
    if study.simulate is None:
        return Runs.open(study.data)
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        if not Path(study.data).exists():
            raise FloodgateError(f"{study.data} is missing. Simulate it before starting torchrun.")
        return Runs.open(study.data)
    try:
        return make_runs(study.simulate, Path(study.data))
    except FloodgateError as error:
        # Here --out and --overwrite concern the checkpoint, and never replace runs.
        reason, found, _ = str(error).partition(" Choose another ")
        if found and "--overwrite" in str(error):
            raise FloodgateError(
                f"{reason} To train on that file as it is, pass it as --data. "
                "Otherwise move it, or change data: in the config."
            ) from None
        raise


def train_command(
    config: str | None,
    data: Path | None,
    out: Path | None,
    seed: int | None,
    outputs: str | None,
    device: str | None,
    logs: Path | None,
    drop_failed: bool,
    resume: bool,
    overwrite: bool,
) -> None:
    study = read_study(config or DEMO) if config or not data else Study()
    sections = {name: dict(getattr(study, name) or {}) for name in _SECTIONS}
    if outputs:
        sections["training"]["outputs"] = split_names(outputs)
    # Everything is checked before the simulator runs.
    for name, settings in _SECTIONS.items():
        settings.checked(sections[name], f"{config or DEMO}, section {name}")  # type: ignore[attr-defined]
    target = choose_device(device)
    runs = _runs(study, data)
    out = out or Path(study.out or f"models/{Path(runs.path or DEMO).stem}.ckpt")
    if runs.path and out.exists() and out.samefile(runs.path):
        raise FloodgateError(f"{out} holds the runs. Choose another --out for the checkpoint.")
    from floodgate_torch.training.fit import train

    surrogate = train(
        runs,
        study.seed if seed is None else seed,
        **sections,  # type: ignore[arg-type]
        out=out,
        resume=resume,
        overwrite=overwrite,
        log_dir=logs or study.logs or Path("logs", out.stem),
        drop_failed=drop_failed or bool(sections["analysis"].get("drop_failed")),
        device=target,
    )
    if os.environ.get("RANK", "0") != "0":
        return
    info = surrogate.info
    print(
        f"{out}: trained on {info['train_runs']:,} runs, validated on "
        f"{info['validation_runs']:,}; {info['held_out_runs']:,} are held out."
    )
    errors = sorted(info["validation_error"].items(), key=lambda item: -(item[1] or 0))
    shown = [f"{name} {'undefined' if e is None else format(e, '.2g')}" for name, e in errors[:5]]
    print(f"Validation error eps2{', worst first' * (len(errors) > 1)}: {', '.join(shown)}")
    script = "python analyze.py" if sys.argv[0].endswith("train.py") else "floodgate analyze"
    print(f"Next: {script} --ckpt {shlex.quote(str(out))}")
