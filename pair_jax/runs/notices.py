"""The warnings of one job, which are kept for its result and its report."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

_kept: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class _Keeper(logging.Filter):
    """A filter, since a handler would stop Python from printing warnings where none is set up."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and (kept := _kept.get()) is not None:
            kept.append(record.getMessage())
        return True


logging.getLogger("pair_jax").addFilter(_Keeper())


@contextlib.contextmanager
def keeping_warnings() -> Iterator[None]:
    token = _kept.set([])
    try:
        yield
    finally:
        _kept.reset(token)


def warnings_so_far() -> tuple[str, ...]:
    """Each once, in their order."""
    return tuple(dict.fromkeys(_kept.get() or ()))
