"""TensorBoard's view of an analysis while it runs."""

from itertools import count
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.report.summaries import new_writer, safe_tag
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
            own = result.intervals[at]
            for tag, value in zip(
                _tags(title), ((own.lower + own.upper) / 2, own.lower, own.upper), strict=True
            ):
                self.writer.add_scalar(tag, value, look)
        self.writer.add_scalar("provisional/runs checked", result.rows, look)
        self.writer.flush()

    def _started(self, result: ResultRecord) -> SummaryWriter:
        order = sorted(enumerate(result.intervals), key=lambda pair: -(pair[1].estimate or 0))
        for rank, (at, own) in enumerate(order[:_MOST_CHARTS], 1):
            self.titles[at] = safe_tag(f"{rank:02d} {own.input} for {own.output}, {own.index}")
        writer = new_writer(self.folder, "analysis-live")
        # TensorBoard shows a category's charts from last to first.
        charts = {title: ["Margin", _tags(title)] for title in reversed(self.titles.values())}
        writer.add_custom_scalars({"provisional intervals, as the analysis runs": charts})
        return writer

    def close(self) -> None:
        if self.writer:
            self.writer.close()


def _tags(title: str) -> list[str]:
    return [f"provisional/{title}, {end}" for end in ("middle", "lower", "upper")]
