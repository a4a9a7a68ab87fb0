"""Looking inside a user's model."""

import io
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle


def parts_of(model: Any, wanted: Callable[[Any], bool]) -> list[Any]:
    """Find the wanted objects within a model, at any depth and in its functions' closures."""
    parts = []

    class Visitor(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            if not wanted(part):
                return None
            parts.append(part)
            return "found"

    # Pickling only serves to visit every part. A model need not survive it.
    with suppress(Exception):
        Visitor(io.BytesIO()).dump(model)
    return parts
