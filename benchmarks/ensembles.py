"""Ensembles of real simulators that others published, read as `floodgate study` reads them."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

import floodgate_torch as fg
from benchmarks.harness import reference_folder
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.options.runs import ImportSettings


class Ensemble(NamedTuple):
    """An ensemble's folder and files, the outputs to study, and the columns to leave out."""

    folder: str
    files: list[str]
    outputs: list[str]
    ignore: list[str]

    @property
    def paths(self) -> list[Path]:
        return [reference_folder() / "ensembles" / self.folder / file for file in self.files]


_STOMATA_INPUTS = "stomata_realization_inputs.txt"
_WING_GRADIENTS = [f"d{force}{j:02}" for force in ("lift", "drag") for j in range(1, 51)]
ENSEMBLES = {
    "cam6": Ensemble(
        "cam6",
        ["cam6_ppe_input.csv", "cam6_ppe_output.csv"],
        ["netrad_toa", "prec", "sw_cre", "tcc"],
        [],
    ),
    "transpiration": Ensemble(
        "stomata", [_STOMATA_INPUTS, "Tonzi_Stomata_SC.mo_avg_tran_veg.txt"], ["June"], []
    ),
    "resistance": Ensemble(
        "stomata", [_STOMATA_INPUTS, "Tonzi_Stomata_SC.mo_avg_rssun.txt"], ["June"], []
    ),
    "wing": Ensemble("wing", ["ONERA-M6.txt"], ["Lift", "Drag"], _WING_GRADIENTS),
    "scramjet": Ensemble("scramjet", ["HyShotII30.txt"], ["pressure"], []),
}


def drafted_runs(paths: list[Path], **options: object) -> fg.Runs:
    """Read files with the options of `floodgate import`, and draft the inputs' distributions."""
    settings = ImportSettings.checked(options, "import")
    with ExitStack() as stack:
        staged = stage_runs(paths, None, settings, stack, drafting=True)
        return fg.Runs.from_arrays(*staged.read(), staged.inputs, outputs=staged.outputs)


@cache
def ensemble_runs(name: str) -> fg.Runs:
    """Read one of the `ENSEMBLES`, with drafted distributions."""
    ensemble = ENSEMBLES[name]
    return drafted_runs(ensemble.paths, outputs=ensemble.outputs, ignore=ensemble.ignore)
