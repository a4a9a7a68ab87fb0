"""Reading YAML within the limits, and writing values that read back as they are."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import declared_lines

_PLAIN = re.compile(r"[A-Za-z][\w.]*( [\w.]+)*", re.ASCII)
#: Words that some reader of YAML takes for a truth value or for nothing.
_RESERVED = frozenset(["true", "false", "null", "yes", "no", "on", "off", "y", "n"])


def read_yaml(path: Path) -> Any:
    """Read plain data from a YAML 1.2 file, where `NO` is text and `1e-3` a number."""
    limits.require_at_most(path.stat().st_size, limits.CONFIG_BYTES, "bytes", path)
    text = "\n".join(declared_lines(path))
    try:
        _check_size(text, path)
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError, TypeError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise FloodgateError(f"{path}{line}: this is not valid YAML: {problem}.") from None


def _check_size(text: str, path: Path) -> None:
    """Measure the nesting, and the values that aliases expand to, before anything is built."""
    values = 0
    # For each open collection, its anchor and the number of values before it.
    opened: list[tuple[str | None, int]] = []
    values_by_anchor: dict[str | None, int] = {}
    for event in YAML(typ="safe", pure=True).parse(text):
        if isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            values_by_anchor[anchor] = values - before
        elif isinstance(event, events.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise FloodgateError(f'{path}: the alias "{event.anchor}" contains itself.')
            values += values_by_anchor.get(event.anchor, 1)
        else:
            values += 1
        limits.require_at_most(len(opened), limits.CONFIG_DEPTH, "levels of nesting", path)
        limits.require_at_most(values, limits.CONFIG_VALUES, "values", path)


def inline_yaml(value: Any) -> str:
    """Write a value on one line, in the form that YAML 1.1 and 1.2 read alike."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(": ".join(map(inline_yaml, pair)) for pair in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inline_yaml, value)) + "]"
    if isinstance(value, float):
        # YAML 1.1 takes 1e-07 for text, unless it has a decimal point.
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value).removesuffix(".0"))
    if isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() not in _RESERVED:
        return value
    # JSON would escape an emoji as two halves, which YAML does not put together again.
    text = json.dumps(value, ensure_ascii=False)
    return "".join(sign if sign.isprintable() else f"\\U{ord(sign):08x}" for sign in text)
