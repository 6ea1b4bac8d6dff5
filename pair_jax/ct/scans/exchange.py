"""Data Exchange files, with the metadata that tomoscan adds to them."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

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
)
from pair_jax.ct.scans.optics import with_optics
from pair_jax.ct.scans.recording import Decisions, Field, NoAngles, Recording
from pair_jax.files.arrays import read_file
from pair_jax.files.checks import BadFile
from pair_jax.files.stacks import Stack, open_stack, stack_of_array

if TYPE_CHECKING:
    from h5py import File

_FRAMES = {"flats": "data_white", "darks": "data_dark"}
_INSTRUMENT, _ACQUISITION = "measurement/instrument", "process/acquisition"
_AT_THE_OBJECT = (
    "detector/{}_actual_pixel_size",
    "detector/actual_pixel_size_{}",
    "detection_system/objective/resolution",
    "objective/resolution",
)
_AT_THE_DETECTOR = ("detector/{}_pixel_size", "detector/pixel_size_{}", "detector/pixel_size")
_BINNING = ("detector/binning_{}", "detector/{}_binning")
_MAGNIFICATION = (
    "detection_system/objective/magnification",
    "detector/objective/magnification",
    "objective/magnification",
)
_TO_THE_DETECTOR = ("detector/distance", "sample/detector_distance")
_WIDEST_PIXEL = 0.01  # metres


def exchange_group(file: "File", key: str | None) -> str | None:
    """The group that the key names, or else the usual one, if the file has this layout."""
    group = (key or "exchange").strip("/")
    has_frames = any(holds(file, f"{group}/{name}") for name in ("data", *_FRAMES.values()))
    return group if re.fullmatch(r"exchange\w*", group) and has_frames else None


def open_exchange(
    path: Path,
    file: "File",
    group: str,
    angles: GivenAngles | None,
    given: Mapping[str, Field],
    decisions: Decisions,
) -> Recording:
    axes = _axes(file, f"{group}/data")
    data = _frames(path, file, f"{group}/data", axes)
    angles = angles or GivenAngles(_own_angles(path, file, group, len(data), decisions))
    if not axes and not angles.fit(len(data)) and angles.fit(data.shape[1]):
        decisions.doubt(
            f"{path}: states no axes, and is read as (rows, angles, rays) by its shape."
        )
        axes = ["y", "theta", "x"]
        data = _frames(path, file, f"{group}/data", axes)

    def fields(role: str) -> tuple[Field, ...]:
        field = given.get(role) or _stated_level(path, file, group, role, data, decisions)
        field = field or exchange_field(path, file, group, role, axes)
        return (field,) if field else ()

    exposure, (flats, darks) = _exposure(file, "darks"), map(fields, _FRAMES)
    recording = Recording(
        str(path),
        data,
        angles.without_fields(len(data), (flats, darks), decisions).of(len(data), decisions),
        flats,
        darks,
        exposures=None if exposure is None else np.full(len(data), exposure),
        shifts=_shifts(file, len(data)),
    )
    return _with_lengths(recording, file, decisions)


def exchange_field(
    path: Path, file: "File", group: str, role: str, axes: list[str] | None = None
) -> Field | None:
    """The file's ``"flats"`` or ``"darks"``."""
    name = f"{group}/{_FRAMES[role]}"
    if not holds(file, name) or getattr(file.get(name), "size", 1) in (0, None):
        return None
    axes = _axes(file, f"{group}/data") if axes is None else axes
    return Field(_frames(path, file, name, axes), exposure=_exposure(file, role))


def _frames(path: Path, file: "File", name: str, usual_axes: list[str]) -> Stack:
    stack, own, rank = open_stack(f"{path}:/{name}"), _axes(file, name), file[name].ndim
    if rank == 2 and name.endswith("/data"):  # one sinogram
        return stack.transposed((2, 0, 1) if own[:1] == ["x"] else (1, 0, 2))
    return stack.transposed(_order(f"{path}:/{name}", own or usual_axes * (rank == 3)))


def _axes(file: "File", name: str) -> list[str]:
    return re.findall(r"\w+", attribute(file, name, "axes") or "")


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


def _own_angles(
    path: Path, file: "File", group: str, count: int, decisions: Decisions
) -> np.ndarray:
    axes = [name for name in _axes(file, f"{group}/data") if name.lower() not in ("x", "y")]
    for name in (f"{group}/{name}" for name in (*axes, "theta")):
        if holds(file, name):
            unit = attribute(file, name, "units")
            return in_degrees(read_file(path, name), unit, f"{path}: /{name}", decisions)
    if step := number(file, f"{_ACQUISITION}/rotation/rotation_step"):
        start = number(file, f"{_ACQUISITION}/rotation/rotation_start") or 0.0
        decisions.say(
            f"The file has no theta, but states steps of {step:g}° from {start:g}°. --angles gives "
            "others."
        )
        return start + step * np.arange(count)
    raise NoAngles(f"{path}: has no /{group}/theta. Give the angles with --angles.")


def _stated_level(
    path: Path, file: "File", group: str, role: str, data: Stack, decisions: Decisions
) -> Field | None:
    """A scan that took no such frames leaves none or one of zeros, and states a level instead."""
    kind = role.removesuffix("s")
    level = number(file, f"{_ACQUISITION}/{kind}_fields/{kind}_field_value")
    stored = file.get(name := f"{group}/{_FRAMES[role]}")
    is_written = getattr(stored, "size", 0) and (stored.is_virtual or stored.id.get_storage_size())
    if not level or (is_written and open_stack(f"{path}:/{name}").read(np.array([0])).any()):
        return None
    decisions.say(f"The file states a {kind} level of {level:g}. --{role} gives frames instead.")
    return Field(stack_of_array(np.full(data.shape[1:], level, np.float32)))


def _exposure(file: "File", role: str) -> float | None:
    """In seconds. The darks' is that of the projections."""
    names = [f"{_INSTRUMENT}/detector/exposure_time"]
    choice = stated_text(file, f"{_ACQUISITION}/flat_fields/different_flat_exposure") or ""
    if role == "flats" and choice.lower() not in ("same", "no", "false", "0"):
        names.insert(0, f"{_ACQUISITION}/flat_fields/flat_exposure_time")
    times = (seconds(file, name) for name in names)
    return next((float(time[0]) for time in times if time is not None and time[0] > 0), None)


def _shifts(file: "File", count: int) -> np.ndarray | None:
    moves = [numbers(file, f"{_ACQUISITION}/sample_image_shift_{axis}") for axis in "yx"]
    return np.transpose(
        [np.zeros(count) if one is None or len(one) != count else one for one in moves]
    )


def _with_lengths(recording: Recording, file: "File", decisions: Decisions) -> Recording:
    def named(names: tuple[str, ...], axis: str = "") -> list[str]:
        return [f"{_INSTRUMENT}/{name.format(axis)}" for name in names]

    def on_the_detector(axis: str) -> Length | None:
        pixel = length(file, *named(_AT_THE_DETECTOR, axis))
        binning = number(file, *named(_BINNING, axis)) or 1
        lens = number(file, *named(_MAGNIFICATION)) or 1
        return pixel and Length(pixel.value * abs(binning / lens), pixel.unit)

    actual = [length(file, *named(_AT_THE_OBJECT, axis)) for axis in "xy"]
    across, along = actual if actual[0] else map(on_the_detector, "xy")
    if across and not across.unit and across.value < _WIDEST_PIXEL:  # The format's default is SI.
        across = Length(across.value, "m")
    source, detector = (
        found and Length(found.value, found.unit or (across and across.unit and "m"))
        for found in (
            length(file, *named(("source/distance",))),
            length(file, *named(_TO_THE_DETECTOR)),
        )
    )
    recording = dataclasses.replace(recording, spacing_is_at_object=bool(actual[0]))
    return with_optics(recording, across, along, source, detector, decisions)
