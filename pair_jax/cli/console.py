"""Printing that never fails: on any encoding, and when nobody is reading any more."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import TextIO

_COMPILING = {"backend_compile_duration": 1, "cache_retrieval_time_sec": -1}  # JAX's events
_PATIENCE = 2.0  # seconds


@contextlib.contextmanager
def prepared() -> Iterator[None]:
    """Send the library's notices to stderr, and escape what the console cannot encode."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("pair_jax"), _Notices()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # Orbax gives the root logger a handler, which would print every notice again.
    propagate, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                _write(stream, "")


@contextlib.contextmanager
def telling_of_compiling() -> Iterator[None]:
    """Say so once, as soon as compiling has taken long enough to look like a hang."""
    import jax.monitoring

    spent, is_told = 0.0, False

    def listen(event: str, duration_secs: float, **_: object) -> None:
        nonlocal spent, is_told
        spent += _COMPILING.get(event.rpartition("/")[2], 0) * duration_secs
        if spent > _PATIENCE and not is_told:
            is_told = True
            tell("Compiling for data of this size. The programs are kept for the next run.")

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(self.format(record))


def show(result: str) -> None:
    """To stdout. A reader that has seen enough, such as ``head``, is no failure."""
    with contextlib.suppress(BrokenPipeError):
        _write(sys.stdout, result and f"{result}\n")


def tell(message: str) -> None:
    """To stderr."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, f"{message}\n")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Or Python would fail again on its way out, when it flushes what is left.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
