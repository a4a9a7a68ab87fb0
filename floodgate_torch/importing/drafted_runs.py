"""Giving runs that were read under a provisional law a drafted one."""

from dataclasses import replace

import numpy as np

from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array, derive_seed, uniform_by_position
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards import refuse_fixed_points, usable_memory
from floodgate_torch.importing.finding_inputs import FoundInputs
from floodgate_torch.importing.result_columns import ColumnRelations
from floodgate_torch.importing.tied_columns import find_ties
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.draft_marginals import InputColumn
from floodgate_torch.inputs.drafts import (
    FEWEST_DRAWS,
    distinct_pairs,
    draft_inputs,
    independent_draws,
    level_codes,
    rows_for_a_draft,
    with_repeats_marked,
)
from floodgate_torch.inputs.joint import inputs_from_stored
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.runs.store import RunStore, chunks, header_of


def with_drafted_law(runs: RunStore, found: FoundInputs, settings: ImportSettings) -> RunStore:
    """The runs without the columns that follow from others, and with a law for the rest."""
    columns, header = with_repeats_marked(_recorded(runs)), header_of(runs)
    undeclared = [name for name in found.undeclared if name in columns]
    numeric = {name: columns[name].values for name in undeclared if not columns[name].labels}
    refuse_fixed_points(numeric, "The table")
    kept = {undeclared[at] for name in settings.keep for at in NameIndex(undeclared).find(name)}
    doubted = [name for name in undeclared if name not in kept]
    point_names = _names_of_points(columns, doubted)
    columns = {name: column for name, column in columns.items() if name not in point_names}
    ties = find_ties(columns, doubted, found.outputs_before)
    followers = {name for names in ties.values() for name in names}
    columns = {name: column for name, column in columns.items() if name not in followers}
    x = np.column_stack([column.values for column in columns.values()])
    memory = usable_memory(runs, x[:, [not own.discrete for own in columns.values()]], "The table")
    x = x[independent_draws(columns, memory)]
    labelled = [name for name, column in columns.items() if column.labels]
    relations = ColumnRelations(
        x, list(columns), doubted, undeclared, labelled, found.outputs_before
    )
    aside = relations.set_aside(settings)
    gone, declared = {name for note in aside for name in note.facts["names"]}, runs.inputs.to_dict()
    declared["inputs"] = {n: law for n, law in declared["inputs"].items() if n not in undeclared}
    remaining = {name: column for name, column in columns.items() if name not in gone}
    stored = draft_inputs(remaining, declared, memory, settings.block_size or 1)
    for note in filter(Code.SWITCHED_INPUT.matches, header.diagnostics):
        if note.facts["name"] in stored.get("draft", {}).get("inputs", ()):
            # Only the runs that have a value speak of its law.
            share = 1 - note.facts["runs"] / len(runs)
            stored["draft"]["runs"] = max(3, min(stored["draft"]["runs"], round(share * len(x))))
    aside += Role.IDENTIFIER.set_aside(point_names)
    for leader, names in ties.items():
        if leader in gone:
            aside += Role.DERIVED.set_aside(names, [leader])
        else:
            aside += Role.SAME.set_aside(names, [leader])
            tied = stored.get("tied", {})
            stored["tied"] = tied | {leader: [*tied.get(leader, ()), *names]}
    law = inputs_from_stored(stored)
    places = [runs.inputs.names.index(name) for name in law.names]
    # A draft may have put labels in another order.
    orders = {
        at: np.array([own.labels.index(label) for label in columns[name].labels] + [np.nan])
        for at, (name, own) in enumerate(zip(law.names, law.marginals, strict=True))
        if own.labels
    }

    def read(start: int, stop: int) -> tuple[Array, Array]:
        x, y = runs.read(start, stop)
        x = x[:, places]
        for at, order in orders.items():
            x[:, at] = order[np.nan_to_num(x[:, at], nan=-1).astype(int)]
        return x, y

    header = replace(header, inputs=law, diagnostics=(*header.diagnostics, *aside))
    return RunStore(header, len(runs), read)


def _names_of_points(columns: dict[str, InputColumn], doubted: list[str]) -> list[str]:
    """Find the columns of text that have a label for each of some repeated points."""
    drawn = [level_codes(c.values) for c in columns.values() if not c.discrete]
    names = []
    for name in (name for name in doubted if len(columns[name].labels) >= FEWEST_DRAWS):
        labels = level_codes(columns[name].values)
        if any(distinct_pairs(labels, each).shape[1] == labels.max() + 1 for each in drawn):
            names.append(name)
    return names


def _recorded(runs: RunStore) -> dict[str, InputColumn]:
    """A random sample of the runs, failed ones too, and each input's range in all of them."""
    inputs, parts = runs.inputs, []
    share, key = rows_for_a_draft(len(inputs)) / len(runs), derive_seed(0, "draft's sample")
    lowest, highest = np.full((2, len(inputs)), [[np.inf], [-np.inf]])
    for start, x, _ in chunks(runs):
        known = np.isfinite(x).all(axis=1)
        parts.append(x[known & (uniform_by_position(start + np.arange(len(x)), key) < share)])
        lowest = np.minimum(lowest, x.min(axis=0, where=np.isfinite(x), initial=np.inf))
        highest = np.maximum(highest, x.max(axis=0, where=np.isfinite(x), initial=-np.inf))
    described = zip(
        inputs.names, inputs.marginals, np.vstack(parts).T, lowest, highest, strict=True
    )
    return {
        name: InputColumn(values, law.labels, (float(low), float(high)))
        for name, law, values, low, high in described
    }
