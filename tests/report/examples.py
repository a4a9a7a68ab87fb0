"""Made-up results, and ways to read what was written."""

import html
import re

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import floodgate_torch as fg
from floodgate_torch.results.answers import Answer

HOSTILE_OUTPUTS = ["<img src=x onerror=alert(1)>", "$a/b$"]
QUICKLY = {"anchor_points": 1024, "progress": False}
POLYNOMIALS = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}


def result_of(intervals, index="total", targets="abcdefgh", outputs=("y",)):
    """Make a result from intervals, each of two ends or of four with the smooth ones."""
    rows = [
        Answer("index", output, target, sum(ends[-2:]) / 2, *ends[:2], *ends[-2:], kind=index)
        for output in outputs
        for target, ends in zip(targets, intervals, strict=False)
    ]
    return fg.Result("anchored", 0.05, 100, 100, rows, allows_for_unseen=True)


def without_tags(page):
    return html.unescape(re.sub("<[^>]*>", "", page))


def events_in(folder):
    return EventAccumulator(str(folder)).Reload()


def logged_text(events, tag):
    return events.Tensors(f"{tag}/text_summary")[0].tensor_proto.string_val[0].decode()
