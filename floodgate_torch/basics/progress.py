"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm

from floodgate_torch.basics.platforms import process_rank


def progress_bar(label: str, total: int | None, unit: str, show: bool, done: int = 0) -> Any:
    """A bar with a time estimate. In a log file it is redrawn only now and then."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total is None or total >= 10_000,
        disable=not show or process_rank() > 0,
        mininterval=0.2 if live else 10,
        maxinterval=30,
    )
