"""Sending diagnostics and progress to the log, each warning once."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from floodgate_torch.diagnostics.diagnostic import Diagnostic

logger = logging.getLogger("floodgate_torch")
_told: ContextVar[set[str] | None] = ContextVar("told", default=None)


@contextmanager
def told_once() -> Iterator[set[str]]:
    """Within this, nothing is told twice. Yields the keys of what has been."""
    told = _told.get()
    token = _told.set(told := set() if told is None else told)
    try:
        yield told
    finally:
        _told.reset(token)


def tell(diagnostics: Iterable[Diagnostic]) -> None:
    with told_once() as told:
        for each in diagnostics:
            level = logging.WARNING if each.severity == "warning" else logging.INFO
            if each.key not in told and logger.isEnabledFor(level):
                told.add(each.key)
                logger.log(level, "%s", each.message, extra={"code": each.code})
