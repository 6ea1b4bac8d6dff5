"""The HDF5 layouts of beamlines: Data Exchange, and NeXus NXtomo."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pair_jax.ct.scans.angles import in_degrees
from pair_jax.ct.scans.recording import Decisions, Field, NoAngles, Recording
from pair_jax.files.arrays import read_file
from pair_jax.files.checks import BadFile, reading
from pair_jax.files.stacks import Stack, open_stack
from pair_jax.files.units import METRES, length_unit

if TYPE_CHECKING:
    from h5py import File, Group

_PROJECTION, _FLAT, _DARK, _INVALID = range(4)  # NXtomo's image keys
_INSTRUMENT = "measurement/instrument"
_AT_THE_OBJECT = (
    "detector/{}_actual_pixel_size",
    "detector/actual_pixel_size_{}",
    "detection_system/objective/resolution",
    "objective/resolution",
)
_AT_THE_DETECTOR = ("detector/{}_pixel_size", "detector/pixel_size_{}", "detector/pixel_size")
_MAGNIFICATION = (
    "detection_system/objective/magnification",
    "detector/objective/magnification",
    "objective/magnification",
)

Length = tuple[float, str | None]


def open_beamline(
    path: Path, key: str | None, angles: np.ndarray | None, decisions: Decisions
) -> Recording | None:
    """None if the file has neither layout, or the key names no scan in it."""
    import h5py

    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        if key is None and _holds(file, "exchange/data"):
            return _data_exchange(path, file, "exchange", angles, decisions)
        if key is not None and not isinstance(file.get(key), h5py.Group):
            return None
        if key is not None and re.fullmatch(r"/?exchange\w*/?", key):
            return _data_exchange(path, file, key.strip("/"), angles, decisions)
        groups = [name for name in ([key] if key else file) if _is_nxtomo(file.get(name))]
        inner = (
            f"{name}/{part}"
            for name in ([key] if key else file)
            if isinstance(group := file.get(name), h5py.Group)
            and _text(group.attrs.get("NX_class")) == "NXentry"
            for part in group
        )
        entries = groups or [name for name in inner if _is_nxtomo(file.get(name))]
        if len(entries) > 1:
            raise BadFile(
                f"{path}: holds {len(entries)} scans ({', '.join(entries[:6])}). "
                f"Name one, as in {path}:{entries[0]}"
            )
        return _nxtomo(path, file, entries[0].strip("/"), angles, decisions) if entries else None


def _data_exchange(
    path: Path, file: "File", group: str, angles: np.ndarray | None, decisions: Decisions
) -> Recording:
    axes = _names(_attribute(file, f"{group}/data", "axes"))

    def frames(name: str) -> Stack:
        stack = open_stack(f"{path}:/{group}/{name}")
        own = _names(_attribute(file, f"{group}/{name}", "axes"))
        rank = file[f"{group}/{name}"].ndim
        if rank == 2 and name == "data":  # one sinogram
            return stack.transposed((2, 0, 1) if own[:1] == ["x"] else (1, 0, 2))
        return stack.transposed(_order(f"{path}:/{group}/{name}", own or axes * (rank == 3)))

    def fields(name: str) -> tuple[Field, ...]:
        is_empty = getattr(file.get(f"{group}/{name}"), "size", 1) in (0, None)
        return (Field(frames(name)),) if _holds(file, f"{group}/{name}") and not is_empty else ()

    data = frames("data")
    if angles is None:
        names = [f"{group}/{name}" for name in (*axes, "theta") if name.lower() not in ("x", "y")]
        if (theta := next((name for name in names if _holds(file, name)), None)) is None:
            raise NoAngles(f"{path}: has no /{group}/theta. Give the angles with --angles.")
        unit = _attribute(file, theta, "units")
        angles = in_degrees(read_file(path, theta), unit, f"{path}: /{theta}", decisions)
    if not axes and len(data) != len(angles) and data.shape[1] == len(angles):
        decisions.doubt(
            f"{path}: states no axes, and is read as (rows, angles, rays) by its shape."
        )
        axes = ["y", "theta", "x"]
        data = frames("data")
    lengths = _lengths(*(_exchange_pixel(file, axis) for axis in "xy"))
    return Recording(str(path), data, angles, fields("data_white"), fields("data_dark"), **lengths)


def _exchange_pixel(file: "File", axis: str) -> Length | None:
    def first(names: tuple[str, ...]) -> Length | None:
        found = (_length(file, f"{_INSTRUMENT}/{name.format(axis)}") for name in names)
        return next(filter(None, found), None)

    if (actual := first(_AT_THE_OBJECT)) or not (pixel := first(_AT_THE_DETECTOR)):
        return actual
    return pixel[0] / (first(_MAGNIFICATION) or (1.0, None))[0], pixel[1]


def _order(where: str, axes: list[str]) -> tuple[int, ...]:
    """Where the views, the rows and the rays are, among axes such as ``y:theta:x``."""
    names = [name.lower() for name in axes]
    if not names or names == ["y", "x"]:
        return 0, 1, 2
    if names == ["x", "y"]:
        return 0, 2, 1
    rows = next((name for name in ("y", "z") if name in names), None)
    if len(set(names)) != 3 or len(names) != 3 or "x" not in names or rows is None:
        raise BadFile(f"{where}: has the axes '{':'.join(axes)}'. They must be theta, y and x.")
    return 3 - names.index(rows) - names.index("x"), names.index(rows), names.index("x")


def _is_nxtomo(group: Any) -> bool:
    if not hasattr(group, "keys"):
        return False
    definition = group.get("definition")
    is_stated = getattr(definition, "size", 0) == 1 and _text(definition[()]) == "NXtomo"
    return is_stated or any(_member(group, name) for name in ("image_key", "rotation_angle"))


def _member(entry: "Group", name: str) -> str | None:
    """The path of a detector's or sample's field within an entry, whatever its groups' names."""
    import h5py

    def groups(parent: Any, kind: str) -> list[str]:
        children = {part: parent.get(part) for part in parent} if parent is not None else {}
        return [
            part
            for part, child in children.items()
            if isinstance(child, h5py.Group)
            and (part == kind or _text(child.attrs.get("NX_class")) == f"NX{kind}")
        ]

    places = [
        f"{instrument}/{detector}"
        for instrument in groups(entry, "instrument")
        for detector in groups(entry[instrument], "detector")
    ]
    places += groups(entry, "sample") + groups(entry, "data")
    found = [f"{place}/{name}" for place in places if _holds(entry, f"{place}/{name}")]
    return next((place for place in found if entry.get(place) is not None), next(iter(found), None))


def _nxtomo(
    path: Path, file: "File", name: str, angles: np.ndarray | None, decisions: Decisions
) -> Recording:
    def member(field: str) -> str | None:
        return (place := _member(file[name], field)) and f"/{name}/{place}"

    if (data := member("data")) is None:
        raise BadFile(f"{path}: /{name} has no instrument/detector/data.")
    frames = open_stack(f"{path}:{data}")
    listed = member("image_key_control") or member("image_key")  # the first marks checking views
    keys = read_file(path, listed).ravel() if listed else np.zeros(len(frames), int)
    if len(keys) != len(frames) or not np.isin(keys, range(-1, _INVALID + 1)).all():
        raise BadFile(f"{path}: {listed} must hold 0, 1, 2 or 3 for each of {len(frames)} frames.")
    if not (views := np.flatnonzero(keys == _PROJECTION)).size:
        raise BadFile(f"{path}: {listed} marks no frame as a projection.")
    if skipped := int(np.isin(keys, (-1, _INVALID)).sum()):
        decisions.say(f"Left out {skipped} frames that the file marks as invalid or for checking.")
    if angles is None:
        if (place := member("rotation_angle")) is None:
            raise NoAngles(f"{path}: has no rotation_angle. Give the angles with --angles.")
        stated, unit = read_file(path, place).ravel(), _attribute(file, place, "units")
        stated = stated[views] if len(stated) == len(frames) else stated
        angles = in_degrees(stated, unit, f"{path}: {place}", decisions)
    elif len(angles) == len(frames):
        angles = angles[views]

    def fields(key: int) -> tuple[Field, ...]:
        chosen = np.flatnonzero(keys == key)
        before = np.searchsorted(views, chosen)
        return tuple(Field(frames.take(chosen[before == n]), int(n)) for n in np.unique(before))

    def length(field: str) -> Length | None:
        place = member(field)
        return _length(file, place) if place else None

    # A sample's own pixel size is the detector's over the magnification, and so comes first.
    pixels = (
        _length(file, f"{name}/sample/{a}_pixel_size") or length(f"{a}_pixel_size") for a in "xy"
    )
    return Recording(
        str(path),
        frames.take(views),
        angles,
        fields(_FLAT),
        fields(_DARK),
        ceiling=(length("saturation_value") or (None,))[0],
        **_lengths(*pixels),
    )


def _lengths(across: Length | None, along: Length | None) -> dict[str, Any]:
    if across is None:
        return {}
    (spacing, unit), (height, other) = across, along or across
    height *= METRES[other] / METRES[unit] if unit and other else 1
    return {"ray_spacing": spacing, "row_spacing": height, "unit": unit}


def _length(file: "File", name: str) -> Length | None:
    item = file.get(name)
    if not getattr(item, "size", 0) or item.dtype.kind not in "iuf" or item.size > 10**6:
        return None
    value = float(np.ravel(item[()])[0])
    return (value, length_unit(_attribute(file, name, "units"))) if 0 < value < np.inf else None


def _holds(group: "Group", name: str) -> bool:
    """A broken link counts too, so that reading it names what is missing."""
    parent, _, last = name.rpartition("/")
    holder = group.get(parent) if parent else group
    return hasattr(holder, "keys") and holder.get(last, getlink=True) is not None


def _attribute(file: "File", name: str, attribute: str) -> str | None:
    attributes = getattr(file.get(name), "attrs", {})
    return _text(attributes.get(attribute, attributes.get(attribute.removesuffix("s"))))


def _text(value: Any) -> str | None:
    if value is None:
        return None
    parts = np.ravel(value).tolist()
    return ":".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)


def _names(axes: str | None) -> list[str]:
    return re.findall(r"\w+", axes or "")
