"""Users' text in LaTeX and in Markdown, where it stays text."""

import re
import unicodedata
from itertools import groupby

_SYMBOLS = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"${c}$" for c in "<>|"},
    **{c: f"{{{c}}}" for c in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{'"': "''", "`": r"\textasciigrave{}", "’": "'", "–": "--", "—": "---", "−": "$-$"},
    **{"×": r"$\times$", "·": r"$\cdot$", "±": r"$\pm$", "°": r"$^\circ$", "…": r"\ldots{}"},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "€": r"\texteuro{}", "£": r"\pounds{}", "ß": r"\ss{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"λ": r"$\lambda$", "Λ": r"$\Lambda$", "ς": r"$\varsigma$"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308", "`'^~=.\"", strict=True))
_ACCENTS |= dict(zip("\u0306\u030a\u030b\u030c\u0327", "urHvc", strict=True))
_LEVELS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def latex(text: str) -> str:
    r"""In ASCII that needs no package. A letter that LaTeX lacks becomes its code.

    >>> print(latex("Ω_1 & 5% of m² é"))
    $\Omega$\_1 \& 5\% of m\textsuperscript{2} \'{e}
    """
    parts = []
    for level, letters in groupby(unicodedata.normalize("NFC", text), _level):
        own = "".join(map(_letter, letters))
        parts.append(f"{level}{{{own}}}" if level else own)
    return "".join(parts)


def _level(letter: str) -> str | None:
    return _LEVELS.get(unicodedata.decomposition(letter).partition(" ")[0])


def _letter(letter: str) -> str:
    base, *marks = list(letter if letter in _SYMBOLS else unicodedata.normalize("NFKD", letter))
    if not marks and base in _SYMBOLS:
        return _SYMBOLS[base]
    if not marks and base.isascii():
        return base if base.isprintable() else " "
    if not marks and "Α" <= base <= "ω" and (name := _GREEK.fullmatch(unicodedata.name(base, ""))):
        return f"$\\{name[2].lower() if name[1] == 'SMALL' else name[2].capitalize()}$"
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def markdown(text: str) -> str:
    r"""
    >>> print(markdown("a|b <i> _c_"))
    a\|b \<i\> \_c\_
    """
    return re.sub(r"([\\`*_\[\]<>|$&~^@#])", r"\\\1", " ".join(text.split()))
