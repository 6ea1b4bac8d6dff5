"""NeXus files of the application definition NXtomo."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pair_jax.ct.scans.angles import GivenAngles, in_degrees
from pair_jax.ct.scans.metadata import (
    Length,
    attribute,
    holds,
    length,
    number,
    numbers,
    seconds,
    stated_text,
    text,
)
from pair_jax.ct.scans.optics import with_optics
from pair_jax.ct.scans.recording import Decisions, Field, NoAngles, Recording
from pair_jax.files.arrays import read_file
from pair_jax.files.checks import BadFile
from pair_jax.files.sources import is_angles_name
from pair_jax.files.stacks import Stack, open_stack
from pair_jax.files.units import length_unit

if TYPE_CHECKING:
    from h5py import File, Group

_PROJECTION, _INVALID = 0, 3  # image keys
_KEYS = {"flats": 1, "darks": 2}
_MOTOR = re.compile(r"omega|phi|(^|_)s?rot", re.IGNORECASE).search
_LEAST_TURN = 0.5  # in either unit: a motor that stands still flickers by less


@dataclasses.dataclass(frozen=True)
class Entry:
    """One scan in an open file. Its groups are found by their class, whatever their names."""

    path: Path
    group: "Group"

    @classmethod
    def find(cls, path: Path, file: "File", key: str | None) -> "Entry | None":
        """The one that the key names, or the file's only one."""
        names = [key] if key else list(file)
        inner = (
            f"{name}/{part}"
            for name in names
            if _is_of_class(file.get(name), "entry")
            for part in file[name]
        )
        found = [name for name in names if cls._is_one(path, file.get(name))]
        found = found or [name for name in inner if cls._is_one(path, file.get(name))]
        if len(found) > 1:
            raise BadFile(
                f"{path}: holds {len(found)} scans ({', '.join(found[:6])}). "
                f"Name one, as in {path}:{found[0]}"
            )
        return cls(path, file[found[0]]) if found else None

    @classmethod
    def _is_one(cls, path: Path, group: Any) -> bool:
        if not hasattr(group, "keys"):
            return False
        has_fields = any(map(cls(path, group).member, ("image_key", "rotation_angle")))
        return has_fields or stated_text(group, "definition") == "NXtomo"

    def places(self, kind: str) -> list[str]:
        """The entry's groups of a class, or those of its instrument."""
        parents = [""] + [f"{name}/" for name in _children(self.group, "instrument")]
        return [
            parent + name
            for parent in parents
            for name in _children(self.group[parent] if parent else self.group, kind)
        ]

    @property
    def detector(self) -> str | None:
        """A beamline also has monitors. The camera has the image keys, or else images."""

        def rank(place: str) -> tuple[bool, int]:
            images = self.group.get(f"{place}/data")
            return holds(self.group, f"{place}/image_key"), getattr(images, "ndim", 3)

        having = [place for place in self.places("detector") if len(self.group[place])]
        return max(having, key=rank, default=None)

    def member(self, name: str, places: list[str] | None = None) -> str | None:
        """Where a field is: by default in the detector, the sample or the data."""
        if places is None:
            places = [*filter(None, [self.detector]), *self.places("sample"), *self.places("data")]
        found = [f"{place}/{name}" for place in places if holds(self.group, f"{place}/{name}")]
        return next((one for one in found if self.group.get(one) is not None), [*found, None][0])

    def source_of(self, member: str) -> str:
        return f"{self.group.name}/{member}"

    def frames(self) -> tuple[Stack, np.ndarray]:
        """All of them, and the key of each."""
        if (data := self.member("data")) is None:
            raise BadFile(f"{self.path}: {self.group.name} has no instrument/detector/data.")
        frames = open_stack(f"{self.path}:{self.source_of(data)}")
        # The first also marks the views that only check the alignment.
        if (listed := self.member("image_key_control") or self.member("image_key")) is None:
            return frames, np.zeros(len(frames), int)
        keys = read_file(self.path, self.source_of(listed)).ravel()
        if len(keys) != len(frames) or not np.isin(keys, range(-1, _INVALID + 1)).all():
            raise BadFile(
                f"{self.path}: {self.source_of(listed)} must hold 0, 1, 2 or 3 for each of "
                f"{len(frames)} frames."
            )
        return frames, keys

    def exposures(self, count: int) -> np.ndarray | None:
        times = seconds(self.group, self.member("count_time") or self.member("exposure_time"))
        return np.resize(times, count) if times is not None and len(times) in (1, count) else None

    def fields(self, role: str) -> tuple[Field, ...]:
        """The ``"flats"`` or the ``"darks"``, in the groups that were taken together."""
        frames, keys = self.frames()
        chosen, times = np.flatnonzero(keys == _KEYS[role]), self.exposures(len(keys))
        before = np.searchsorted(np.flatnonzero(keys == _PROJECTION), chosen)
        groups = {int(view): chosen[before == view] for view in np.unique(before)}
        return tuple(
            Field(frames.take(some), view, None if times is None else times[some].mean() or None)
            for view, some in groups.items()
        )

    @property
    def lateral_and_upright(self) -> tuple[str, str]:
        """The names of those axes: McStas's, or the ESRF's in its files before version 2."""
        system = text(self.group.attrs.get("NeXus_Coordinate_System"))
        version = text(self.group.attrs.get("version")) or ""
        is_old = version.startswith("1.") and "image_key_control" in self.group.get(
            self.detector or "", ()
        )
        return ("y", "z") if system == "ESRF" or (system is None and is_old) else ("x", "y")


def open_nxtomo(
    entry: Entry, angles: GivenAngles | None, given: Mapping[str, Field], decisions: Decisions
) -> Recording:
    (frames, keys), path = entry.frames(), entry.path
    if not (views := np.flatnonzero(keys == _PROJECTION)).size:
        raise BadFile(f"{path}: its image_key marks no frame as a projection.")
    if skipped := int(np.isin(keys, (-1, _INVALID)).sum()):
        decisions.say(f"Left out {skipped} frames that the file marks as invalid or for checking.")
    if angles is None:
        place = entry.member("rotation_angle") or _other_angles(entry, keys, decisions)
        if place is None:
            raise NoAngles(f"{path}: has no rotation_angle. Give the angles with --angles.")
        stated, unit = (
            read_file(path, entry.source_of(place)),
            attribute(entry.group, place, "units"),
        )
        stated = stated.ravel()[views] if stated.size == len(frames) else stated
        degrees = in_degrees(stated, unit, f"{path}: {entry.source_of(place)}", decisions)
    elif not angles.fit(len(views)) and angles.fit(len(frames)):
        degrees = angles.of(len(frames), decisions)[views]
    else:
        degrees = angles.of(len(views), decisions)
    fields = {role: (given[role],) if role in given else entry.fields(role) for role in _KEYS}
    times = entry.exposures(len(frames))
    recording = Recording(
        str(path),
        frames.take(views),
        degrees,
        fields["flats"],
        fields["darks"],
        ceiling=number(entry.group, entry.member("saturation_value")),
        exposures=times[views] if times is not None and (times[views] > 0).all() else None,
    )
    recording = _with_lengths(recording, entry, decisions)
    recording = dataclasses.replace(recording, shifts=_shifts(recording, entry, keys))
    for axis in _flipped_axes(entry):
        way = "upside down" if axis == 1 else "mirrored from left to right"
        decisions.say(f"The file states that its images are {way}, so they are flipped.")
        recording = recording.with_each_stack(functools.partial(Stack.flipped, axis=axis))
    return recording


def _other_angles(entry: Entry, keys: np.ndarray, decisions: Decisions) -> str | None:
    """Where a motor is listed that turns from view to view, if no other does."""
    is_view = keys == _PROJECTION
    found: dict[tuple[float, ...], str] = {}

    def consider(place: str, item: Any) -> None:
        if getattr(item, "shape", None) not in ((len(keys),), (is_view.sum(),)):
            return
        unit, name = (attribute(entry.group, place, "units") or "").lower(), place.split("/")[-1]
        is_angle = unit.startswith(("deg", "rad")) if unit else is_angles_name(name) or _MOTOR(name)
        if is_angle and (values := numbers(entry.group, place)) is not None:
            own = values[is_view] if len(values) == len(keys) else values
            if np.ptp(own) > _LEAST_TURN:
                found.setdefault(tuple(own), place)

    entry.group.visititems(consider)
    if len(found) > 1:
        raise NoAngles(
            f"{entry.path}: has no rotation_angle, and {' and '.join(found.values())} turn. Give "
            "the angles with --angles."
        )
    for place in found.values():
        decisions.say(f"The angles are those of {entry.source_of(place)}. --angles gives others.")
    return next(iter(found.values()), None)


def _with_lengths(recording: Recording, entry: Entry, decisions: Decisions) -> Recording:
    def at_the_object(axis: str) -> Length | None:
        own = entry.member(f"{axis}_pixel_size", entry.places("sample"))
        return length(entry.group, own, entry.member(f"{axis}_magnified_pixel_size"))

    def on_the_detector(name: str) -> Length | None:
        return length(entry.group, entry.member(name, [*filter(None, [entry.detector])]))

    actual = [at_the_object(axis) for axis in "xy"]
    across, along = actual if actual[0] else (on_the_detector(f"{a}_pixel_size") for a in "xy")
    source = length(entry.group, entry.member("distance", entry.places("source")))
    recording = dataclasses.replace(recording, spacing_is_at_object=bool(actual[0]))
    return with_optics(recording, across, along, source, on_the_detector("distance"), decisions)


def _shifts(recording: Recording, entry: Entry, keys: np.ndarray) -> np.ndarray | None:
    """The sample's translations, in pixels along and across the axis."""
    if recording.ray_spacing is None:
        return None
    pixel, (lateral, upright) = recording.geometry().pixel_size, entry.lateral_and_upright

    def moves(axis: str) -> np.ndarray:
        name = entry.member(f"{axis}_translation", entry.places("sample"))
        values = numbers(entry.group, name)
        if not name or values is None or len(values) not in (len(keys), len(recording.angles)):
            return np.zeros(len(recording.angles))
        unit = Length(1, length_unit(attribute(entry.group, name, "units")))
        values = values[keys == _PROJECTION] if len(values) == len(keys) else values
        return values * unit.given_in(recording.unit) / pixel

    return np.transpose([-moves(upright) / recording.aspect, moves(lateral)])


def _flipped_axes(entry: Entry) -> list[int]:
    """Of the frames, by half turns among the detector's transformations, or by the older marks."""
    if (detector := entry.detector) is None:
        return []
    lateral, upright = ("xyz".index(name) for name in entry.lateral_and_upright)
    signs = np.ones(3)  # what becomes of each axis
    for place in _children(entry.group[detector], "transformations"):
        turns = entry.group[f"{detector}/{place}"]
        for name in turns:
            angle = abs(number(turns, name) or 0)
            is_radians = (attribute(turns, name, "units") or "").startswith("rad")
            is_half = np.isclose(np.degrees(angle) if is_radians else angle, 180, atol=1)
            if is_half and attribute(turns, name, "transformation_type") == "rotation":
                about = np.abs(np.resize(turns[name].attrs.get("vector", 0), 3)) > 0.99
                signs *= np.where(about, 1, -1) if about.any() else 1
    marks = {1: ("y_flipped", upright), 2: ("x_flipped", lateral)}
    return [
        axis
        for axis, (mark, direction) in marks.items()
        if signs[direction] < 0 or number(entry.group, f"{detector}/{mark}")
    ]


def _children(parent: "Group", kind: str) -> list[str]:
    groups = {name: parent.get(name) for name in parent}
    return [
        name
        for name, child in groups.items()
        if _is_of_class(child, kind) or (name == kind and hasattr(child, "keys"))
    ]


def _is_of_class(item: Any, kind: str) -> bool:
    return hasattr(item, "keys") and text(item.attrs.get("NX_class")) == f"NX{kind}"
