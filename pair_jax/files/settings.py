"""Small TOML files of settings, such as a scan's geometry or a survey."""

import difflib
import json
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import write_text
from .checks import BadFile
from .lists import read_numbers
from .sources import Source, split_source
from .text import decode

_MOST_VALUES = 100_000


def read_settings(source: Source, names: Collection[str], lists: Collection[str]) -> dict[str, Any]:
    """The settings in a file, which may stand under one heading.

    One of the ``lists`` may also be the name of a text file beside it, or a table of ``start``,
    ``stop`` (included) and either ``count`` or ``step``.
    """
    path, _ = split_source(source)
    try:
        settings = tomllib.loads(decode(path))
    except tomllib.TOMLDecodeError as error:
        raise BadFile(f"{path}: is not valid TOML ({error}). Write lines like: a = 1.5") from None
    if not settings:
        raise BadFile(f"{path}: holds no settings. Write lines like: a = 1.5")
    if len(settings) == 1 and isinstance(inner := next(iter(settings.values())), dict):
        settings = settings if settings.keys() <= set(names) else inner
    for name, value in settings.items():
        if name not in names:
            close = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(names)}."
            raise BadFile(f"{path}: there is no setting '{name}'. {hint}")
        if name in lists and isinstance(value, str):
            settings[name] = read_numbers(path.parent / value).tolist()
        elif name in lists and isinstance(value, dict):
            settings[name] = _range(path, name, value)
    return settings


def write_settings(path: Source, settings: Mapping[str, Any]) -> None:
    """Numbers, words and lists of numbers, which JSON writes as TOML does."""
    plain = {name: np.asarray(value).tolist() for name, value in settings.items()}
    lines = (
        f"{name} = {json.dumps(value)}\n" for name, value in plain.items() if value is not None
    )
    write_text(path, "".join(lines))


def _range(path: Path, name: str, table: dict[str, Any]) -> list[float]:
    numeric = all(type(value) in (int, float) for value in table.values())
    if numeric and table.keys() in ({"start", "stop", "count"}, {"start", "stop", "step"}):
        start, stop = table["start"], table["stop"]
        step = table.get("step") or (stop - start) / max(table.get("count", 0) - 1, 1)
        count = table.get("count", np.floor((stop - start) / step + 1e-6) + 1 if step else 0)
        if 1 <= count <= _MOST_VALUES and not count % 1 and table.get("step") != 0:
            return (start + step * np.arange(count)).tolist()
    raise BadFile(
        f"{path}: {name} must be a list, a file, or a range of at most {_MOST_VALUES:,} such as "
        "{ start = 0, stop = 180, count = 181 } or { start = 0, stop = 180, step = 1 }."
    )
