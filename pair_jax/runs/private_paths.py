"""The paths of a run's training data, which stay on their owner's machine.

A run is shared, and a path can name a patient or a project. So ``run.json`` holds a random token in
its place, and the user's cache holds the path under that token, for ``--resume`` and ``info``.
"""

import contextlib
import os
import re
import secrets

from pair_jax.caches import cache_folder
from pair_jax.files.sources import Source

_TOKEN = re.compile("private-path-[0-9a-f]{32}")


def concealed(path: Source) -> str:
    """A token for the path. With no cache to write in, ``--resume`` will ask for the path again."""
    if is_token(path):
        return os.fspath(path)
    token = f"private-path-{secrets.token_hex(16)}"
    if folder := cache_folder("paths"):
        with contextlib.suppress(OSError):
            (folder / token).write_bytes(os.fsencode(path))
    return token


def revealed(token: Source) -> Source:
    """The path that a token stands for, if this machine knows it."""
    if is_token(token) and (folder := cache_folder("paths")):
        with contextlib.suppress(OSError):
            return os.fsdecode((folder / token).read_bytes())
    return token


def is_token(path: object) -> bool:
    return isinstance(path, str) and bool(_TOKEN.fullmatch(path))
