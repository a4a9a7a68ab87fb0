"""A drafted law from columns in memory, for `Inputs.from_data`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex, checked_names, frame_columns
from floodgate_torch.basics.seeds import random_stream
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.inputs.column_roles import Role, classify_column
from floodgate_torch.inputs.drafting.factors import Stored
from floodgate_torch.inputs.drafting.one_input import InputColumn
from floodgate_torch.inputs.drafting.shared_points import with_repeats_marked
from floodgate_torch.inputs.drafting.whole_law import draft_inputs, on_one_thread, rows_for_a_draft


def drafted_from_data(data: Any, outputs: Sequence[str], declared: Stored | None) -> Stored:
    known = (declared or {"inputs": {}})["inputs"]
    frame, by_position = _as_frame(data)
    headers = list(frame.columns)
    for name in [outputs] if isinstance(outputs, str) else outputs:
        if not (found := NameIndex(headers).find(name)):
            raise unknown_name_error("output", name, headers)
        frame = frame.drop(columns=[headers[j] for j in found], errors="ignore")
    spelled = frame_columns(frame, list(known), "input").columns
    frame = frame.rename(columns=dict(zip(spelled, known, strict=True))).dropna(axis=1, how="all")
    fixed = {name: own.dropna().iloc[0] for name, own in frame.items() if own.nunique() == 1}
    aside = [n for n, own in frame.items() if n not in known and (n in fixed or _identifies(own))]
    if by_position:
        # The columns of an array are known only by their place, so none may go.
        aside, known = list(fixed), known | {name: float(value) for name, value in fixed.items()}
    elif aside:
        notes = Role.CONSTANT.set_aside(name for name in aside if name in fixed)
        notes += Role.IDENTIFIER.set_aside(name for name in aside if name not in fixed)
        # No result will carry these, and Python shows only warnings.
        log_diagnostics(replace(note, severity="warning") for note in notes)
    with on_one_thread():
        law = draft_inputs(_recorded(frame.drop(columns=aside), known), declared)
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
    numbers = column.dropna().to_numpy(dtype=np.float64) if column.dtype.kind in "fiu" else None
    role = classify_column(str(column.name), numbers, column.nunique(), column.count(), len(column))
    return role is Role.IDENTIFIER


def _recorded(frame: pd.DataFrame, known: Stored) -> dict[str, InputColumn]:
    frame = frame.dropna()
    if frame.empty:
        raise FloodgateError("No column that varies, or no run with all its inputs, is left.")
    rows = random_stream(0, "draft's sample").permutation(len(frame))[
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
                raise unknown_name_error(f'label of "{name}":', texts.iloc[values.argmin()], labels)
        ends = float(values.min()), float(values.max())
        columns[name] = InputColumn(values[np.sort(rows)], labels, ends)
    return with_repeats_marked(columns)
