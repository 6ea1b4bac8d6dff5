"""`open_recording`: from whatever holds a scan to its frames, fields and angles."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pair_jax.ct.scans.angles import Angles, GivenAngles, with_true_end, with_true_unit
from pair_jax.ct.scans.bare import named_array, open_array, open_bare
from pair_jax.ct.scans.exchange import exchange_field, exchange_group, open_exchange
from pair_jax.ct.scans.fields import with_sound_fields
from pair_jax.ct.scans.folders import files_of
from pair_jax.ct.scans.nxtomo import Entry, open_nxtomo
from pair_jax.ct.scans.recording import Decisions, Field, Recording
from pair_jax.ct.scans.scanners import open_scanner, scanner_file
from pair_jax.files.arrays import array_shapes, read_file
from pair_jax.files.checks import BadFile, MissingKey, reading
from pair_jax.files.sources import Source, format_of, split_source
from pair_jax.files.stacks import open_stack, stack_of_array, stack_of_files

Frames = Source | np.ndarray

_CHALLENGE_DETECTOR, _CHALLENGE_IMAGE = 560, 512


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
    degrees = None if angles is None else GivenAngles.read(angles, decisions)
    named = {"flats": flats, "darks": darks}
    given = {role: _field(frames, role) for role, frames in named.items() if frames is not None}
    if not isinstance(source, str | os.PathLike):
        recording = _checked(open_array(source, degrees, axes, given, decisions), decisions)
    elif (described := open_described(source, degrees, decisions, given)) is None:
        recording = _checked(open_bare(source, degrees, axes, given, decisions), decisions)
    elif axes:
        raise ValueError(f"{source}: states its own axes. Leave out --axes.")
    else:
        recording = described
    recording = with_true_end(recording, degrees, decisions) if degrees else recording
    return recording if flats is None else dataclasses.replace(recording, values=None)


def open_described(
    source: Source,
    angles: GivenAngles | None,
    decisions: Decisions,
    given: Mapping[str, Field] | None = None,
) -> Recording | None:
    """The scan in a file whose format describes one, or None if it holds bare arrays."""
    (path, key), given = split_source(source), given or {}
    recording = None
    if key is None and (described := scanner_file(path)):
        recording = open_scanner(described, angles, given, decisions)
    elif _kind(path) == "matlab" and key is None:
        recording = _helsinki(path, angles, given, decisions)
    elif _kind(path) == "hdf5":
        import h5py

        with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
            if group := exchange_group(file, key):
                recording = open_exchange(path, file, group, angles, given, decisions)
            elif entry := Entry.find(path, file, key):
                recording = open_nxtomo(entry, angles, given, decisions)
    return recording and _checked(recording, decisions)


def _checked(recording: Recording, decisions: Decisions) -> Recording:
    return with_sound_fields(with_true_unit(recording, decisions), decisions)


def _kind(path: Path) -> str | None:
    return format_of(path) if path.is_file() and path.stat().st_size else None


def _field(frames: Frames, role: str) -> Field:
    """The ``"flats"`` or ``"darks"`` of another scan, or else all the frames that are there."""
    if not isinstance(frames, str | os.PathLike):
        return Field(stack_of_array(np.atleast_2d(frames)))
    path, key = split_source(frames)
    if path.is_dir() and key is None and (own := files_of(path, role)):
        return Field(stack_of_files(own))
    if _kind(path) == "hdf5" and (field := _beamline_field(path, key, role)):
        return field
    if key is None and _kind(path) and (name := named_array(array_shapes(path), role)):
        return Field(stack_of_array(np.atleast_2d(read_file(path, name)), path))
    return Field(open_stack(frames))


def _beamline_field(path: Path, key: str | None, role: str) -> Field | None:
    """None if all the file's frames are of one kind, as when only a field was taken."""
    import h5py

    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        if group := exchange_group(file, key):
            field = exchange_field(path, file, group, role)
            has_other = any(f"data_{kind}" in file[group] for kind in ("white", "dark"))
        elif entry := Entry.find(path, file, key):
            field, has_other = next(iter(entry.fields(role)), None), bool(entry.frames()[1].any())
        else:
            return None
    if field is None and has_other:
        raise BadFile(f"{path}: holds no {role}. Give other frames with --{role}.")
    return field and dataclasses.replace(field, before=0)


def _helsinki(
    path: Path, angles: GivenAngles | None, given: Mapping[str, Field], decisions: Decisions
) -> Recording | None:
    """The MATLAB structs of the Helsinki Tomography Challenge."""
    try:
        stated = GivenAngles(read_file(path, "parameters.angles").ravel().astype(float))
    except MissingKey:
        return None
    sinogram = read_file(path, "sinogram")
    degrees = (angles or stated).of(len(sinogram), decisions)
    spacing, to_axis, to_detector = (
        float(read_file(path, f"parameters.{name}").flat[0])
        for name in ("pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")
    )
    if sinogram.ndim != 2 or len(sinogram) != len(degrees):
        raise BadFile(f"{path}: a sinogram of shape {sinogram.shape} has {len(degrees)} angles.")
    # The challenge of 2022 publishes its truth on fewer pixels than its detector has.
    is_challenge = sinogram.shape[1] == _CHALLENGE_DETECTOR
    flats, darks = ((given[role],) if role in given else () for role in ("flats", "darks"))
    return Recording(
        str(path),
        stack_of_array(sinogram[:, None]),
        degrees,
        flats,
        darks,
        values="integrals",
        ray_spacing=spacing,
        unit="mm",
        source_distance=to_axis,
        detector_distance=to_detector - to_axis,
        field=_CHALLENGE_IMAGE * spacing * to_axis / to_detector if is_challenge else None,
    )
