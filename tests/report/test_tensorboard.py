"""TensorBoard shows a fit, a running analysis and a result."""

import io

import numpy as np
import pytest
from PIL import Image
from tensorboard.plugin_util import markdown_to_safe_html

import floodgate_torch as fg
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.tensorboard import LiveLog, log_result
from tests.cases import HELD_OUT, HOSTILE, ishigami_runs, rough
from tests.report.examples import events_in, logged_text, without_tags


@pytest.mark.usefixtures("no_figures")
def test_it_gets_every_interval_as_it_narrows_and_literal_names(hostile, tmp_path):
    log_result(hostile, tmp_path, Gallery())
    events = events_in(tmp_path / "analysis")
    output = "<img src=x onerror=alert❨1❩>"
    for end in ("upper", "smooth upper"):
        logged = events.Scalars(f"narrowing, {output}/01 {HOSTILE[6]}, total, {end}")
        field = end.replace(" ", "_")
        stages = [(stage.rows, getattr(stage, field)[6]) for stage in hostile.convergence]
        np.testing.assert_allclose([(event.step, event.value) for event in logged], stages, 1e-6)
    shown = without_tags(markdown_to_safe_html(logged_text(events, f"intervals/{output}")))
    assert all(text in shown for text in (*HOSTILE, hostile.warnings[0]))
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def test_it_sees_the_intervals_narrow_before_the_analysis_ends(tmp_path):
    log = LiveLog(tmp_path)
    widths_on_disk = []

    def watch(result):
        log(result)
        events = events_in(tmp_path / "analysis-live")
        tags = [tag for tag in sorted(events.Tags()["scalars"]) if "smooth" not in tag]
        lower, _, upper = (events.Scalars(tag)[-1].value for tag in tags[:3])
        widths_on_disk.append(upper - lower)

    fg.analyze(rough, ishigami_runs(4000), chunk_size=250, watch=watch)
    log.close()
    assert len(widths_on_disk) > 16
    assert widths_on_disk[-1] < widths_on_disk[15] < widths_on_disk[0] / 2


def test_it_gets_the_loss_the_error_and_the_fit(tmp_path):
    fit = fg.train(
        ishigami_runs(200), training={"steps": 40}, split=HELD_OUT, log_dir=tmp_path, progress=False
    )
    events = events_in(tmp_path / "train")
    assert events.Tags()["images"] == ["fit/predicted against true"]
    (image,) = events.Images("fit/predicted against true")
    assert Image.open(io.BytesIO(image.encoded_image_string)).size == (image.width, image.height)
    assert len(events.Scalars("fit/training loss")) == 20
    best = min(event.value for event in events.Scalars("fit/validation eps2"))
    assert best == pytest.approx(fit.info["validation_error"]["y"])
