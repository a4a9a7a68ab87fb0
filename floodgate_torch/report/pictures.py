"""A picture that fails costs that picture and a warning, never the numbers."""

import logging
from collections.abc import Callable
from typing import TypeVar

_Picture = TypeVar("_Picture")


def attempted(name: str, draw: Callable[[], _Picture]) -> _Picture | None:
    """What `draw` returns, or None if it raises."""
    try:
        return draw()
    except Exception as error:
        logging.getLogger("floodgate_torch").warning(
            f"Could not draw {name} ({type(error).__name__}: {error}). No number is affected."
        )
        return None
