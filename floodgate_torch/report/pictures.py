"""A picture that fails costs that picture and a warning, never the numbers."""

from collections.abc import Callable
from typing import TypeVar

from floodgate_torch.diagnostics.telling import tell
from floodgate_torch.diagnostics.wording import Code

#: In every figure and page, by which we know it for ours.
MAKER = "Made by floodgate-torch"
_Picture = TypeVar("_Picture")


def attempted(name: str, draw: Callable[[], _Picture]) -> _Picture | None:
    """What `draw` returns, or None if it raises."""
    try:
        return draw()
    except Exception as error:
        tell([Code.PICTURE_FAILED(picture=name, error=f"{type(error).__name__}: {error}")])
        return None
