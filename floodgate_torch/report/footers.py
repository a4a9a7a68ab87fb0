"""What stands under every figure: the key to its intervals, and the result's warnings."""

from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from floodgate_torch.report.caveats import IF_SMOOTH, warning_note
from floodgate_torch.report.forest import THICK, THIN
from floodgate_torch.report.layout import OUR_FIGURE
from floodgate_torch.report.lettering import families, label
from floodgate_torch.report.phrases import confidence
from floodgate_torch.results.record import ResultRecord

#: The characters in a line of the note, and its most lines.
_LINE, _MOST_LINES = 70, 40
#: Warnings past these are only counted. Accepted stops and dropped runs come on top.
_MOST_WARNINGS = 4
#: In units of the font's size: that of the small letters, and the height of a line of them.
_SMALL, _LINE_HEIGHT = 0.75, 1.0
_POINTS_PER_INCH = 72
_NOTE_COLOUR = "#9c3d00"


def _key_words(result: ResultRecord) -> tuple[str, str]:
    interval = f"{confidence(result)} interval"
    if result.method == "plugin":
        return interval, f"{interval} for the surrogate"
    return f"{interval}, allowing for an unseen effect of up to 1 s.d.", f"{interval} {IF_SMOOTH}"


def line_key(result: ResultRecord) -> list[Artist]:
    """Make the legend's entries for thin and thick lines."""
    wider, smooth = _key_words(result)
    thin = Line2D([], [], color="0.25", label=wider, **THIN)  # type: ignore[arg-type]
    thick = Line2D([], [], color="0.25", label=smooth, solid_capstyle="butt", **THICK)  # type: ignore[arg-type]
    return [thin, thick] if result.allows_for_unseen else [thick]


def band_key(result: ResultRecord) -> list[Artist]:
    """Make the legend's entries for pale and dark bands."""
    wider, smooth = _key_words(result)
    pale = Patch(color="0.85", linewidth=0, label=wider)
    dark = Patch(color="0.55", linewidth=0, label=smooth)
    return [pale, dark] if result.allows_for_unseen else [dark]


def _note(result: ResultRecord, output: str | None) -> dict[str, Any]:
    words = warning_note(result, output, _MOST_WARNINGS)
    return {
        "text": label(words, _LINE, _MOST_LINES),
        "family": families(words),
        "size": _SMALL * matplotlib.rcParams["font.size"],
        "color": _NOTE_COLOUR,
    }


def add_footer(
    figure: Any, result: ResultRecord, key: Sequence[Artist] = (), output: str | None = None
) -> Any:
    """Lengthen one of our figures by a strip that holds the key and the warnings, and return it."""
    note = _note(result, output)
    line = _LINE_HEIGHT * matplotlib.rcParams["font.size"] / _POINTS_PER_INCH
    note_height = line * (len(note["text"].splitlines()) + 0.4) if note["text"] else 0.0
    strip = note_height + (line * (len(key) + 0.7) if key else 0.0)
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, height + strip)
    taken = strip
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, taken, width, 0), figure.dpi_scale_trans)
        taken += legend.get_window_extent().height / figure.dpi + line / 2
    share = taken / (height + strip)
    figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))
    # The layout leaves a label of the whole figure at its very edge.
    for text in figure.texts:
        if text.get_text() == figure.get_supxlabel():
            lifted = ScaledTranslation(0, strip, figure.dpi_scale_trans)
            text.set_transform(text.get_transform() + lifted)
    if key:
        figure.legend(
            handles=key,
            loc="lower left",
            bbox_to_anchor=(0, note_height / (height + strip)),
            fontsize=note["size"],
            frameon=False,
            borderaxespad=0.3,
            labelspacing=0.3,
        )
    figure.text(0.015, 0.3 * line / (height + strip), note.pop("text"), va="bottom", **note)
    return figure


def explain_axes(
    ax: Axes, result: ResultRecord, key: Sequence[Artist], output: str | None = None
) -> Axes:
    """Add the footer. A caller's figure keeps its size, and gets both beside the axes."""
    if ax.figure.get_gid() == OUR_FIGURE:
        add_footer(ax.figure, result, key, output)
        return ax
    note = _note(result, output)
    for entry in key:
        entry.set_label(label(str(entry.get_label()), 26, 3))
    handles = [*ax.get_legend_handles_labels()[0], *key]
    font = {"family": families(*(str(each.get_label()) for each in handles)), "size": "small"}
    ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, prop=font)
    below_label: Any = {"xy": (0, -0.5), "xycoords": (ax.transAxes, ax.xaxis.label), "va": "top"}
    ax.annotate(**note, **below_label)
    return ax
