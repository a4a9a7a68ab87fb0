"""A whole law from the runs' inputs, as plain data in the layout of a file of inputs."""

from collections.abc import Mapping
from contextlib import AbstractContextManager

import numpy as np
from threadpoolctl import threadpool_limits

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.seeds import Indices, random_stream
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.drafting.factors import (
    FEWEST_VALUES,
    MOST_VALUES,
    Stored,
    drafted_dependence,
)
from floodgate_torch.inputs.drafting.independent_rows import (
    chain_memory,
    independent_rows,
    is_one_at_a_time,
)
from floodgate_torch.inputs.drafting.one_input import InputColumn, draft_input

FEWEST_DRAWS = 15
#: A law is drafted from at most so many runs, and values in all.
_MOST_ROWS, _MOST_CELLS = 20_000, 2**22
#: Values of the runs that one input may hold where nothing simpler fits.
_MOST_QUANTILES = 1000


def rows_for_a_draft(columns: int) -> int:
    return min(_MOST_ROWS, _MOST_CELLS // columns)


def independent_draws(columns: Mapping[str, InputColumn], memory: int | None) -> Indices:
    """`memory` is the runs' `chain_memory`, if that is known."""
    rows = len(next(iter(columns.values())).values)
    if is_one_at_a_time(np.column_stack([each.values for each in columns.values()])):
        raise Code.ONE_AT_A_TIME.refusal()
    fine = np.reshape([each.values for each in columns.values() if not each.discrete], (-1, rows)).T
    thinned = np.arange(0, rows, memory or chain_memory(fine))
    kept = thinned[independent_rows(fine[thinned], random_stream(0, "draft's rows"))]
    if len(kept) < FEWEST_DRAWS:
        shared = (
            f", which depend on each other and are worth {len(kept)}," if len(kept) < rows else ""
        )
        raise FloodgateError(
            f"{rows:,} runs{shared} are too few to draft distributions; {FEWEST_DRAWS} independent "
            f"ones are needed. Add runs, or give them with {format_option(inputs=...)}."
        )
    return kept


def on_one_thread() -> AbstractContextManager[object]:
    """The matrices are small. On a busy machine, BLAS's threads make them 100 times slower."""
    return threadpool_limits(1, "blas")


def draft_inputs(
    columns: Mapping[str, InputColumn],
    declared: Stored | None,
    memory: int | None = None,
    block_size: int = 1,
) -> Stored:
    """The law of all the columns. What `declared` says of some of them is kept."""
    law: Stored = dict(declared or {"inputs": {}})
    if not (names := [name for name in columns if name not in law["inputs"]]):
        return law
    if law.get("sampler"):
        raise FloodgateError(
            f"Inputs with a sampler cannot be completed, and lack {quote_names(names)}."
        )
    kept, rng = independent_draws(columns, memory), random_stream(0, "draft")
    most = int(np.clip(MOST_VALUES // len(names), FEWEST_VALUES, _MOST_QUANTILES))
    fits = {n: draft_input(columns[n], columns[n].values[kept], most, rng) for n in names}
    rows = len(columns[names[0]].values)
    x = np.column_stack([each.values[kept] for each in columns.values()])
    specs = law["inputs"] | {name: fit.spec for name, fit in fits.items()}
    law["inputs"] = {name: specs[name] for name in (*columns, *specs)}
    earlier = law.get("draft", {})
    law["draft"] = {
        "runs": min(len(kept), earlier.get("runs", len(kept))),
        "inputs": [*earlier.get("inputs", ()), *names],
        "stratified": [*earlier.get("stratified", ()), *(n for n in names if fits[n].stratified)],
        "rivals": earlier.get("rivals", {}) | {n: f.rival for n, f in fits.items() if f.rival},
        "correlation": earlier.get("correlation", []),
    }
    return law | drafted_dependence(
        law, list(columns), x, names, block_size if len(kept) == rows else 1
    )
