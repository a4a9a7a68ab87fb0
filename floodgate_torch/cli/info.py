"""`floodgate info`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from floodgate_torch.cli.printing import printable
from floodgate_torch.files.reading import existing

if TYPE_CHECKING:
    from floodgate_torch.surrogates.surrogate import Surrogate


def info(path: Annotated[Path, Argument(help="A runs file, a checkpoint or a result.")]) -> None:
    """Describe a file."""
    print(printable(_description(path)))


def _description(path: Path) -> str:
    """A runs file, a checkpoint or a result, in words."""
    if not path.is_dir():
        with existing(path, "file").open("rb") as stream:
            head = stream.read(8)
    if path.is_dir() or head.lstrip(b"\xef\xbb\xbf \n").startswith(b"{"):
        from floodgate_torch.analysis.result import Result

        return repr(Result.load(path))
    if head.startswith(b"PK") or path.suffix == ".ckpt":
        return _checkpoint(path)
    from floodgate_torch.importing.runs import Runs

    return repr(Runs.open(path))


def _checkpoint(path: Path) -> str:
    from floodgate_torch.surrogates.surrogate import load_surrogate

    surrogate = load_surrogate(path)
    info, model = surrogate.info, surrogate.blueprint.model
    errors = info.get("validation_error", {})
    lines = {
        "Surrogate": f"{model.architecture}, {_contents(surrogate)}",
        "Simulator": info.get("simulator"),
        "Trained from": info.get("data"),
        "Runs": _use_of_runs(info),
        "Outputs, with the share of the variance that it misses": ", ".join(
            name + ("" if errors.get(name) is None else f" {errors[name]:.2g}")
            for name in surrogate.outputs
        ),
    }
    return "\n".join([*(f"{k}: {v}" for k, v in lines.items() if v), repr(surrogate.inputs)])


def _contents(surrogate: "Surrogate") -> str:
    from floodgate_torch.surrogates.surrogate import member_weights

    weights = member_weights(surrogate)
    if "estimator" in surrogate.info:
        return f"{surrogate.info['estimator']}, which a checkpoint cannot hold"
    if list(weights) == ["network"]:
        return f"{sum(parameter.numel() for parameter in surrogate.parameters()):,} weights"
    return ", ".join(f"{share:.0%} {member}" for member, share in weights.items())


def _use_of_runs(info: dict[str, Any]) -> str:
    if folds := info.get("split", {}).get("folds"):
        return f"{info.get('train_runs', 0):,}, in {folds} folds"
    return ", ".join(
        f"{info.get(f'{role}_runs', 0):,} {role.replace('_', ' ')}"
        for role in ("train", "validation", "held_out")
    )
