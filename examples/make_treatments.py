"""Writes treatments.csv: a cohort model's net benefits, in euros a patient, under three options."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import floodgate_torch as fg

INPUTS = fg.Inputs.from_file(Path(__file__).with_name("treatments.yaml"))
OPTIONS = ("usual", "mild", "strong")
_YEARS, _DISCOUNT, _WORTH_OF_A_YEAR = 30, 1.035, 20_000


def net_benefits(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Patients are well, sick or dead. A drug slows the first step, at a price."""
    progression, mild, strong, side_effects, utility, cost = x.T[..., None]
    one = np.ones_like(mild)
    falls_sick = 1 - (1 - progression) ** np.hstack([one, mild, strong])
    while_well = _WORTH_OF_A_YEAR * (0.9 - side_effects * [0, 0.3, 1]) - [0, 1900, 3300]
    well, sick, total = np.ones_like(falls_sick), 0.0, 0.0
    for year in range(_YEARS):
        total += (well * while_well + sick * (_WORTH_OF_A_YEAR * utility - cost)) / _DISCOUNT**year
        well, sick = 0.98 * well * (1 - falls_sick), 0.85 * sick + 0.98 * well * falls_sick
    return np.asarray(total)


if __name__ == "__main__":
    x, path = INPUTS.sample(200), Path(__file__).with_name("treatments.csv")
    header = ",".join([*INPUTS.names, *OPTIONS])
    np.savetxt(path, np.hstack([x, net_benefits(x)]), "%.7g", ",", header=header, comments="")
