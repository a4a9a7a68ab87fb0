"""TensorBoard's view of an analysis while it runs."""

from itertools import count
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.report.summaries import (
    add_margins,
    add_warnings,
    margin_charts,
    new_writer,
    safe_tag,
)
from floodgate_torch.results.record import ResultRecord

_MOST_CHARTS = 12


class LiveLog:
    """Call it with each provisional result. It follows the intervals that lead in the first."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.looks = folder, count(1)
        self.writer: SummaryWriter | None = None
        self.titles: dict[int, str] = {}

    def __call__(self, result: ResultRecord) -> None:
        self.writer = self.writer or self._started(result)
        look = next(self.looks)
        for at, title in self.titles.items():
            answer = result.intervals[at]
            ends = answer.lower, answer.upper, answer.smooth_lower, answer.smooth_upper
            add_margins(self.writer, result, f"provisional/{title}", ends, look)
        self.writer.add_scalar("provisional/runs checked", result.rows, look)
        self.writer.flush()

    def _started(self, result: ResultRecord) -> SummaryWriter:
        order = sorted(enumerate(result.intervals), key=lambda pair: -(pair[1].estimate or 0))
        for rank, (at, own) in enumerate(order[:_MOST_CHARTS], 1):
            self.titles[at] = safe_tag(f"{rank:02d} {own.input} for {own.output}, {own.index}")
        writer = new_writer(self.folder, "analysis-live")
        heading = f"provisional intervals, as the analysis runs{add_warnings(writer, result)}"
        charts: dict[str, Any] = {}
        for title in self.titles.values():
            charts |= margin_charts(result, title, f"provisional/{title}")
        # TensorBoard shows a category's charts from last to first.
        writer.add_custom_scalars({heading: dict(reversed(charts.items()))})
        return writer

    def close(self) -> None:
        if self.writer:
            self.writer.close()
