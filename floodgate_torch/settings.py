"""Reading YAML within the limits, and validating settings with messages meant for people."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError
from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from floodgate_torch import limits
from floodgate_torch.decoding import declared_lines
from floodgate_torch.errors import FloodgateError, unknown


class Settings(BaseModel):
    """A frozen set of options in which an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def checked(cls, values: object, place: object) -> Self:
        """Validate `values`, naming `place` and the key in the error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = error.errors()
            first = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
            key = ".".join(str(part) for part in first["loc"])
            if first["type"] == "extra_forbidden":
                reason = str(unknown("key", key, cls._keys_beside(first["loc"])))
            elif first["type"] == "missing":
                reason = f"{key} is missing."
            else:
                found = repr(first["input"])[:80]
                reason = f"{key or 'the content'} is {found}. {first['msg']}."
            raise FloodgateError(f"{place}: {reason}") from None

    @classmethod
    def _keys_beside(cls, location: tuple[int | str, ...]) -> list[str]:
        section: Any = cls
        for part in location[:-1]:
            annotation = section.model_fields[part].annotation
            section = getattr(annotation, "__args__", [annotation])[0]
        return [".".join([*map(str, location[:-1]), key]) for key in section.model_fields]


def read_yaml(path: Path) -> Any:
    """Plain data from a YAML 1.2 file, where `NO` is text and `1e-3` a number."""
    limits.require_at_most(path.stat().st_size, limits.CONFIG_BYTES, "bytes", path)
    text = "\n".join(declared_lines(path))
    try:
        _check_size(text, path)
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError, TypeError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise FloodgateError(f"{path}{line}: not valid YAML: {problem}.") from None


def _check_size(text: str, path: Path) -> None:
    """Measure the nesting, and the values that aliases expand to, before anything is built."""
    values = 0
    opened: list[tuple[str | None, int]] = []
    anchored: dict[str | None, int] = {}
    for event in YAML(typ="safe", pure=True).parse(text):
        if isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            anchored[anchor] = values - before
        elif isinstance(event, events.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise FloodgateError(f'{path}: the alias "{event.anchor}" contains itself.')
            values += anchored.get(event.anchor, 1)
        else:
            values += 1
        limits.require_at_most(len(opened), limits.CONFIG_DEPTH, "levels of nesting", path)
        limits.require_at_most(values, limits.CONFIG_VALUES, "values", path)
