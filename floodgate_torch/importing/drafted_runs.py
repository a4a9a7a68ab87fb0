"""Giving runs that were read under a provisional law a drafted one."""

from dataclasses import replace

import numpy as np

from floodgate_torch.basics.seeds import Array, derive, uniform_at
from floodgate_torch.importing.finding_inputs import FoundInputs
from floodgate_torch.importing.result_columns import result_columns
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.drafting.one_input import Recorded
from floodgate_torch.inputs.drafting.whole_law import (
    drafted_law,
    independent_draws,
    rows_for_a_draft,
)
from floodgate_torch.inputs.joint import from_stored
from floodgate_torch.runs.store import RunStore, chunks, header_of


def with_drafted_law(runs: RunStore, found: FoundInputs) -> RunStore:
    """The runs without the columns that prove to be results, and with a law for the others."""
    columns, header = _recorded(runs), header_of(runs)
    undeclared, draws = [n for n in found.undeclared if n in columns], independent_draws(columns)
    x = np.column_stack([column.values[draws] for column in columns.values()])
    numeric = [name for name in undeclared if not columns[name].labels]
    results = result_columns(x, list(columns), numeric, found.outputs_before)
    declared = runs.inputs.to_dict()
    declared["inputs"] = {n: law for n, law in declared["inputs"].items() if n not in undeclared}
    kept = {name: column for name, column in columns.items() if name not in results}
    law = from_stored(drafted_law(kept, declared))
    places = [runs.inputs.names.index(name) for name in law.names]

    def read(start: int, stop: int) -> tuple[Array, Array]:
        x, y = runs.read(start, stop)
        return x[:, places], y

    notes = (*header.diagnostics, *Role.RESULT.set_aside(results))
    return RunStore(replace(header, inputs=law, diagnostics=notes), len(runs), read)


def _recorded(runs: RunStore) -> dict[str, Recorded]:
    """A random sample of the runs, failed ones too, and each input's range in all of them."""
    inputs, parts = runs.inputs, []
    share, key = rows_for_a_draft(len(inputs)) / len(runs), derive(0, "draft's sample")
    lowest, highest = np.full((2, len(inputs)), [[np.inf], [-np.inf]])
    for start, x, _ in chunks(runs):
        known = np.isfinite(x).all(axis=1)
        parts.append(x[known & (uniform_at(start + np.arange(len(x)), key) < share)])
        lowest = np.minimum(lowest, x.min(axis=0, where=np.isfinite(x), initial=np.inf))
        highest = np.maximum(highest, x.max(axis=0, where=np.isfinite(x), initial=-np.inf))
    described = zip(
        inputs.names, inputs.marginals, np.vstack(parts).T, lowest, highest, strict=True
    )
    return {
        name: Recorded(values, law.labels, (float(low), float(high)))
        for name, law, values, low, high in described
    }
