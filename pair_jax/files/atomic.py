"""Replace a file all at once, or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .guard import Source, check_unread, reserve, target_of
from .provenance import MARK, keep_foreign


def claim(path: Source) -> None:
    """Announce an output file before any work is done. Changes nothing on disk.

    It fails now if the file cannot be written, was read or is another output. Within `guarded`,
    a reader that comes upon the file later fails too.
    """
    check_writable(path)
    reserve(path)


def claim_as(path: Source, what: str, suffixes: tuple[str, ...]) -> None:
    """`claim`, for a file that must have one of these endings."""
    if os.path.splitext(path)[1].lower() not in suffixes:
        raise ValueError(f"{path}: the name of the {what} must end in {' or '.join(suffixes)}.")
    claim(path)


def check_writable(path: Source, *, own: bool = False) -> None:
    """Fail if `path` cannot or must not be replaced or created. `own` is `check_unread`'s."""
    target = target_of(path)
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{path}: is a folder. Name a file to write.")
    if os.path.exists(target) and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"{path}: is read-only or not a plain file. Choose another name.")
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    if not folder.is_dir():
        raise NotADirectoryError(f"{path}: {folder} is a file, not a folder. Choose another path.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{path}: cannot write in {folder}. Choose another folder.")
    check_unread(path, own=own)


@contextmanager
def writing(path: Source) -> Iterator[None]:
    """Word a failure to write, such as a full disk, under the name that the user gave."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or " ".join(str(error).split())[:120]
        raise OSError(f"{path}: cannot be written ({cause}). Choose another place.") from error


def put_in_place(new: Path, target: Path, mark: str | None = MARK) -> None:
    """What is there is kept unless it has the ``mark``. With None, it is the caller's own."""
    if target.exists():
        shutil.copymode(target, new)
    if mark:
        keep_foreign(target, new, mark)
    os.replace(new, target)


@contextmanager
def replacing(path: Source, *, own: bool = False, mark: str = MARK) -> Iterator[BinaryIO]:
    """Yield a file beside `path` that takes its place if the block ends cleanly."""
    check_writable(path, own=own)
    target = target_of(path)
    # Not mkstemp, whose files only their owner may read.
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            put_in_place(temporary, target, None if own else mark)
        finally:
            temporary.unlink(missing_ok=True)


def write_text(path: Source, text: str, *, own: bool = False) -> None:
    """Write UTF-8 text atomically, creating parent folders. `own` is `check_unread`'s."""
    with replacing(path, own=own) as file:
        file.write(text.encode("utf-8"))
