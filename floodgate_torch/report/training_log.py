"""TensorBoard's view of a fit as it goes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.pictures import attempted
from floodgate_torch.report.summaries import (
    MOST_OUTPUTS,
    add_figure,
    new_writer,
    safe_tag,
    settings_table,
)


class TrainingLog:
    """Losses and errors. Each fold's network has a group of charts of its own."""

    def __init__(self, writer: SummaryWriter, outputs: Sequence[str], group: str = "fit") -> None:
        self.writer, self.outputs, self.group = writer, outputs, group

    @classmethod
    def started(cls, folder: Path, info: Mapping[str, Any]) -> "TrainingLog":
        writer = new_writer(folder, "train")
        writer.add_text("settings", settings_table(info), 0)
        return cls(writer, info["outputs"])

    def of_fold(self, fold: int) -> "TrainingLog":
        return TrainingLog(self.writer, self.outputs, f"network of fold {fold + 1}")

    def epoch(self, step: int, loss: float, eps2: Sequence[float | None]) -> None:
        known = {n: e for n, e in zip(self.outputs, eps2, strict=True) if e is not None}
        self.writer.add_scalar(f"{self.group}/training loss", loss, step)
        if known:
            self.writer.add_scalar(f"{self.group}/validation eps2", fmean(known.values()), step)
        for name in list(known)[:MOST_OUTPUTS] if len(known) > 1 and self.group == "fit" else ():
            self.writer.add_scalar(f"validation eps2 by output/{safe_tag(name)}", known[name], step)

    def kernel_losses(self, losses: Sequence[float]) -> None:
        tag = "fit/Gaussian processes, minus the log-likelihood of a run"
        for step, loss in enumerate(losses, 1):
            self.writer.add_scalar(tag, loss, step)

    def folds(self, eps2: Sequence[float], weights: Sequence[Mapping[str, float]]) -> None:
        """Each fold's error on its own runs, and its members' weights."""
        members = dict.fromkeys(member for own in weights for member in own)
        for step, (error, own) in enumerate(zip(eps2, weights, strict=True), 1):
            self.writer.add_scalar("by fold/eps2 on the runs left out", error, step)
            for member in members:
                self.writer.add_scalar(f"by fold/weight of {member}", own.get(member, 0), step)

    def finish(self, true: Array, predicted: Array, errors: dict[str, float | None]) -> None:
        png = attempted("the figure of the fit", lambda: _fit_png(true, predicted, errors))
        add_figure(self.writer, "fit/predicted against true", png)

    def close(self) -> None:
        self.writer.close()


def _fit_png(true: Array, predicted: Array, errors: dict[str, float | None]) -> bytes:
    # Matplotlib takes a second to import, which a finished fit should not cost.
    from floodgate_torch.report.figures import fit_figure
    from floodgate_torch.report.lettering import render

    return render(lambda: fit_figure(true, predicted, errors), ["png"])["png"]
