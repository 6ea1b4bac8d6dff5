"""Printing that never fails: on any encoding, and when nobody is reading any more."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import TextIO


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
