"""The commands that write no file: `info`, `explain` and `check-device`."""

import codecs
import textwrap
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import printable
from floodgate_torch.cli.flags import Device
from floodgate_torch.diagnostics.catalog import CODES, SUBJECTS
from floodgate_torch.diagnostics.diagnostic import NOTE, REFUSAL, STOP, WARNING
from floodgate_torch.files.reading import existing

if TYPE_CHECKING:
    from floodgate_torch.surrogates.surrogate import Surrogate

_LINE_WIDTH = 100
_KINDS = {
    NOTE: "This is a note. It says what was recognised or left out, and the work goes on.",
    WARNING: "This is a warning. The work goes on, but read the result with it in mind.",
    STOP: "This is a stop. To go on anyway, pass `--accept {code}`, and every file of results then "
    "says so.",
    REFUSAL: "This is a refusal. The work cannot go on until its cause is mended.",
}


def info(
    path: Annotated[Path, Argument(help="Name a runs file, a checkpoint, a result or its folder.")],
) -> None:
    """Describe a runs file, a checkpoint or a result."""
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
        "Share of each output's variance that it misses": ", ".join(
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


def explain(
    code: Annotated[
        str | None,
        Argument(
            help="Give the word in square brackets that starts a message.", show_default=False
        ),
    ] = None,
) -> None:
    """Say what a message means, and what to do about it.

    Notes, warnings and many errors start with a code in square brackets, such as [draft]. With no
    code, this lists them all.
    """
    if code is None:
        print("\n".join(_list_of_codes()))
        return
    code = code.strip("[]")
    if code not in CODES:
        nearest = get_close_matches(code, CODES, n=1)
        hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
        raise FloodgateError(f'Unknown code "{code}".{hint} For a list, run: floodgate explain')
    entry = CODES[code]
    kind = _KINDS[entry.kind].format(code=code)
    for words in (entry.explanation, "", kind):
        print(textwrap.fill(words, _LINE_WIDTH, break_on_hyphens=False))


def _list_of_codes() -> Iterator[str]:
    """Give each code one line, under the heading of its subject."""
    width = max(map(len, CODES))
    for subject, entries in SUBJECTS.items():
        yield f"{subject}:"
        yield from (f"  {entry.code:<{width}}  {entry.summary}" for entry in entries)
        yield ""
    yield "To read more about one of them, run: floodgate explain CODE"


def check_device(
    device: Device = None,
    runs: Annotated[
        int, Option(help="Use this many runs in the large analysis.", metavar="N", min=100)
    ] = 50_000,
) -> None:
    """Check that a GPU gives the same answers as the CPU.

    The same fits and analyses are done on both. A table shows how far the ends of their intervals
    differ, with the time and the peak memory of each.
    """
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
