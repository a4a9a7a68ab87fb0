"""`floodgate simulate` and `floodgate sample`."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from floodgate_torch import limits
from floodgate_torch.cli.config import SimulateSettings, split_names, split_pairs
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_new
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, as_inputs, design_rows, law_difference, with_labels
from floodgate_torch.progress import progress_bar
from floodgate_torch.report.spreadsheet import write_csv
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.seeds import Array
from floodgate_torch.simulators.campaign import Campaign, simulate
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.simulators.functions import user_function
from floodgate_torch.simulators.simulator import Simulator


def _built_in(model: Simulator, x: Array) -> tuple[Array, str]:
    return model(x), ""


def _campaign(settings: SimulateSettings, out: Path, overwrite: bool) -> Campaign:
    size, earlier = settings.block_size, None
    if out.is_file() and not overwrite:
        try:
            earlier = Runs.open(out)
        except FloodgateError:
            require_new(out, overwrite)
    if earlier is not None and earlier.provenance.get("design") == settings.design:
        size = size or earlier.provenance.get("design_block_size")
    design = Design.for_runs(settings.runs, settings.design, size, settings.seed)
    law = None if settings.inputs is None else as_inputs(settings.inputs)
    if ":" in settings.name:
        if law is None or settings.options:
            raise FloodgateError("A function of your own needs --inputs, and takes no --option.")
        names = settings.outputs
        if earlier is not None and earlier.provenance.get("simulator") == settings.name:
            names = names or list(earlier.outputs)
        rows = partial(design_rows, law, design)
        function = user_function(settings.name, law, settings.vectorised, names, rows)
        return Campaign(settings.name, law, function.outputs, design, function)
    model = simulator(settings.name, **settings.options)
    if settings.outputs:
        raise FloodgateError("--outputs names the outputs of a function of your own.")
    if law is not None and law.names != model.inputs.names:
        reason = law_difference(law, model.inputs) or "the order differs"
        raise FloodgateError(f"The law does not fit {settings.name}: {reason}.")
    run = partial(_built_in, model)
    return Campaign(model.description, law or model.inputs, model.outputs, design, run, 1024)


def make_runs(settings: SimulateSettings, out: Path, overwrite: bool = False) -> Runs:
    slow = settings.name == "cbmz" and settings.runs > 2048
    workers = settings.workers or (min(32, os.cpu_count() or 1) if slow else 1)
    campaign = _campaign(settings, out, overwrite)
    return simulate(
        campaign, settings.runs, out, workers=workers, overwrite=overwrite, progress=True
    )


def _value(text: str) -> Any:
    """A list, a truth value, a number or text."""
    if "," in text:
        return [_value(part) for part in split_names(text) or ()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def simulate_command(
    out: Path, overwrite: bool, forcing: Path | None, option: list[str] | None, **flags: Any
) -> None:
    options = {key: _value(text) for key, text in split_pairs(option, "--option").items()}
    flags |= {
        "options": options | ({"forcing": str(forcing)} if forcing else {}),
        "outputs": split_names(flags["outputs"]),
        "inputs": flags["inputs"] and str(flags["inputs"]),
    }
    given = {key: value for key, value in flags.items() if value is not None}
    runs = make_runs(SimulateSettings.checked(given, "simulate"), out, overwrite)
    blocks = f" in blocks of {runs.block_size}" * (runs.block_size > 1)
    print(f"{out}: {len(runs):,} runs{blocks} of {runs.provenance['simulator']}")


def sample_command(
    inputs: Path,
    runs: int,
    out: Path,
    design: str,
    block_size: int | None,
    seed: int | None,
    overwrite: bool,
) -> None:
    law, plan = Inputs.from_file(inputs), Design.for_runs(runs, design, block_size, seed or 0)
    limits.require_at_most(runs, limits.RUNS, "runs", out)
    require_new(out, overwrite)
    whole = [j for j, each in enumerate(law.marginals) if each.spec["dist"] == "integer"]

    def rows() -> Iterator[list[Any]]:
        size = chunk_rows(8 * len(law))
        with progress_bar("Sampling", runs, "runs", runs > 200_000) as bar:
            for start in range(0, runs, size):
                x = design_rows(law, plan, start, min(runs, start + size))
                cells = with_labels(law, x).astype(object)
                cells[:, whole] = x[:, whole].astype(int)
                yield from cells.tolist()
                bar.update(len(x))

    write_csv(out, law.names, rows())
    flag = f" --block-size {plan.block_size}" * (1 < plan.block_size < runs)
    print(
        f"{out}: {runs:,} runs. Run them, keep their order, add the outputs as columns, and then:"
    )
    print(f"  floodgate import {out} --inputs {inputs}{flag} --out data/{out.stem}.h5")
