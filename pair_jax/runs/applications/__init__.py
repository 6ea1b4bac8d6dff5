"""The kinds of problem. Each is a folder here, and a name in `NAMES`.

A folder's ``__init__`` gives its ``SUMMARY`` and its ``FLAGS`` of ``train``, and imports nothing
slow. Its ``application`` module gives its subclass of `Application`, as ``APPLICATION``.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pair_jax.runs.application import Application

NAMES = ("ct", "size-free", "seismic", "pairs")


def listing(name: str) -> ModuleType:
    if name not in NAMES:
        raise ValueError(f"there is no application {name!r}")
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")


def class_of(name: str) -> "type[Application]":
    return importlib.import_module(f"{listing(name).__name__}.application").APPLICATION
