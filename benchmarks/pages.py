"""Put the studies' tables into the manual, so that a page cannot differ from results/.

A page shows results/NAME.csv in the lines between `<!-- NAME.csv -->` and `<!-- end -->`.
"""

import math
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parent.parent / "docs"
#: This matches one table in a page.
BLOCK = re.compile(r"<!-- (?P<name>\w+)\.csv -->\n.*?<!-- end -->", re.DOTALL)
#: The columns whose names have one of these words are shown as percentages.
_SHARES = re.compile(r"\b(coverage|held|worst|share)\b")


def as_markdown(table: pd.DataFrame) -> str:
    """Lay out a table. A column `smooth X` stands in brackets in the column `X`."""
    columns = {}
    for name in table:
        cells = [_cell(name, value) for value in table[name]]
        default_name = name.removeprefix("smooth ")
        if default_name in columns:
            pairs = zip(columns[default_name], cells, strict=True)
            columns[default_name] = [f"{a} ({b})" if b else a for a, b in pairs]
        else:
            columns[name] = cells
    lines = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    if math.isinf(value):
        return "open"
    if _SHARES.search(column):
        # Round down, so that 100% means that none missed.
        return f"{math.floor(1000 * value + 1e-6) / 10:g}%"
    if value == int(value) or abs(value) >= 10:
        return f"{round(value):,}"
    two_digits = Decimal(f"{value:.1e}")
    return f"{two_digits:f}"


def filled_block(name: str) -> str:
    """Return the text with which a page shows one of the tables in results/."""
    table = as_markdown(pd.read_csv(RESULTS / f"{name}.csv"))
    return f"<!-- {name}.csv -->\n\n{table}\n\n<!-- end -->"


def refill_pages(name: str) -> None:
    """Write one table anew, in every page that shows it."""
    for page in DOCS.glob("*.md"):
        text = page.read_text("utf-8")
        for block in BLOCK.finditer(text):
            if block["name"] == name:
                page.write_text(text.replace(block[0], filled_block(name)), "utf-8")
