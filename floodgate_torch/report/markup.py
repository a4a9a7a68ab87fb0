"""Write users' text in LaTeX and in Markdown, so that it stays text."""

import re
import unicodedata
from collections.abc import Callable

from pylatexenc.latexencode import unicode_to_latex

#: The library leaves the first five alone, though a table's row would read them as markup or set
#: them wrongly. The dash stays easy to edit.
_SIGNS = {"[": "{[}", "]": "{]}", "*": "{*}", "|": "$|$", "`": r"\textasciigrave{}", "–": "--"}
#: The library sets these with no package: Latin, Greek, punctuation, and some symbols.
_IN_PLAIN_LATEX = re.compile("[ -~¡-ňŊ-žΆ-ΏΑ-ώ‒-‴€℃ℓ→∂∆−√∞≈≠≤≥]")
#: These commands exist only in the font encoding T1, which a user's document may not have chosen.
_NEEDS_T1 = re.compile(r"\\(k|dh|dj|ng|th|DH|DJ|NG|TH|guil\w+|quot\w+base)\b")
#: Each combining accent of Unicode has this command in LaTeX.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331",
        "`'^~=u.\"rHvdcb",
        strict=True,
    )
)
_ACCENTED = f"([A-Za-z])([{''.join(_ACCENTS)}])"
_LEVELS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def latex(text: str) -> str:
    r"""Write text in LaTeX that needs no package. A letter that it lacks becomes its code.

    >>> print(latex("Ω_1 & 5% of m² é 流"))
    \ensuremath{\Omega}\_1 \& 5\% of m\textsuperscript{2} \'e {[}U+6D41{]}
    """
    # Unicode has no single character for some accented letters, such as an x with a bar.
    letters = re.finditer(f"{_ACCENTED}|.", unicodedata.normalize("NFC", text), re.DOTALL)
    return "".join(_latex_letter(letter[0]) for letter in letters)


def _latex_letter(letter: str) -> str:
    if letter in _SIGNS:
        return _SIGNS[letter]
    if letter.isspace() or letter < " ":
        return " "
    # This is the ordinary form of a raised, a lowered, a wide or a mathematical letter.
    ordinary = unicodedata.normalize("NFKC", letter)
    if level := _LEVELS.get(unicodedata.decomposition(letter[0]).partition(" ")[0]):
        return f"{level}{{{latex(ordinary)}}}"
    if _IN_PLAIN_LATEX.fullmatch(letter):
        command = unicode_to_latex(letter, unknown_char_policy=_code, unknown_char_warning=False)
        needs_t1 = _NEEDS_T1.search(command)
        return rf"{{\fontencoding{{T1}}\selectfont{command}}}" if needs_t1 else command
    if parts := re.fullmatch(_ACCENTED, unicodedata.normalize("NFD", letter)):
        return rf"\{_ACCENTS[parts[2]]}{{{parts[1]}}}"
    return _code(letter) if ordinary == letter else latex(ordinary)


def _code(letter: str) -> str:
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def markdown(text: str) -> str:
    r"""Write text on one line of Markdown.

    >>> print(markdown("a|b <i> _c_"))
    a\|b \<i\> \_c\_
    """
    return re.sub(r"([\\`*_\[\]<>|$&~^@#])", r"\\\1", " ".join(text.split()))


def entities(text: str) -> str:
    """Write text so that both Markdown and HTML leave it alone, as TensorBoard needs."""
    return "".join(sign if sign.isalnum() or sign == " " else f"&#{ord(sign)};" for sign in text)


def markdown_table(header: list[str], rows: list[list[str]], escape: Callable[[str], str]) -> str:
    """Set a table whose cells are all escaped in one of those two ways."""
    lines = [" | ".join(map(escape, row)) for row in [header, *rows]]
    lines.insert(1, " | ".join([":--"] * len(header)))
    return "".join(f"| {line} |\n" for line in lines)
