"""Show a fit, a running analysis and a result in TensorBoard.

TensorBoard keeps float32, so it is a view and never the record.
"""

import io
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import Any, Self

from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.writing import require_writable
from floodgate_torch.report.caveats import allowance, headline, warning_note, went_on_sentences
from floodgate_torch.report.gallery import Gallery, Picture, attempted
from floodgate_torch.report.markup import entities, markdown_table
from floodgate_torch.report.painters import FigureFiles, paint
from floodgate_torch.report.ranking import ranking_of
from floodgate_torch.report.scenes import check_of_fit
from floodgate_torch.report.sections import Section, index_section, outline
from floodgate_torch.report.wording import stride
from floodgate_torch.results.answers import ENDS
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import leading_subjects, overall, varying_outputs

#: Outputs past so many get no charts and no text.
_MOST_OUTPUTS = 24
#: A browser slows down past a few hundred charts. The tables still list every interval.
_MOST_CHARTS = 130
_MOST_LIVE_CHARTS = 12
#: Charts by their titles, each as its type and the tags of its three lines.
_Charts = dict[str, list[Any]]


def log_result(result: ResultRecord, folder: Path, gallery: Gallery) -> None:
    """Write the tables, the figures, and a chart of each interval against the runs checked."""
    outputs = varying_outputs(result)
    outputs = outputs[:: stride(len(outputs), _MOST_OUTPUTS)]
    indices = [index_section(result, output) for output in outputs]
    if whole := overall(result):
        indices.insert(
            0, replace(index_section(whole, whole.outputs[0]), tag="intervals/all outputs")
        )
    sections = outline(result, indices)
    pictures = [picture for section in sections for picture in section.figures if picture.tag]
    for view, output in leading_subjects(result):
        pictures.append(Picture(view, "intervals", output, tag=f"ranked intervals/{output}"))
    for picture in pictures:
        gallery.order(picture, ["png"])

    with _new_writer(folder, "analysis") as writer:
        _add_settings(writer, result.settings)
        warned = _add_warnings(writer, result)
        _add_tables(writer, result, sections)
        for picture in pictures:
            add_figure(writer, _grouped_tag(picture.tag), gallery.files(picture, ["png"]))
        layout = {}
        for output in outputs:
            charts = _add_narrowing(writer, result, output, _MOST_CHARTS // len(outputs))
            layout[f"{output}: intervals against runs checked{warned}"] = charts
        _add_layout(writer, layout)


def _add_tables(writer: SummaryWriter, result: ResultRecord, sections: list[Section]) -> None:
    """Write a text for each table. Each is read by itself, so each repeats all the caveats."""
    warnings = went_on_sentences(result) + result.warnings
    caveats = [f"**Warning.** {entities(warning)}" for warning in warnings]
    caveats.append(entities(allowance(result)))
    for section in sections:
        if section.finding and not section.table:
            caveats.append(entities(section.finding.text))
    for section in sections:
        if section.table:
            answer = section.finding.text if section.finding else section.title
            sentences = [answer, section.remark, section.table_note]
            sentences += [section.quality, headline(section.result, section.output)]
            table = markdown_table(*section.table.cells(), entities)
            parts = [*caveats, *map(entities, sentences), table]
            writer.add_text(_grouped_tag(section.tag), "\n\n".join(filter(None, parts)), 0)


def _add_narrowing(writer: SummaryWriter, result: ResultRecord, output: str, most: int) -> _Charts:
    """Log an output's largest intervals at each number of runs, in at most `most` charts."""
    places = {interval: place for place, interval in enumerate(result.intervals)}
    ranked = (interval for target in ranking_of(result, output).targets for interval in target)
    # The first-order indices beside the total ones have no stages, and some results have none.
    intervals = [interval for interval in ranked if interval in places and result.convergence]
    if result.allows_for_unseen:
        # Each interval takes a chart, and its smooth one another.
        most //= 2
    charts: _Charts = {}
    for rank, interval in enumerate(intervals[: max(1, most)], 1):
        title = f"{rank:02d} {_safe_tag(interval.input)}, {interval.index}"
        band = _Band(f"narrowing, {_safe_tag(output)}", title, result.allows_for_unseen)
        for stage in result.convergence:
            ends = [getattr(stage, end)[places[interval]] for end in ENDS[1:]]
            band.add(writer, ends, stage.rows)
        charts |= band.charts()
    return charts


class LiveLog:
    """Call this with each provisional result. It follows the intervals that lead in the first."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._steps = count(1)
        self._writer: SummaryWriter | None = None
        #: The key is the interval's place in the result.
        self._bands: dict[int, _Band] = {}

    def __call__(self, result: ResultRecord) -> None:
        writer = self._writer = self._writer or self._start(result)
        step = next(self._steps)
        for place, band in self._bands.items():
            band.add(writer, [getattr(result.intervals[place], end) for end in ENDS[1:]], step)
        writer.add_scalar("provisional/runs checked", result.rows, step)
        writer.flush()

    def _start(self, result: ResultRecord) -> SummaryWriter:
        order = sorted(enumerate(result.intervals), key=lambda pair: -(pair[1].estimate or 0))
        charts: _Charts = {}
        for rank, (place, interval) in enumerate(order[:_MOST_LIVE_CHARTS], 1):
            title = f"{rank:02d} {interval.input} for {interval.output}, {interval.index}"
            self._bands[place] = _Band("provisional", _safe_tag(title), result.allows_for_unseen)
            charts |= self._bands[place].charts()
        writer = _new_writer(self._folder, "analysis-live")
        warned = _add_warnings(writer, result)
        _add_layout(writer, {f"provisional intervals, as the analysis runs{warned}": charts})
        return writer

    def close(self) -> None:
        if self._writer:
            self._writer.close()


@dataclass(frozen=True)
class TrainingLog:
    """The losses and errors of a fit as it goes. Each fold's network has a `group` of charts."""

    writer: SummaryWriter
    outputs: Sequence[str]
    group: str = "fit"

    @classmethod
    def started(cls, folder: Path, info: Mapping[str, Any]) -> Self:
        """Open a new run in `folder`, and write the settings of the fit."""
        writer = _new_writer(folder, "train")
        _add_settings(writer, info)
        return cls(writer, info["outputs"])

    def of_fold(self, fold: int) -> Self:
        return replace(self, group=f"network of fold {fold + 1}")

    def epoch(self, step: int, loss: float, eps2: Sequence[float | None]) -> None:
        """Log the training loss, and each output's error over its variance where it is known."""
        pairs = zip(self.outputs, eps2, strict=True)
        errors = {output: error for output, error in pairs if error is not None}
        self.writer.add_scalar(f"{self.group}/training loss", loss, step)
        if errors:
            self.writer.add_scalar(f"{self.group}/validation eps2", fmean(errors.values()), step)
        if len(errors) > 1 and self.group == "fit":
            for name, error in list(errors.items())[:_MOST_OUTPUTS]:
                self.writer.add_scalar(f"validation eps2 by output/{_safe_tag(name)}", error, step)

    def kernel_losses(self, losses: Sequence[float]) -> None:
        tag = "fit/Gaussian processes, minus the log-likelihood of a run"
        for step, loss in enumerate(losses, 1):
            self.writer.add_scalar(tag, loss, step)

    def folds(self, eps2: Sequence[float], weights: Sequence[Mapping[str, float]]) -> None:
        """Log each fold's error on the runs that it left out, and the weights of its members."""
        members = dict.fromkeys(member for stack in weights for member in stack)
        for fold, (error, stack) in enumerate(zip(eps2, weights, strict=True), 1):
            self.writer.add_scalar("by fold/eps2 on the runs left out", error, fold)
            for member in members:
                self.writer.add_scalar(f"by fold/weight of {member}", stack.get(member, 0), fold)

    def finish(self, true: Array, predicted: Array, errors: dict[str, float | None]) -> None:
        """Draw the predictions against the true values, both (runs, outputs).

        If a painter draws them, they are logged when they are ready, and the study goes on.
        """
        self.writer.flush()
        drawing = paint(check_of_fit(true, predicted, errors), ["png"])
        drawing.add_done_callback(self._add_check)

    def _add_check(self, drawing: Future[FigureFiles]) -> None:
        if drawing.cancelled():
            return
        files = attempted("the figure of the fit", drawing.result)
        # The fit's own writer may be closed by now.
        with SummaryWriter(self.writer.log_dir) as writer:
            add_figure(writer, "fit/predicted against true", files or {})

    def close(self) -> None:
        self.writer.close()


@dataclass(frozen=True)
class _Band:
    """One answer as it narrows: a margin chart of its interval, and another of its smooth one."""

    group: str
    title: str
    has_smooth: bool

    def add(self, writer: SummaryWriter, ends: Sequence[float], step: int) -> None:
        """Log the two ends and the two smooth ends."""
        intervals = ends[:2], ends[2:]
        for (_, tags), (lower, upper) in zip(self.charts().values(), intervals, strict=False):
            for tag, value in zip(tags, ((lower + upper) / 2, lower, upper), strict=True):
                writer.add_scalar(tag, value, step)

    def charts(self) -> _Charts:
        charts = {self.title: self._chart("")}
        if self.has_smooth:
            charts[f"{self.title}, if smooth"] = self._chart("smooth ")
        return charts

    def _chart(self, kind: str) -> list[Any]:
        lines = ("middle", "lower", "upper")
        return ["Margin", [f"{self.group}/{self.title}, {kind}{line}" for line in lines]]


def add_figure(writer: SummaryWriter, tag: str, files: Mapping[str, bytes]) -> None:
    """Log a figure's PNG, if it has one. The writer's `add_image` would encode it once more."""
    if "png" in files:
        width, height = Image.open(io.BytesIO(files["png"])).size
        image = Summary.Image(width=width, height=height, encoded_image_string=files["png"])
        events: Any = writer.file_writer
        events.add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), 0)


def _new_writer(folder: Path, name: str) -> SummaryWriter:
    """Open a new run, so that repeating a command draws no line over an older one."""
    path = folder / name
    numbers = count(2)
    while path.exists():
        path = folder / f"{name}-{next(numbers)}"
    require_writable(path)
    return SummaryWriter(str(path), flush_secs=5)


def _add_layout(writer: SummaryWriter, layout: dict[str, _Charts]) -> None:
    # TensorBoard shows a category's charts from last to first.
    writer.add_custom_scalars(
        {category: dict(reversed(charts.items())) for category, charts in layout.items()}
    )


def _add_warnings(writer: SummaryWriter, result: ResultRecord) -> str:
    """Write the warnings as a text, and return what the title of a group of charts says of them."""
    note = warning_note(result)
    if not note:
        return ""
    writer.add_text("warnings", entities(note), 0)
    return " (read the warnings under Text)"


def _add_settings(writer: SummaryWriter, settings: Mapping[str, Any]) -> None:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": entry for inner, entry in value.items()}
        else:
            flat[key] = value
    rows = [[key, str(value)[:300]] for key, value in flat.items() if value not in (None, [], {})]
    writer.add_text("settings", markdown_table(["setting", "value"], rows, entities), 0)


def _safe_tag(name: str) -> str:
    """Replace slashes, which start a new group, and round brackets, which leave a chart blank."""
    return name.translate(str.maketrans("/()", "∕❨❩"))


def _grouped_tag(tag: str) -> str:
    """Make the name in `group/name` safe."""
    group, slash, name = tag.partition("/")
    return f"{group}{slash}{_safe_tag(name)}"
