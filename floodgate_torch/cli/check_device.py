"""`floodgate check-device`."""

from typing import Annotated

from typer import Exit, Option

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.cli.flags import Device


def check_device(
    device: Device = None,
    runs: Annotated[
        int, Option(help="Those of the large analysis.", metavar="N", min=100)
    ] = 50_000,
) -> None:
    """Do the same work on the CPU and on a GPU, and show their agreement and the speed-up."""
    from floodgate_torch.studies.device_check import comparisons
    from floodgate_torch.surrogates.devices import choose_device

    if (target := choose_device(device)).type == "cpu":
        raise FloodgateError("There is no GPU to compare with the CPU. Name one with --device.")
    print(f"{'':<36}{'CPU':>9}{target!s:>9}{'speed-up':>10}{'intervals differ by':>21}")
    agreed = True
    for each in comparisons(target, runs):
        (cpu, other), agreed = each.seconds, agreed and each.agrees
        times, verdict = (
            f"{cpu:>7.2f} s{other:>7.2f} s{cpu / other:>9.2f}x",
            "agree" if each.agrees else "DISAGREE",
        )
        print(f"{each.work:<36}{times}{each.difference:>21.1e}  {verdict}", flush=True)
    if not agreed:
        raise Exit(1)
