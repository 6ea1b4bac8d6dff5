"""Numbers, lengths and text in the HDF5 files of beamlines, any of which may be absent."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pair_jax.files.units import METRES, length_unit

if TYPE_CHECKING:
    from h5py import Group

_MOST_VALUES = 10**6
_SECONDS = {"ms": 1e-3, "millisecond": 1e-3, "us": 1e-6, "µs": 1e-6, "microsecond": 1e-6}


class Length(NamedTuple):
    value: float
    unit: str | None

    def given_in(self, unit: str | None) -> float:
        """A length with no unit is taken to be in that one already."""
        return self.value * (METRES[self.unit] / METRES[unit] if self.unit and unit else 1)


def numbers(group: "Group", name: str | None) -> np.ndarray | None:
    """Flattened. None unless they are all finite."""
    item = group.get(name) if name else None
    if item is None or not 0 < (getattr(item, "size", 0) or 0) <= _MOST_VALUES:
        return None
    values = np.ravel(item[()]).astype(float) if item.dtype.kind in "biuf" else np.array([np.nan])
    return values if np.isfinite(values).all() else None


def number(group: "Group", *names: str | None) -> float | None:
    """The first of these that is stated and is not 0, which programs write for "unknown"."""
    found = (numbers(group, name) for name in names)
    return next((float(values[0]) for values in found if values is not None and values[0]), None)


def length(group: "Group", *names: str | None) -> Length | None:
    """The size of the first of these that is stated."""
    for name in filter(None, names):
        if value := number(group, name):
            return Length(abs(value), length_unit(attribute(group, name, "units")))
    return None


def seconds(group: "Group", name: str | None) -> np.ndarray | None:
    if name is None or (values := numbers(group, name)) is None:
        return None
    unit = (attribute(group, name, "units") or "").strip().lower()
    return values * _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s"), 1.0))


def holds(group: "Group", name: str) -> bool:
    """A broken link counts too, so that reading it names what is missing."""
    parent, _, last = name.rpartition("/")
    holder = group.get(parent) if parent else group
    return hasattr(holder, "keys") and holder.get(last, getlink=True) is not None


def attribute(group: "Group", name: str, key: str) -> str | None:
    attributes = getattr(group.get(name), "attrs", {})
    return text(attributes.get(key, attributes.get(key.removesuffix("s"))))


def stated_text(group: "Group", name: str) -> str | None:
    item = group.get(name)
    return text(item[()]) if getattr(item, "size", 0) == 1 else None


def text(value: Any) -> str | None:
    if value is None:
        return None
    parts = np.ravel(value).tolist()
    return ":".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
