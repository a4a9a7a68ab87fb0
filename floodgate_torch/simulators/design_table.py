"""A design as a table, for a simulator that runs elsewhere."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import derive_seed, fingerprints
from floodgate_torch.files.writing import require_new, require_no_runs, write_csv
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, decode_labels, design_rows
from floodgate_torch.runs.store import RunStore, chunk_rows, chunks

#: With fewer runs the table is written before a progress bar could be read.
_LONG_TABLE = 200_000


def seed_for_more_runs(runs: RunStore, seed: int) -> int:
    """Derive a seed from the runs' own points, so that it cannot be one that drew any of them."""
    points = sum(int(fingerprints(x).sum()) for _, x, _ in chunks(runs))
    return derive_seed(seed, "more runs", points % 2**64)


def write_design(law: Inputs, design: Design, runs: int, out: Path, overwrite: bool) -> None:
    limits.require_at_most(runs, limits.RUNS, "runs", out)
    require_no_runs(out)
    require_new(out, overwrite)
    write_csv(out, law.names, _rows(law, design, runs))


def _rows(law: Inputs, design: Design, runs: int) -> Iterator[list[Any]]:
    """Categories as their labels, and whole numbers with no decimal point."""
    whole = [j for j, each in enumerate(law.marginals) if each.spec["dist"] == "integer"]
    size = chunk_rows(8 * len(law))
    with progress_bar("Sampling", runs, "runs", runs > _LONG_TABLE) as bar:
        for start in range(0, runs, size):
            x = design_rows(law, design, start, min(runs, start + size))
            cells = decode_labels(law, x).astype(object)
            cells[:, whole] = x[:, whole].astype(int)
            yield from cells.tolist()
            bar.update(len(x))
