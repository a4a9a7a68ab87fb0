"""`make gpu`: the device tests, and a GPU's agreement with the CPU, its speed-up and its memory.

The table is written again after each row, so a run that is cut short keeps what it has.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import torch

from benchmarks.harness import HERE
from benchmarks.pages import RESULTS
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import usable_cores
from floodgate_torch.studies.device_check import comparisons
from floodgate_torch.surrogates.devices import choose_gpu

COLUMNS = [
    "work",
    "cpu_seconds",
    "gpu_seconds",
    "speed_up",
    "cpu_megabytes",
    "gpu_megabytes",
    "difference",
    "verdict",
]


def device_tests(device: torch.device, pytest_options: list[str]) -> dict[str, Any]:
    """Run the tests that take a device in a new process, and give their row of the table."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "tests.xml")
        options = ["-q", "-m", "device", f"--device={device}", f"--junitxml={report}"]
        command = [sys.executable, "-m", "pytest", *options, *pytest_options]
        start = time.perf_counter()
        status = subprocess.run(command, cwd=HERE.parent).returncode
        seconds = time.perf_counter() - start
        counts = ElementTree.parse(report).getroot()[0].attrib if report.exists() else {}
    ran = int(counts.get("tests", 0)) - int(counts.get("skipped", 0))
    failed = int(counts.get("failures", 0)) + int(counts.get("errors", 0))
    passed = status == 0 and ran > 0
    verdict = "pass" if passed else f"{failed} FAIL, and pytest's status is {status}"
    return {"work": f"{ran} device tests", "gpu_seconds": seconds, "verdict": verdict}


def table_rows(
    device: torch.device, runs: int, pytest_options: list[str]
) -> Iterator[dict[str, Any]]:
    yield device_tests(device, pytest_options)
    for row in comparisons(device, runs):
        seconds = (row.cpu.seconds, row.device.seconds)
        memory = (row.cpu.megabytes, row.device.megabytes)
        cells = (row.work, *seconds, row.speed_up, *memory, row.difference, row.verdict)
        yield dict(zip(COLUMNS, cells, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to pytest.")
    parser.add_argument("--device", help="By default the first CUDA GPU.")
    parser.add_argument("--runs", type=int, default=10_000_000, help="Of the large analysis.")
    parser.add_argument("--out", type=Path, default=RESULTS / "gpu.csv", help="The table.")
    options, pytest_options = parser.parse_known_args()
    try:
        device = choose_gpu(options.device)
    except FloodgateError as error:
        raise SystemExit(str(error)) from None
    logging.disable(logging.WARNING)
    hardware = {
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "cpu_threads": min(torch.get_num_threads(), usable_cores()),
        "torch": torch.__version__,
    }
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for row in table_rows(device, options.runs, pytest_options):
        print(f"{row['work']}: {row['verdict']}", flush=True)
        rows.append(row)
        table = pd.DataFrame(rows, columns=COLUMNS)
        table.assign(**hardware).to_csv(options.out, index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    print(f"Wrote {options.out}, for {hardware['gpu']}.")
    sys.exit(not table["verdict"].isin(["pass", "agree"]).all())


if __name__ == "__main__":
    main()
