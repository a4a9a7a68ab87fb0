"""Rules for the names of inputs, outputs and groups."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError, listing, unknown


def checked_names(names: Iterable[object], kind: str, limit: int) -> tuple[str, ...]:
    """Names as text: at least one, all different, none blank or holding a control character."""
    texts = (str(names),) if isinstance(names, str) else tuple(str(name) for name in names)
    if not texts:
        raise FloodgateError(f"At least one {kind} is needed.")
    limits.require_at_most(len(texts), limit, f"{kind}s", "The study")
    for text in texts:
        limits.require_at_most(len(text), limits.NAME_CHARACTERS, "characters", f"One {kind}")
        if not text.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
            raise FloodgateError(f"The {kind} {text!r} is blank or holds a control character.")
    repeated = [text for text, count in Counter(texts).items() if count > 1]
    if repeated:
        raise FloodgateError(f"The {kind} {listing(repeated)} is given more than once.")
    return texts


def default_outputs(count: int) -> tuple[str, ...]:
    """Names for outputs that have none."""
    return ("y",) if count == 1 else tuple(f"y{number + 1}" for number in range(count))


def positions(wanted: Iterable[str], names: Sequence[str], kind: str) -> list[int]:
    """Where each wanted name stands among `names`."""
    place = {name: position for position, name in enumerate(names)}
    found = []
    for name in wanted:
        if name not in place:
            raise unknown(kind, name, names)
        found.append(place[name])
    return found


def folded(name: str) -> str:
    """A name without what people do not count as a difference: case, spacing, Unicode form."""
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())
