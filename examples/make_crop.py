"""Writes crop.csv: 200 runs of a made-up crop model, which is rough and has many inputs."""

from pathlib import Path

import numpy as np
import pandas as pd

import floodgate_torch as fg

RANGES = {
    "rain": (300, 700),
    "nitrogen": (40, 200),
    "sowing_day": (80, 130),
    "heat_days": (0, 20),
    "root_depth": (0.6, 1.4),
    "clay": (10, 40),
    "humus": (1, 5),
    "acidity": (5.5, 7.5),
    "seed_rate": (250, 400),
    "leaf_angle": (30, 70),
    "pest_arrival": (120, 180),
    "pest_growth": (0.05, 0.2),
    "drainage": (0.1, 0.5),
    "albedo": (0.15, 0.25),
}
INPUTS = fg.Inputs.from_dict(
    {name: {"dist": "uniform", "low": low, "high": high} for name, (low, high) in RANGES.items()}
)


def harvest(runs: pd.DataFrame) -> pd.Series:
    """Return tonnes per hectare. Outbreaks of pests come and go too finely for 200 runs to show."""
    water = 1 - np.exp(-runs.rain * runs.root_depth**0.3 / 350)
    food = 1 - np.exp(-(runs.nitrogen + 5 * runs.humus) / 65)
    season = 1 - ((runs.sowing_day - 103) / 60) ** 2
    heat = 1 - 0.012 * runs.heat_days
    outbreak = np.sin(runs.pest_arrival * runs.pest_growth * 5 + runs.seed_rate / 7)
    return 14 * water * food * season * heat * (1 - 0.12 * outbreak)


if __name__ == "__main__":
    table = pd.DataFrame(INPUTS.sample(200), columns=INPUTS.names)
    table["harvest"] = harvest(table)
    table["wall_time"] = np.random.default_rng(0).gamma(20, 30, len(table)).round()
    table.to_csv(Path(__file__).with_name("crop.csv"), index_label="run", float_format="%.5g")
