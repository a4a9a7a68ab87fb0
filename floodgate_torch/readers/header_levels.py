"""One name for each column, from a header of two levels."""

import re
from collections import Counter
from collections.abc import Sequence

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–—%1]*|.*[/°^].*|[kMGmµμcn]?(m|g|s|N|Pa|J|W|K|V|Hz|L|mol)[23²³]?"
    r"|days?|years?|min|hr?|deg|rad|bar|psi|ft|lb|pp[mb]|none|unitless|dimensionless"
)


def looks_like_units(texts: Sequence[str]) -> bool:
    return sum(bool(_UNIT.fullmatch(text)) for text in texts) > len(texts) / 2


def repeats(names: Sequence[str]) -> bool:
    return any(name and count > 1 for name, count in Counter(names).items())


def filled_rightwards(names: Sequence[str]) -> list[str]:
    """A merged cell of a spreadsheet has its text in its first column only."""
    filled: list[str] = []
    for name in names:
        filled.append(name or (filled[-1] if filled else ""))
    return filled


def tells_apart(names: Sequence[str], level: Sequence[str]) -> bool:
    """Whether a second level gives each repeated name a different text."""
    pairs = [pair for pair in zip(names, level, strict=False) if pair[0]]
    return repeats(names) and len(level) >= len(names) and len(set(pairs)) == len(pairs)


def merged(upper: Sequence[str], lower: Sequence[str]) -> tuple[list[str], dict[str, list[int]]]:
    """The names, and the positions of those that one name stands for.

    The level that has the words names a column. The other is added where a name repeats.
    """
    worded = all(re.search(r"[^\W\d_]", text) for text in lower if text) and not repeats(lower)
    if worded and any(lower):
        return [own or group for group, own in zip(upper, lower, strict=False)], {}
    counts, names = Counter(upper), []
    series: dict[str, list[int]] = {}
    for position, (name, part) in enumerate(zip(upper, lower, strict=False)):
        several = bool(name and part) and counts[name] > 1
        names.append(f"{name}_{part}" if several else name)
        if several:
            series.setdefault(name, []).append(position)
    return names, series
