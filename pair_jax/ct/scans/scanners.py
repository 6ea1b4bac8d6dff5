"""The folders that laboratory scanners write: numbered projections, and a file that describes them.

None of these formats has a public specification. The axis that they state is not used: its sign is
in doubt, it is often left at 0, and the data show it.
"""

import configparser
import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from pair_jax.ct.scans.angles import GivenAngles
from pair_jax.ct.scans.metadata import Length
from pair_jax.ct.scans.optics import with_optics
from pair_jax.ct.scans.recording import Decisions, Field, Recording
from pair_jax.files.checks import BadFile
from pair_jax.files.sources import entries, format_of
from pair_jax.files.stacks import stack_of_files
from pair_jax.files.text import decode

_LOG_HEAD = 2**13  # bytes, within which a SkyScan log shows itself


@dataclasses.dataclass(frozen=True)
class Description:
    """What a scanner's file states. Lengths are in millimetres.

    Attributes:
        prefixes: What the projections' names may have before their numbers.
        numbers: Those of the projections. A scanner may write one more, which repeats the first.
        step: In degrees, from the angle ``start``.
        tables: Files that may list each projection's number and its angle.
        pixel: On the detector, across and along the axis.
        orbit_row: From the rows of an image to the one at the height of the source.
    """

    prefixes: tuple[str, ...]
    numbers: range
    step: float
    to_axis: float
    to_detector: float
    pixel: tuple[float, float]
    open_beam: float
    start: float = 0.0
    tables: tuple[str, ...] = ()
    orbit_row: Callable[[int], float | None] = lambda _: None


class _Ini:
    """Sections and keys are found in any case."""

    def __init__(self, path: Path) -> None:
        parser = configparser.ConfigParser(
            strict=False, interpolation=None, allow_no_value=True, delimiters="="
        )
        self.path = path
        try:
            parser.read_file(line.strip() for line in decode(path).splitlines())
        except configparser.Error:
            raise BadFile(f"{path}: is not a scanner's file of [sections] and key=value.") from None
        self._sections = {name.lower(): parser[name] for name in parser.sections()}

    def text(self, section: str, key: str) -> str:
        found = self._sections.get(section.lower())
        return (found and found.get(key)) or ""

    def number(self, section: str, key: str, default: float | None = None) -> float:
        if not (text := self.text(section, key)) and default is not None:
            return default
        try:
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
        except ValueError:
            pass
        raise BadFile(f"{self.path}: has no number for {key} under [{section}].")

    def positive(self, section: str, key: str) -> float:
        if (value := self.number(section, key)) <= 0:
            raise BadFile(f"{self.path}: {key} is {value:g}, but must be positive.")
        return value

    def refuse(self, is_so: object, what: str) -> None:
        if is_so:
            raise BadFile(f"{self.path}: describes {what}. Only a circular orbit is modelled.")


def _nikon(file: _Ini) -> Description:
    own, name = "XTekCT", file.text("XTekCT", "Name") or file.path.stem
    file.refuse(abs(file.number(own, "ObjectTilt", 0)) > 1, "an axis that is tilted to the source")
    count = int(file.positive(own, "Projections"))
    separator = file.text(own, "InputSeparator") or "_"
    across, along = (file.positive(own, f"DetectorPixelSize{axis}") for axis in "XY")
    return Description(
        (name + separator, file.path.stem + separator),
        range(1, count + 1),
        file.number(own, "AngularStep", 360 / count),
        file.positive(own, "SrcToObject"),
        file.positive(own, "SrcToDetector"),
        (across, along),
        file.number(own, "WhiteLevel", 0),
        start=file.number(own, "InitialAngle", 0),
        tables=(f"{name}.ang", f"{file.path.stem}.ang", f"{name}_ctdata.txt", "_ctdata.txt"),
    )


def _skyscan(file: _Ini) -> Description:
    """The camera's own pixel size is that before binning, so the one at the object is used."""
    own = "Acquisition"
    file.refuse(file.text(own, "Scanning Trajectory").upper() not in ("", "ROUND"), "a helix")
    to_axis, to_detector = (file.positive(own, f"{n} to Source (mm)") for n in ("Object", "Camera"))
    pixel = file.positive(own, "Image Pixel Size (um)") / 1000 * to_detector / to_axis
    line = file.number(own, "Optical Axis (line)", 0)  # from the bottom, as its slices count
    sense = -1 if file.text(own, "Rotation Direction").upper() == "CW" else 1
    return Description(
        (file.text(own, "Filename Prefix") or file.path.stem, file.path.stem),
        range(int(file.positive(own, "Number of Files"))),
        sense * file.positive(own, "Rotation Step (deg)"),
        to_axis,
        to_detector,
        (pixel, pixel),
        file.number(own, "Reference Intensity", 0),
        orbit_row=lambda rows: rows - 1 - line if 0 < line < rows else None,
    )


def _waygate(file: _Ini) -> Description:
    """Likewise."""
    is_helix = any(file.number(kind, "Active", 0) for kind in ("Helixscan", "Trajectory"))
    file.refuse(is_helix, "a helix or another trajectory")
    to_axis, to_detector = (file.positive("Geometry", key) for key in ("FOD", "FDD"))
    across, along = (file.positive("Geometry", f"VoxelSize{axis}") for axis in "XY")
    count, row = int(file.positive("CT", "NumberImages")), file.number("Geometry", "cy", 0)
    return Description(
        (file.path.stem,),
        range(1, count + 1),
        file.number("CT", "RotationSector", 360) / count,
        to_axis,
        to_detector,
        (across * to_detector / to_axis, along * to_detector / to_axis),
        file.number("Image", "FreeRay", 0),
        tables=(f"{file.path.stem}.pcp",),
        orbit_row=lambda rows: row if 0 < row < rows else None,
    )


_READERS = {".xtekct": _nikon, ".log": _skyscan, ".pca": _waygate}


def describe(path: Path) -> Description:
    return _READERS[path.suffix.lower()](_Ini(path))


def scanner_file(source: Path) -> Path | None:
    """The file itself, or the one in a folder or else in its subfolders."""
    if not source.is_dir():
        return source if source.suffix.lower() in _READERS else None
    own = entries(source)
    found = list(filter(_is_description, own))
    if not found and not any(format_of(path) == "tiff" for path in own):
        inner = (path for folder in own if folder.is_dir() for path in entries(folder))
        found = list(filter(_is_description, inner))
    # A reconstruction leaves a copy under a longer name, and a long scan one for all of its parts.
    scans: dict[Path, Path] = {}
    for path in sorted(found, key=lambda path: len(path.name)) if len(found) > 1 else ():
        if images := _projections(path, describe(path)):
            scans.setdefault(images[min(images)], path)
    if len(scans) > 1:
        names = [str(path.relative_to(source)) for path in scans.values()]
        raise BadFile(f"{source}: holds the scans {', '.join(names[:6])}. Name one of these files.")
    return next(iter([*scans.values(), *found]), None)


def _is_description(path: Path) -> bool:
    if path.suffix.lower() != ".log" or not path.is_file():
        return path.suffix.lower() in _READERS and path.is_file()
    with path.open("rb") as file:  # Any other log is no input, and may be growing.
        return b"[acquisition]" in file.read(_LOG_HEAD).lower()


def _projections(path: Path, stated: Description) -> dict[int, Path]:
    """By their numbers, from beside the file or from a subfolder."""
    beside = entries(path.parent)
    for listing in (beside, *(entries(folder) for folder in beside if folder.is_dir())):
        for prefix in stated.prefixes:
            name = re.compile(re.escape(prefix) + r"(\d{3,})\.(tiff?|bmp|png)", re.IGNORECASE)
            found = {int(m[1]): file for file in listing if (m := name.fullmatch(file.name))}
            if kept := {
                number: found[number] for number in sorted(found) if number in stated.numbers
            }:
                return kept
    return {}


def open_scanner(
    path: Path, angles: GivenAngles | None, given: Mapping[str, Field], decisions: Decisions
) -> Recording:
    stated = describe(path)
    if len(images := _projections(path, stated)) < 2:
        raise BadFile(
            f"{path}: has no projections such as {stated.prefixes[0]}0001.tif beside it, or in a "
            "folder there."
        )
    if lost := len(stated.numbers) - len(images):
        (decisions.doubt if lost > 1 else decisions.say)(
            f"Of the {len(stated.numbers)} projections that {path} lists, {lost} have no file, and "
            "count as missing."
        )
    frames = stack_of_files(list(images.values()))
    degrees = (
        angles.of(len(frames), decisions) if angles else _angles(path, stated, images, decisions)
    )
    flats, darks = ((given[role],) if role in given else () for role in ("flats", "darks"))
    recording = Recording(
        str(path),
        frames,
        degrees,
        flats,
        darks,
        open_beam=stated.open_beam if stated.open_beam > 0 else None,
        orbit_row=stated.orbit_row(frames.shape[1]),
    )
    if stated.to_detector < stated.to_axis:
        raise BadFile(f"{path}: puts the detector nearer to the source than the object is.")
    lengths = *stated.pixel, stated.to_axis, stated.to_detector - stated.to_axis
    across, along, source, detector = (Length(value, "mm") for value in lengths)
    return with_optics(recording, across, along, source, detector, decisions)


def _angles(
    path: Path, stated: Description, images: dict[int, Path], decisions: Decisions
) -> np.ndarray:
    """Those that were measured, if a table has them all."""
    for table in filter(Path.is_file, (path.parent / Path(name).name for name in stated.tables)):
        rows = re.findall(r"(?m)^\s*(\d+):?[ \t]+([-+]?\d+(?:[.,]\d*)?)\b", decode(table))
        listed = {int(number): float(angle.replace(",", ".")) for number, angle in rows}
        if images.keys() <= listed.keys() and len({listed[number] for number in images}) > 1:
            decisions.say(f"The angles are those of {table}. --angles gives others.")
            return np.unwrap([listed[number] for number in images], period=360)
    decisions.say(
        f"The angles are those of {path}, in steps of {stated.step:.6g}°. --angles gives others."
    )
    return stated.start + stated.step * (np.array(list(images)) - stated.numbers.start)
