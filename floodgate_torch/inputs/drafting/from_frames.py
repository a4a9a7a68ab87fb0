"""A drafted law from columns in memory, for `Inputs.from_data`."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from floodgate_torch import limits
from floodgate_torch.bookkeeping import identifies_by_text, names_a_run, numbers_the_runs
from floodgate_torch.errors import FloodgateError, listing, unknown
from floodgate_torch.inputs.drafting.one_input import Recorded
from floodgate_torch.inputs.drafting.whole_law import (
    Stored,
    drafted_law,
    on_one_thread,
    rows_for_a_draft,
)
from floodgate_torch.names import NameIndex, checked_names, frame_columns
from floodgate_torch.seeds import generator

logger = logging.getLogger("floodgate_torch")


def drafted_from_data(data: Any, outputs: Sequence[str], declared: Stored | None) -> Stored:
    known = (declared or {"inputs": {}})["inputs"]
    frame, by_position = _as_frame(data)
    headers = list(frame.columns)
    for name in [outputs] if isinstance(outputs, str) else outputs:
        if not (found := NameIndex(headers).find(name)):
            raise unknown("output", name, headers)
        frame = frame.drop(columns=[headers[j] for j in found], errors="ignore")
    spelled = frame_columns(frame, list(known), "input").columns
    frame = frame.rename(columns=dict(zip(spelled, known, strict=True))).dropna(axis=1, how="all")
    fixed = {name: own.dropna().iloc[0] for name, own in frame.items() if own.nunique() == 1}
    aside = [n for n, own in frame.items() if n not in known and (n in fixed or _identifies(own))]
    if by_position:
        # The columns of an array are known only by their place, so none may go.
        aside, known = list(fixed), known | {name: float(value) for name, value in fixed.items()}
    elif aside:
        logger.warning("Set aside, as constant or as numbering the runs: %s.", listing(aside))
    with on_one_thread():
        law = drafted_law(_recorded(frame.drop(columns=aside), known), declared)
    laws = known | law["inputs"]
    return law | {"inputs": {name: laws[name] for name in frame.columns if name in laws}}


def _as_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """The data with text for names, and whether it had none of its own."""
    try:
        frame = data.to_dataframe() if hasattr(data, "data_vars") else pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise FloodgateError(f"Expected a table with one row for each run: {error}") from None
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    names = [f"x{j + 1}" if unnamed else str(name) for j, name in enumerate(frame.columns)]
    frame = frame.set_axis(list(checked_names(names, "column", limits.COLUMNS)), axis=1)
    return frame.infer_objects().replace([np.inf, -np.inf], np.nan), unnamed


def _identifies(column: pd.Series) -> bool:
    name = str(column.name)
    if column.dtype.kind not in "fiu":
        return identifies_by_text(name, column.nunique(), len(column))
    values = column.dropna().to_numpy(dtype=np.float64)
    return numbers_the_runs(values) or (names_a_run(name) and not (values % 1).any())


def _recorded(frame: pd.DataFrame, known: Stored) -> dict[str, Recorded]:
    frame = frame.dropna()
    if frame.empty:
        raise FloodgateError("No column that varies, or no run with all its inputs, is left.")
    rows = generator(0, "draft's sample").permutation(len(frame))[
        : rows_for_a_draft(frame.shape[1])
    ]
    columns = {}
    for name, column in frame.items():
        labels = known.get(name, {}).get("labels", ())
        if column.dtype.kind in "fiu":
            values = column.to_numpy(dtype=np.float64)
        else:
            texts = column.astype(str).str.strip()
            labels = labels or sorted(set(texts))
            values = pd.Index(labels).get_indexer(texts).astype(np.float64)
            if (values < 0).any():
                raise unknown(f'label of "{name}":', texts.iloc[values.argmin()], labels)
        ends = float(values.min()), float(values.max())
        columns[name] = Recorded(values[np.sort(rows)], labels, ends)
    return columns
