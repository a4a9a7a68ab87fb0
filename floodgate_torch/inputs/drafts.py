"""Drafting the inputs' distributions from the runs. docs/method.md gives the rules.

Every draft takes the same two steps. `sample_columns` reads a sample of the runs, and
`draft_inputs` fits it. The result is plain data, in the layout of a file of inputs.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, checked_names, frame_columns
from floodgate_torch.basics.seeds import (
    Array,
    Indices,
    derive_seed,
    random_stream,
    uniform_by_position,
)
from floodgate_torch.basics.settings import Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.inputs.column_roles import Role, classify_column
from floodgate_torch.inputs.distributions import Spec
from floodgate_torch.inputs.draft_dependence import StoredInputs, add_dependence, values_for_each
from floodgate_torch.inputs.draft_marginals import InputColumn, draft_marginal
from floodgate_torch.inputs.independence import (
    chain_memory,
    distinct_pairs,
    is_one_at_a_time,
    level_codes,
    unshared_rows,
)
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.naming import label_codes

if TYPE_CHECKING:
    import pandas as pd

FEWEST_DRAWS = 15
#: A draft is fitted to at most so many runs, and to so many values in all.
_MOST_ROWS = 20_000
_MOST_CELLS = 2**22
#: An input that no family fits keeps at most so many of its quantiles.
_MOST_QUANTILES = 1000
#: With fewer values than the first, a column is always discrete. With fewer than the second, it is
#: discrete unless whole runs are repeated.
_FEWEST_POINTS = 6
_FEWEST_SCENARIOS = 20
#: Rounding can give two points one value, so there may be this many times more points than values.
_POINTS_A_VALUE = 1.3


class Draft(Settings):
    """The `draft:` section, which marks distributions as drafts and says how far they may be off.

    Attributes:
        runs: The number of independent draws that they were fitted to.
        inputs: The inputs whose distribution and dependence nobody has confirmed.
        stratified: Those among them that are as even as in a Latin hypercube, and so better known.
        rivals: For some of them, another distribution that fits about as well.
        correlation: Pairs that count as independent, and the correlation that they may have.
    """

    runs: int = Field(ge=3)
    inputs: list[str]
    stratified: list[str] = Field(default_factory=list)
    rivals: dict[str, Spec] = Field(default_factory=dict)
    correlation: list[tuple[str, str, Annotated[float, Field(gt=-1, lt=1)]]] = Field(
        default_factory=list
    )

    @cached_property
    def rival_marginals(self) -> dict[str, Marginal]:
        """The rivals as distributions, each of which then computes its quantiles only once."""
        return {name: build_marginal(name, spec) for name, spec in self.rivals.items()}


def checked_draft(section: Any, names: Sequence[str]) -> Draft | None:
    """Check the section, and keep what concerns these inputs. Return None if nothing does."""
    if section is None:
        return None
    draft = Draft.checked(section, "draft")
    drafted = [name for name in names if name in draft.inputs]
    if not drafted:
        return None
    return Draft(
        runs=draft.runs,
        inputs=drafted,
        stratified=[name for name in drafted if name in draft.stratified],
        rivals={
            name: build_marginal(name, rival).spec
            for name, rival in draft.rivals.items()
            if name in drafted
        },
        correlation=[
            (first, second, rho)
            for first, second, rho in draft.correlation
            if first in names and second in names and (first in drafted or second in drafted)
        ],
    )


def on_one_thread() -> AbstractContextManager[object]:
    """Limit BLAS. On a busy machine its threads make a draft's small matrices 100 times slower."""
    return threadpool_limits(1, "blas")


def rows_for_a_draft(columns: int) -> int:
    """Say how many runs a draft of so many inputs is fitted to, at most."""
    return min(_MOST_ROWS, _MOST_CELLS // columns)


def sample_columns(
    labels: Mapping[str, Sequence[str]], chunks: Iterable[Array], rows: int
) -> dict[str, InputColumn]:
    """Take a random sample of the runs that have all their inputs, and find each input's range.

    Args:
        labels: The labels of each input, in the order of the columns. A number has none.
        chunks: All the runs' inputs in order, failed runs too, as (rows, inputs) arrays.
        rows: The number of runs.
    """
    share = rows_for_a_draft(len(labels)) / rows
    key = derive_seed(0, "draft's sample")
    lowest = np.full(len(labels), np.inf)
    highest = -lowest
    parts = []
    start = 0
    for x in chunks:
        finite = np.isfinite(x)
        chosen = uniform_by_position(start + np.arange(len(x)), key) < share
        parts.append(x[chosen & finite.all(axis=1)])
        lowest = np.minimum(lowest, x.min(axis=0, where=finite, initial=np.inf))
        highest = np.maximum(highest, x.max(axis=0, where=finite, initial=-np.inf))
        start += len(x)
    ends = zip(lowest.tolist(), highest.tolist(), strict=True)
    columns = map(InputColumn, np.vstack(parts).T, labels.values(), ends)
    return _with_repeats_marked(dict(zip(labels, columns, strict=True)))


def _with_repeats_marked(columns: Mapping[str, InputColumn]) -> dict[str, InputColumn]:
    """Mark the numeric columns whose values recur only because their points do.

    The levels of a discrete input meet many values of the other inputs. A value that was drawn
    for one point or scenario always comes with the same ones.
    """
    codes = {name: level_codes(column.values) for name, column in columns.items()}
    points = len(np.unique(np.column_stack(list(codes.values())), axis=0))
    coarse = [name for name, column in columns.items() if column.discrete]
    marked = dict(columns)
    for name in coarse:
        levels = codes[name].max() + 1
        if columns[name].labels or levels < _FEWEST_POINTS:
            continue
        runs_repeat = len(columns) > 1 and points <= _POINTS_A_VALUE * levels
        scenarios_repeat = levels >= _FEWEST_SCENARIOS and any(
            _drawn_together(codes[name], codes[other]) for other in coarse if other != name
        )
        if runs_repeat or scenarios_repeat:
            marked[name] = replace(columns[name], repeated=True)
    return marked


def _drawn_together(first: Indices, second: Indices) -> bool:
    """Whether the first column's codes fix the second's beyond chance, and by no smooth rule."""
    levels = first.max() + 1
    most_pairs = _POINTS_A_VALUE * levels
    # The first rows are enough to rule out most pairs of columns.
    if distinct_pairs(first[:200], second[:200]).shape[1] > most_pairs:
        return False
    _, partners = distinct_pairs(first, second)
    shuffled = random_stream(0, "shared points").permutation(second)
    pairs_by_chance = distinct_pairs(first, shuffled).shape[1]
    if len(partners) > min(most_pairs, pairs_by_chance / _POINTS_A_VALUE):
        return False
    steps = np.diff(partners)
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return turns > levels / 5


def independent_draws(columns: Mapping[str, InputColumn], memory: int | None) -> Indices:
    """Choose the rows that count as independent draws, and refuse if they are too few.

    `memory` is the runs' `chain_memory`, if that is known.
    """
    x = np.column_stack([column.values for column in columns.values()])
    if is_one_at_a_time(x):
        raise Code.ONE_AT_A_TIME.refusal()
    continuous = x[:, [not column.discrete for column in columns.values()]]
    thinned = np.arange(0, len(x), memory or chain_memory(continuous))
    kept = thinned[unshared_rows(continuous[thinned], random_stream(0, "draft's rows"))]
    if len(kept) < FEWEST_DRAWS:
        worth = f", which depend on each other and are worth {len(kept)},"
        raise FloodgateError(
            f"{len(x):,} runs{worth if len(kept) < len(x) else ''} are too few to draft "
            f"distributions; {FEWEST_DRAWS} independent ones are needed. Add runs, or give the "
            f"distributions with {format_option(inputs=...)}."
        )
    return kept


def draft_inputs(
    columns: Mapping[str, InputColumn],
    declared: StoredInputs,
    memory: int | None = None,
    block_size: int = 1,
) -> StoredInputs:
    """Complete the `declared` inputs with a draft of the other columns, and of their dependence.

    Args:
        columns: The sample of the runs, with the declared inputs too.
        declared: What is known already. It may itself hold a draft.
        memory: The runs' `chain_memory`, if that is known.
        block_size: The rows in each block of a stratified design.
    """
    stored = deepcopy(declared)
    names = [name for name in columns if name not in stored["inputs"]]
    if not names:
        return stored
    if stored.get("sampler"):
        raise FloodgateError(
            "The inputs have a custom sampler, so no distribution can be drafted for "
            f"{quote_names(names)}. Add those columns to the sampler, or name them in "
            f"{format_option(ignore=...)}."
        )
    kept = independent_draws(columns, memory)
    blank = {"runs": len(kept), "inputs": [], "stratified": [], "rivals": {}, "correlation": []}
    draft = stored["draft"] = blank | stored.get("draft", {})
    draft["runs"] = min(draft["runs"], len(kept))
    draft["inputs"] += names

    # The inputs follow the order of the columns. Declared ones with no column come last.
    specs = stored["inputs"] = dict.fromkeys(columns) | stored["inputs"]
    most_quantiles = min(_MOST_QUANTILES, values_for_each(len(names)))
    rng = random_stream(0, "draft")
    for name in names:
        fit = draft_marginal(columns[name], columns[name].values[kept], most_quantiles, rng)
        specs[name] = fit.spec
        if fit.stratified:
            draft["stratified"].append(name)
        if fit.rival:
            draft["rivals"][name] = fit.rival

    x = np.column_stack([column.values for column in columns.values()])
    # Leaving out rows breaks up the blocks.
    add_dependence(stored, list(columns), x[kept], names, block_size if len(kept) == len(x) else 1)
    return stored


def draft_from_table(data: Any, outputs: Sequence[str], declared: StoredInputs) -> StoredInputs:
    """Draft the inputs of a frame, a mapping or an array, for `Inputs.from_data`."""
    frame, has_names = _as_frame(data)
    frame = _input_columns(frame, outputs, list(declared["inputs"]))
    constants = {
        name: column.dropna().iloc[0] for name, column in frame.items() if column.nunique() == 1
    }
    if has_names:
        specs = {}
        undeclared = frame.drop(columns=list(declared["inputs"]), errors="ignore")
        aside = _bookkeeping_columns(undeclared, constants)
    else:
        # The columns of an array are known only by their place, so a constant one stays an input.
        specs = {name: float(value) for name, value in constants.items()}
        aside = list(constants)
    with on_one_thread():
        columns = _sample_frame(frame.drop(columns=aside).dropna(), declared["inputs"])
        stored = draft_inputs(columns, declared)
    specs |= stored["inputs"]
    return stored | {"inputs": {name: specs[name] for name in frame.columns if name in specs}}


def _as_frame(data: Any) -> tuple["pd.DataFrame", bool]:
    """Return the data with text for names and NaN for infinities, and whether it had names."""
    # pandas is slow to import, and most users of the inputs do not need it.
    import pandas as pd

    try:
        frame = data.to_dataframe() if hasattr(data, "data_vars") else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise FloodgateError(f"Expected a table with one row for each run: {error}") from None
    has_names = list(frame.columns) != list(range(frame.shape[1]))
    names = frame.columns if has_names else [f"x{j + 1}" for j in frame.columns]
    frame = frame.set_axis(list(checked_names(names, "column", limits.COLUMNS)), axis=1)
    return frame.infer_objects().replace([np.inf, -np.inf], np.nan), has_names


def _input_columns(
    frame: "pd.DataFrame", outputs: Sequence[str], declared: Sequence[str]
) -> "pd.DataFrame":
    """Drop the outputs and the empty columns, and give the declared inputs their declared names."""
    headers = frame.columns
    index = NameIndex(headers)
    for name in [outputs] if isinstance(outputs, str) else outputs:
        if not (matches := index.find(name)):
            raise unknown_name_error("output", name, headers)
        frame = frame.drop(columns=headers[matches], errors="ignore")
    as_written = frame_columns(frame, declared, "input").columns
    frame = frame.rename(columns=dict(zip(as_written, declared, strict=True)))
    return frame.dropna(axis=1, how="all")


def _bookkeeping_columns(frame: "pd.DataFrame", constants: Iterable[str]) -> list[str]:
    """Name the columns that never change or that number the runs, and warn that they go."""
    fixed = [name for name in constants if name in frame]
    identifiers = []
    for name, column in frame.drop(columns=fixed).items():
        numbers = column.dropna().to_numpy(np.float64) if column.dtype.kind in "fiu" else None
        role = classify_column(name, numbers, column.nunique(), column.count(), len(column))
        if role is Role.IDENTIFIER:
            identifiers.append(name)
    notes = Role.CONSTANT.set_aside(fixed) + Role.IDENTIFIER.set_aside(identifiers)
    # No result will carry these notes, and Python shows only warnings.
    log_diagnostics(replace(note, severity="warning") for note in notes)
    return fixed + identifiers


def _sample_frame(frame: "pd.DataFrame", specs: Mapping[str, Spec]) -> dict[str, InputColumn]:
    """Sample the columns of a frame, with text as the positions of its labels."""
    if frame.empty:
        raise FloodgateError(
            "No distribution can be drafted, because the table has no column that varies, or no "
            "run with a value for every input."
        )
    labels = {}
    x = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        labels[name] = specs.get(name, {}).get("labels", ())
        if column.dtype.kind not in "fiu":
            texts = column.astype(str).str.strip()
            labels[name] = labels[name] or sorted(set(texts))
            column = texts.map(label_codes(set(texts), labels[name], name))
        x[:, j] = column
    return sample_columns(labels, [x], len(x))
