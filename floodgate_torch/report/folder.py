"""The folder of files that an analysis leaves."""

from pathlib import Path

from floodgate_torch.files import write_bytes
from floodgate_torch.report.figures import drawing
from floodgate_torch.report.lettering import render
from floodgate_torch.report.page import report_page
from floodgate_torch.results.json_file import write_record
from floodgate_torch.results.record import COLUMNS, ResultRecord
from floodgate_torch.spreadsheet import write_csv


def write_numbers(result: ResultRecord, folder: Path) -> None:
    write_record(result, folder / "result.json")
    write_csv(folder / "result.csv", COLUMNS, ([*vars(i).values()] for i in result.intervals))


def write_pictures(result: ResultRecord, folder: Path) -> None:
    """The report, and the first output's figures. The report has those of the others."""
    figures = {
        "intervals": drawing(result, "intervals", top=100),
        "convergence": drawing(result, "convergence") if len(result.convergence) > 1 else None,
        "outputs": drawing(result, "outputs") if len(result.outputs) > 1 else None,
    }
    for name, draw in figures.items():
        for kind in ("png", "pdf", "svg"):
            if draw:
                write_bytes(folder / f"{name}.{kind}", render(draw, kind))
            else:
                # One left by an earlier analysis would pass for part of this one.
                (folder / f"{name}.{kind}").unlink(missing_ok=True)
    write_bytes(folder / "report.html", report_page(result).encode())
