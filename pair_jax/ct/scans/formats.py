"""`open_recording`: from whatever holds a scan to its frames, fields and angles."""

import dataclasses
import os
import re
from pathlib import Path

import numpy as np

from pair_jax.ct.scans.angles import Angles, given_angles, in_degrees
from pair_jax.ct.scans.beamlines import open_beamline
from pair_jax.ct.scans.folders import angle_file, fields_beside, sort_folder
from pair_jax.ct.scans.recording import Decisions, Field, NoAngles, Recording
from pair_jax.files.arrays import KEYED, read_file
from pair_jax.files.checks import BadFile, MissingKey
from pair_jax.files.sources import Source, format_of, split_source
from pair_jax.files.stacks import Stack, open_stack, stack_of_array, stack_of_files
from pair_jax.files.volumes import mrc_pixel_size

Frames = Source | np.ndarray

_CHALLENGE_DETECTOR, _CHALLENGE_IMAGE = 560, 512
_KEYS = ("sinograms", "sinogram", "projections", "counts", "y", "data")
_AXES = ("angles", "rows", "rays")
_ORDERS = {0: (0, 1, 2), 1: (1, 0, 2), 2: (2, 0, 1)}  # by the axis along which the angles run


def open_described(
    source: Source, angles: np.ndarray | None, decisions: Decisions
) -> Recording | None:
    """The scan in a file whose format describes one, or None if it holds bare arrays."""
    path, key = split_source(source)
    kind = format_of(path) if path.is_file() and path.stat().st_size else None
    if kind == "hdf5":
        return open_beamline(path, key, angles, decisions)
    return _helsinki(path, angles) if kind == "matlab" and key is None else None


def open_recording(
    source: Frames,
    decisions: Decisions,
    *,
    angles: Angles | None = None,
    axes: str | None = None,
    flats: Frames | None = None,
    darks: Frames | None = None,
) -> Recording:
    """What is given here takes the place of what the file holds."""
    degrees = None if angles is None else given_angles(angles, decisions)
    if not isinstance(source, str | os.PathLike):
        if degrees is None:
            raise NoAngles("An array has no angles of its own. Give them with angles=.")
        stack = stack_of_array(np.asanyarray(source))
        order = _order("The array", stack, len(degrees), axes, False, decisions)
        recording = Recording(
            "The array", stack.transposed(order), degrees, has_projections=order[0] == 0
        )
    elif (described := open_described(source, degrees, decisions)) is None:
        recording = _bare(source, degrees, axes, decisions)
    elif axes:
        raise ValueError(f"{source}: states its own axes. Leave out --axes.")
    else:
        recording = described
    if flats is not None:
        recording = dataclasses.replace(recording, flats=_field(flats, recording), values=None)
    if darks is not None:
        recording = dataclasses.replace(recording, darks=_field(darks, recording))
    return recording


def _field(frames: Frames, recording: Recording) -> tuple[Field, ...]:
    if isinstance(frames, str | os.PathLike):
        return _fitted(open_stack(frames), recording.frames)
    return _fitted(stack_of_array(np.atleast_2d(frames)), recording.frames)


def _fitted(field: Stack, frames: Stack) -> tuple[Field, ...]:
    """The fields of a lone sinogram are the rows of one image."""
    is_rows = frames.shape[1] == 1 == len(field)
    return (Field(field.transposed((1, 0, 2)) if is_rows else field),)


def _helsinki(path: Path, angles: np.ndarray | None) -> Recording | None:
    """The MATLAB structs of the Helsinki Tomography Challenge."""
    if (stated := _optional(path, "parameters.angles")) is None:
        return None
    angles = stated.ravel().astype(float) if angles is None else angles
    sinogram = read_file(path, "sinogram")
    spacing, to_axis, to_detector = (
        float(read_file(path, f"parameters.{name}").flat[0])
        for name in ("pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")
    )
    if sinogram.ndim != 2 or len(sinogram) != len(angles):
        raise BadFile(f"{path}: a sinogram of shape {sinogram.shape} has {len(angles)} angles.")
    # The challenge of 2022 publishes its truth on fewer pixels than its detector has.
    is_challenge = sinogram.shape[1] == _CHALLENGE_DETECTOR
    return Recording(
        str(path),
        stack_of_array(sinogram[:, None]),
        angles,
        values="integrals",
        ray_spacing=spacing,
        unit="mm",
        source_distance=to_axis,
        detector_distance=to_detector - to_axis,
        field=_CHALLENGE_IMAGE * spacing * to_axis / to_detector if is_challenge else None,
    )


def _bare(
    source: Source, angles: np.ndarray | None, axes: str | None, decisions: Decisions
) -> Recording:
    """Arrays and images, with whatever lies in or beside their files."""
    path, key = split_source(source)
    kind = format_of(path) if path.is_file() else None
    is_keyed = kind in KEYED and path.suffix.lower() != ".npy"
    if path.is_dir() and key is None:
        paths = sort_folder(path)
        stack = stack_of_files(paths.pop("projections"), None, _KEYS)
    else:
        paths, stack = fields_beside(path), open_stack(source, _KEYS)
    found = {name: stack_of_files(some) for name, some in paths.items() if some}
    for name, some in paths.items():
        if some:
            more = f" and {len(some) - 1} more" * (len(some) > 1)
            decisions.say(f"The {name} are {some[0]}{more}. --{name} gives others.")
    listed = angle_file(path)
    if is_keyed:
        for name in "flats", "darks":
            if (array := _optional(path, name, name[:-1])) is not None:
                found[name] = stack_of_array(np.atleast_2d(array), path)
        if angles is None and (stated := _optional(path, "angles", "theta")) is not None:
            angles = in_degrees(stated, None, f"{path}: its list of angles", decisions)
    if angles is None:
        if listed is None:
            raise NoAngles(f"{source}: has no angles. Give a file of them with --angles.")
        angles = given_angles(listed, decisions)
        decisions.say(f"The angles are those of {listed}. --angles gives others.")
    is_images = kind not in KEYED
    order = _order(str(source), stack, len(angles), axes, is_images, decisions)
    frames = stack.transposed(order)
    fields = {name: _fitted(field, frames) for name, field in found.items()}
    pixel = mrc_pixel_size(path) if kind == "mrc" else None
    return Recording(
        str(source),
        frames,
        angles,
        fields.get("flats", ()),
        fields.get("darks", ()),
        ray_spacing=pixel,
        unit="angstrom" if pixel else None,
        is_tilt_series=kind == "mrc" or (listed is not None and listed.suffix.endswith("tlt")),
        has_projections=order[0] == 0,
    )


def _optional(path: Path, *keys: str) -> np.ndarray | None:
    for key in keys:
        try:
            return read_file(path, key)
        except MissingKey:
            continue
    return None


def _order(
    where: str, stack: Stack, count: int, axes: str | None, is_images: bool, decisions: Decisions
) -> tuple[int, ...]:
    """Where the angles, the rows and the rays are, as the user says or by the number of angles."""
    shape = stack.shape[len(stack) == 1 :]
    if axes is not None:
        names = re.findall(r"\w+", axes.lower())
        names = ["rows", *names] if len(names) == 2 == len(shape) else names
        if sorted(names) != sorted(_AXES):
            raise ValueError(
                f"--axes must name the axes of shape {shape} in order, such as "
                f"{'angles,rays' if len(shape) == 2 else 'angles,rows,rays'}; got '{axes}'."
            )
        return tuple(names.index(name) for name in _AXES)
    fitting = [order for axis, order in _ORDERS.items() if stack.shape[axis] == count]
    fitting = [order for order in fitting if stack.shape[order[2]] > 1]
    if not fitting:
        raise BadFile(
            f"{where}: shape {shape} has no axis for its {count} angles. Give one angle for each "
            "projection with --angles."
        )
    order = fitting[0]
    if len(fitting) > 1 and not (is_images and order[0] == 0):
        order = min(fitting, key=lambda order: _unevenness(stack.transposed(order)))
    named = ", ".join(_AXES[order.index(axis)] for axis in range(3 - len(shape), 3))
    say = decisions.say if len(fitting) == 1 else decisions.doubt
    guess = "" if len(fitting) == 1 else ", though the shape leaves that open"
    say(f"Read shape {shape} as ({named}){guess}. --axes gives another order.")
    return order


def _unevenness(frames: Stack) -> float:
    """Every view sees the whole object, so the views' sums differ little."""
    rows = np.unique(np.linspace(0, frames.shape[1] - 1, 9).round().astype(int))
    sums = np.nanmean(np.nan_to_num(frames.read(None, rows).astype(float)), axis=(1, 2))
    return float(sums.std())
