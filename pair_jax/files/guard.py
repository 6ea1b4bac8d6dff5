"""The one guard against an output that replaces an input, or another output."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

Source = str | os.PathLike[str]
# The device and inode of the nearest part of a path that exists, then the names below it.
_Identity = tuple[int | str, ...]


class Overwrite(ValueError):
    """An output would replace a file that must be kept."""


@dataclass
class _Ledger:
    """Real paths, each with its name as given. An inode is looked up late, as it may be reused."""

    read: dict[Path, Source] = field(default_factory=dict)
    protected: dict[Path, Source] = field(default_factory=dict)
    claimed: dict[Path, Source] = field(default_factory=dict)


_ledger: ContextVar[_Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def guarded() -> Iterator[None]:
    """Within the block, no writer of this package replaces a file that one of its readers read.

    That includes a folder's images and the files that another file names, under any spelling or
    link. A block within a block joins the outer one.
    """
    token = _ledger.set(_ledger.get() or _Ledger())
    try:
        yield
    finally:
        _ledger.reset(token)


def protect(path: Source) -> None:
    """Keep outputs off a file, or out of a whole folder, whether or not it exists yet."""
    if (ledger := _ledger.get()) is None:
        return
    real = target_of(path)
    ledger.protected[real] = path
    for target, name in ledger.claimed.items():
        if _overlaps(target, real):
            raise _is_protected(name, path)


def record(path: Source) -> None:
    """Note that a file is read. Fails at once if an output has claimed it."""
    real = target_of(path)
    if (ledger := _ledger.get()) is None or real in ledger.read or os.path.isdir(real):
        return
    ledger.read[real] = path
    for target, name in ledger.claimed.items():
        if _is_within(real, target):
            raise _is_input(name, path)


def files_read() -> list[Path]:
    """Every file that was read so far within `guarded`."""
    return sorted(ledger.read) if (ledger := _ledger.get()) else []


def check_unread(path: Source, *, own: bool = False) -> None:
    """Fail if writing to `path`, a file or a folder, would replace what must be kept.

    With `own`, the caller is the owner of what `protect` shields, as a run is of its report.
    """
    if (ledger := _ledger.get()) is None:
        return
    target = target_of(path)
    if os.path.exists(target):
        identity, is_folder = _identity(target), target.is_dir()
        for real, name in ledger.read.items():
            if _is_within(real, target) if is_folder else _identity(real) == identity:
                raise _is_input(path, name)
    for real, name in ledger.protected.items():
        if not own and _overlaps(target, real):
            raise _is_protected(path, name)


def reserve(path: Source) -> None:
    """Take `path` for one output, so that neither a reader nor another output may have it."""
    if (ledger := _ledger.get()) is None:
        return
    target = target_of(path)
    for other, name in ledger.claimed.items():
        if _is_within(target, other) or _is_within(other, target):
            raise Overwrite(f"{path}: clashes with the output {name}. Give each its own name.")
    ledger.claimed[target] = path


def target_of(path: Source) -> Path:
    """The file that writing to `path` changes: a link stays a link."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _identity(path: Path) -> _Identity:
    try:
        status = path.stat()
    except OSError:
        # Whether the disk tells cases apart is unknown until the file exists.
        return (*_identity(path.parent), path.name.casefold()) if path.name else (str(path),)
    # Some network drives number no inodes.
    return (status.st_dev, status.st_ino) if status.st_ino else (str(path).casefold(),)


def _is_within(path: Path, place: Path) -> bool:
    return _identity(place) in map(_identity, (path, *path.parents))


def _overlaps(target: Path, place: Path) -> bool:
    """Whether `target` lies in `place`, or is what a link in there leads to."""
    if _is_within(target, place):
        return True
    members = place.rglob("*") if os.path.isdir(place) and os.path.exists(target) else ()
    return _identity(target) in map(_identity, members)


def _is_input(output: Source, source: Source) -> Overwrite:
    alias = "" if os.fspath(output) == os.fspath(source) else f" ({source})"
    return Overwrite(f"{output}: is also an input{alias}. Choose another name for the output.")


def _is_protected(output: Source, place: Source) -> Overwrite:
    return Overwrite(
        f"{output}: would change {place}, which is an input. Choose another name for the output."
    )
