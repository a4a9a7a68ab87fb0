"""One cheap look at all the runs before costly work: every guard, and what the work needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from floodgate_torch.errors import FloodgateError
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs import pairing
from floodgate_torch.runs.law_checks import LawChecks
from floodgate_torch.runs.store import Runs, chunks, header_of
from floodgate_torch.runs.validity import Failures, require_support
from floodgate_torch.seeds import Array, Indices, Mask, fingerprints

#: Receives each chunk: positions in the file, x, the chosen outputs, and which runs succeeded.
Visitor = Callable[[Indices, Array, Array, Mask], None]
_SENTINELS = (-999, -999.9, -9999, -99999, -999999, 1e20, -1e20, 1e30, -1e30, 1e99, -1e99)


@dataclass(frozen=True)
class Survey:
    """What the look found.

    Attributes:
        failed: Runs that will be skipped.
        digest: Changes if any value, the order, the law or the block size does.
        warnings: Assumptions of the method that the runs break.
    """

    failed: int
    digest: str
    warnings: tuple[str, ...]


def place_of(runs: Runs) -> str:
    """How a message names these runs."""
    return str(runs.path or "The runs")


def succeeded(x: Array, y: Array) -> Mask:
    return np.asarray(np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1))


def survey(
    runs: Runs,
    outputs: Sequence[int],
    *,
    drop_failed: bool = False,
    visit: Visitor | None = None,
    progress: bool = False,
) -> Survey:
    """Check the runs for the given outputs. Raises on anything that must stop the work."""
    place, inputs = place_of(runs), runs.inputs
    if not len(runs):
        raise FloodgateError(f"{place} holds no finished runs.")
    head, _ = runs.read(0, pairing.HEAD)
    paired = pairing.paired_block_size(inputs, head)
    # Latin hypercubes and Sobol' blocks are more even than independent rows; paired ones less.
    laws = LawChecks(inputs, head, paired)
    repeats = pairing.Repeats(inputs, runs.block_size, head)
    failures = Failures([*inputs.names, *(runs.outputs[output] for output in outputs)])
    total, (lowest, highest) = 0, np.full((2, len(outputs)), [[np.inf], [-np.inf]])
    with progress_bar("Checking", len(runs), "runs", progress and len(runs) > 500_000) as bar:
        for start, x, every in chunks(runs):
            rows, y = np.arange(start, start + len(x)), every[:, outputs]

            def locate(row: int, start: int = start) -> str:
                return f"run {start + row + 1:,}"

            require_support(inputs, x, lambda row: f"{place}, {locate(row)}")
            values = np.column_stack([x, y, rows])
            failed = failures.add(values[:, :-1], locate)
            known = np.isfinite(x).all(axis=1)
            laws.add(x[known], rows[known], failed[known])
            repeats.add(x[~failed], y[~failed], rows[~failed])
            total += int(fingerprints(values[~failed]).sum(dtype=np.uint64))
            lowest = np.minimum(lowest, y[~failed].min(axis=0, initial=np.inf))
            highest = np.maximum(highest, y[~failed].max(axis=0, initial=-np.inf))
            if visit:
                visit(rows, x, y, ~failed)
            bar.update(len(x))
    failures.require_none(place, allowed=drop_failed or header_of(runs).drop_failed)
    repeats.require_independent_blocks(place)
    warnings = laws.marginal_warnings() + laws.dependence_warnings()
    if failures.count:
        warnings.append(_about_failures(failures, laws.failure_causes()))
    if repeats.stochastic():
        warnings.append(pairing.STOCHASTIC)
    for name, *ends in zip(failures.names[len(inputs) :], lowest, highest, strict=True):
        warnings += [
            f'"{name}" reaches exactly {end:g}, a common mark for a failed run. If it is one, '
            f"import the runs again with --failed-value={end:g}."
            for end in ends
            if np.isclose(end, _SENTINELS, rtol=1e-7, atol=0).any()
        ]
    described = f"{inputs.to_dict()} {runs.block_size} {total % 2**64}"
    return Survey(failures.count, sha256(described.encode()).hexdigest()[:32], tuple(warnings))


def _about_failures(failures: Failures, causes: str | None) -> str:
    count = f"{failures.count:,} of {failures.rows:,} runs failed and are left out"
    if causes:
        return (
            f"{count}, and failure depends on {causes}. The remaining runs do not follow the "
            "declared law, so the intervals are not guaranteed, for the whole range or for the "
            "region where runs succeed. Narrow the law to that region, or rerun the failures."
        )
    return (
        f"{count}. The intervals hold if runs fail at random, and no link to an input was found. "
        "If the failed runs had unusual outputs, the indices do not reflect them."
    )
