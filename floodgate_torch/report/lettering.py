"""Users' names in figures: never mathematics, and never empty boxes."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from floodgate_torch.report.pictures import MAKER

#: The size of the letters in a figure that is one column wide.
POINTS = 8
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "", "pdf.fonttype": 42, "text.usetex": False}
_STYLE |= {"font.size": POINTS, "xtick.labelsize": 7, "ytick.labelsize": 7, "axes.linewidth": 0.6}
_STYLE |= {"axes.formatter.limits": (-4, 5), "axes.formatter.use_mathtext": True}
_AFTER_A_WORD = re.compile(r"(?<=[ _:+/-])")
#: In an SVG the viewer's own fonts draw the text, so no letter needs to be spelled out.
_for_browser = ContextVar("for_browser", default=False)


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _family(letter: str) -> str | None:
    """An installed font that has this letter, preferring matplotlib's own."""
    fonts = [f for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name]
    fonts.sort(key=lambda font: font.name != "DejaVu Sans")
    plain = (font for font in fonts if font.style == "normal" and font.weight == 400)
    return next((font.name for font in plain if ord(letter) in _letters(font.fname)), None)


def families(*texts: str) -> list[str]:
    """The fonts to try, in order, for these texts."""
    extra = {_family(letter) for letter in set("".join(texts)) if not letter.isascii()}
    return [*matplotlib.rcParams["font.family"], *sorted(filter(None, extra))]


def label(name: str, width: int = 40, lines: int = 1) -> str:
    """A name as matplotlib will draw it literally. A letter that no font has becomes its code."""
    parts = _wrapped(name, width)
    if len(parts) > lines:
        # Long names mostly differ at their ends.
        rest = "".join(parts[lines - 1 :])
        parts[lines - 1 :] = [f"{rest[: width // 2 - 1]}…{rest[-(width // 2) :]}"]
    name = "\n".join(part.strip() for part in parts)
    if not _for_browser.get():
        name = "".join(c if c.isascii() or _family(c) else f"[U+{ord(c):04X}]" for c in name)
    # A legend skips labels that start with an underscore.
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _wrapped(text: str, width: int) -> list[str]:
    lines = [""]
    for word in _AFTER_A_WORD.split(text):
        for piece in (word[at : at + width] for at in range(0, len(word), width)):
            if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return lines


def _metadata(kind: str, description: str) -> dict[str, str | None]:
    """It has no date, so that the same figure gives the same file."""
    by_kind: dict[str, dict[str, str | None]] = {
        "svg": {"Date": None, "Creator": MAKER, "Description": description},
        "pdf": {"CreationDate": None, "Creator": MAKER, "Subject": description},
        "png": {"Software": MAKER, "Description": description},
    }
    return by_kind[kind]


def render(
    draw: Callable[[], Figure], kinds: Sequence[str], description: str = ""
) -> dict[str, bytes]:
    """As png, pdf or svg. It is drawn and laid out once, unless a letter has to be spelled out."""
    files, figure = {}, None
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for kind in sorted(kinds, key=lambda own: (own == "svg", own != "png")):
            token, buffer = _for_browser.set(kind == "svg"), io.BytesIO()
            try:
                if figure is None or (kind == "svg" and _spells_out(figure)):
                    figure = draw()
                figure.savefig(buffer, format=kind, dpi=300, metadata=_metadata(kind, description))
            finally:
                _for_browser.reset(token)
            figure.set_layout_engine(None)
            files[kind] = buffer.getvalue()
    return files


def _spells_out(figure: Figure) -> bool:
    return any("[U+" in text.get_text() for text in figure.findobj(Text))
