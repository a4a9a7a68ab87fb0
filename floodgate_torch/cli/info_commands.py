"""The commands that write no file: `info`, `explain` and `check-device`."""

import codecs
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from floodgate_torch.basics.errors import unknown_name_error
from floodgate_torch.basics.platforms import printable
from floodgate_torch.cli.flags import Device
from floodgate_torch.diagnostics.catalog import CODES
from floodgate_torch.files.reading import existing

if TYPE_CHECKING:
    from floodgate_torch.surrogates.surrogate import Surrogate


def info(path: Annotated[Path, Argument(help="A runs file, a checkpoint or a result.")]) -> None:
    """Describe a file."""
    print(printable(_describe_file(path)))


def _describe_file(path: Path) -> str:
    """Tell the kind of file by its first bytes: a result is JSON, and a checkpoint is ZIP."""
    head = b""
    if not path.is_dir():
        with existing(path, "file").open("rb") as stream:
            head = stream.read(8)
    if path.is_dir() or head.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
        from floodgate_torch.analysis.result import Result

        return repr(Result.load(path))
    if head.startswith(b"PK") or path.suffix == ".ckpt":
        from floodgate_torch.surrogates.surrogate import open_checkpoint

        return _describe_surrogate(open_checkpoint(path))
    from floodgate_torch.importing.runs import Runs

    return repr(Runs.open(path))


def _describe_surrogate(surrogate: "Surrogate") -> str:
    errors = surrogate.info.get("validation_error", {})
    facts = {
        "Surrogate": f"{surrogate.blueprint.model.architecture}, {_describe_members(surrogate)}",
        "Simulator": surrogate.info.get("simulator"),
        "Trained from": surrogate.info.get("data"),
        "Runs": _describe_split(surrogate.info),
        "Outputs, with the share of the variance that it misses": ", ".join(
            name if errors.get(name) is None else f"{name} {errors[name]:.2g}"
            for name in surrogate.outputs
        ),
    }
    lines = [f"{label}: {fact}" for label, fact in facts.items() if fact]
    return "\n".join([*lines, repr(surrogate.inputs)])


def _describe_members(surrogate: "Surrogate") -> str:
    from floodgate_torch.surrogates.surrogate import member_weights

    if "estimator" in surrogate.info:
        return f"{surrogate.info['estimator']}, which a checkpoint cannot hold"
    if "module" in surrogate.info:
        return f"your own, from {surrogate.info['module']}; it loads with --model"
    weights = member_weights(surrogate)
    if list(weights) == ["network"]:
        return f"{sum(parameter.numel() for parameter in surrogate.parameters()):,} weights"
    return ", ".join(f"{share:.0%} {member}" for member, share in weights.items())


def _describe_split(fit_info: dict[str, Any]) -> str:
    if folds := fit_info.get("split", {}).get("folds"):
        return f"{fit_info.get('train_runs', 0):,}, in {folds} folds"
    return ", ".join(
        f"{fit_info.get(f'{role}_runs', 0):,} {role.replace('_', ' ')}"
        for role in ("train", "validation", "held_out")
    )


def explain(code: Annotated[str, Argument(help="As a message has it in square brackets.")]) -> None:
    """Say what a warning, a note or a refusal means, and what to do."""
    code = code.strip("[]")
    if code not in CODES:
        raise unknown_name_error("code", code, CODES)
    print(textwrap.fill(CODES[code].explanation, 100, break_on_hyphens=False))


def check_device(
    device: Device = None,
    runs: Annotated[
        int, Option(help="The runs of the large analysis.", metavar="N", min=100)
    ] = 50_000,
) -> None:
    """Do the same work on the CPU and on a GPU, and show the agreement, times and peak memory."""
    from floodgate_torch.studies.device_check import comparisons
    from floodgate_torch.surrogates.devices import choose_gpu

    gpu = choose_gpu(device)
    print(f"{'':<36}{'CPU':>20}{gpu!s:>20}{'speed-up':>10}{'ends differ by':>16}")
    all_agree = True
    for row in comparisons(gpu, runs):
        all_agree &= row.agrees
        costs = "".join(
            f"{cost.seconds:>8.2f} s{cost.megabytes:>7,.0f} MB" for cost in (row.cpu, row.device)
        )
        figures = f"{costs}{row.speed_up:>9.2f}x{row.difference:>16.1e}"
        print(f"{row.work:<36}{figures}  {row.verdict}", flush=True)
    if not all_agree:
        raise Exit(1)
