"""Scans that are plain arrays or images, with whatever lies in or beside their files."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pair_jax.ct.scans.angles import GivenAngles, in_degrees, unit_in_name
from pair_jax.ct.scans.file_names import angles_in_names, in_order
from pair_jax.ct.scans.folders import angle_file, fields_beside, mdoc_file, role_of, sort_folder
from pair_jax.ct.scans.recording import Decisions, Field, NoAngles, Recording
from pair_jax.files.arrays import KEYED, array_shapes, read_file
from pair_jax.files.checks import BadFile, Shape
from pair_jax.files.mrc import Acquisition, read_header, read_mdoc
from pair_jax.files.sources import Source, format_of, is_angles_name, split_source
from pair_jax.files.stacks import Stack, open_stack, stack_of_array, stack_of_files

_KEYS = ("sinograms", "sinogram", "projections", "counts", "y", "data")
_AXES = ("angles", "rows", "rays")
_ORDERS = {0: (0, 1, 2), 1: (1, 0, 2), 2: (2, 0, 1)}  # by the axis along which the angles run
_ROLES = ("flats", "darks")


def open_array(
    array: np.ndarray,
    angles: GivenAngles | None,
    axes: str | None,
    given: Mapping[str, Field],
    decisions: Decisions,
) -> Recording:
    if angles is None:
        raise NoAngles("An array has no angles of its own. Give them with angles=.")
    stack = stack_of_array(np.asanyarray(array))
    order = _order("The array", stack, angles, axes, False, decisions)
    frames = stack.transposed(order)
    flats, darks = ((given[role],) if role in given else () for role in _ROLES)
    degrees = angles.of(len(frames), decisions)
    return Recording("The array", frames, degrees, flats, darks, has_projections=order[0] == 0)


def open_bare(
    source: Source,
    angles: GivenAngles | None,
    axes: str | None,
    given: Mapping[str, Field],
    decisions: Decisions,
) -> Recording:
    path, key = split_source(source)
    kind = format_of(path) if path.is_file() else None
    shapes = array_shapes(path) if kind else {}
    listed, mdoc = angle_file(path), mdoc_file(path)
    header = read_header(path) if kind == "mrc" else Acquisition()
    record = read_mdoc(mdoc) if mdoc else Acquisition()
    if angles is None and (name := _angles_key(shapes)):
        where = f"{path}: its list of angles"
        angles = GivenAngles(
            in_degrees(read_file(path, name), unit_in_name(name), where, decisions)
        )
    if angles is None and listed:
        angles = GivenAngles.read(listed, decisions)
        decisions.say(f"The angles are those of {listed}. --angles gives others.")
    for tilts, origin in (record.tilts, mdoc), (header.tilts, "its extended header"):
        if angles is None and tilts is not None:
            angles = GivenAngles(in_degrees(tilts, "deg", str(origin), decisions))
            decisions.say(f"The angles are those of {origin}. --angles gives others.")
    if path.is_dir() and key is None:
        stack, beside, angles = _open_folder(path, angles, decisions)
    else:
        stack, beside = open_stack(source, (*_KEYS, *_only_array(shapes))), fields_beside(path)
    if angles is None:
        raise NoAngles(
            f"{source}: has no angles. Give a file of them with --angles, or a range such as 0:180."
        )

    def fields(role: str) -> tuple[Field, ...]:
        if role in given:
            return (given[role],)
        if name := named_array(shapes, role):
            return (Field(stack_of_array(np.atleast_2d(read_file(path, name)), path)),)
        if not (some := beside.get(role)):
            return ()
        more = f" and {len(some) - 1} more" * (len(some) > 1)
        decisions.say(f"The {role} are {some[0]}{more}. --{role} gives others.")
        return (Field(stack_of_files(some)),)

    flats, darks = map(fields, _ROLES)
    if not any(map(angles.fit, stack.shape)) or path.is_dir():
        angles = angles.without_fields(len(stack), (flats, darks), decisions)
    order = _order(str(source), stack, angles, axes, kind not in KEYED, decisions)
    frames = stack.transposed(order)
    pixel, times = header.pixel_size or record.pixel_size, record.exposures
    has_tilts = mdoc is not None or (listed is not None and listed.suffix.endswith("tlt"))
    return Recording(
        str(source),
        frames,
        angles.of(len(frames), decisions),
        flats,
        darks,
        ray_spacing=pixel,
        unit="angstrom" if pixel else None,
        exposures=times if times is not None and len(times) == len(frames) else None,
        is_tilt_series=kind == "mrc" or has_tilts,
        has_projections=order[0] == 0,
    )


def named_array(shapes: Mapping[str, Shape], role: str) -> str | None:
    """The one that is named as ``"flats"`` or ``"darks"`` are, and is not the largest of many."""
    names = [name for name in shapes if role_of(name) == role and math.prod(shapes[name]) > 1]
    plain = [name for name in names if re.split("[/.]", name)[-1] in (role, role[:-1])]
    others = [name for name in names if len(shapes) > 1 and name != _largest(shapes)]
    return next(iter(plain), others[0] if len(others) == 1 else None)


def _largest(shapes: Mapping[str, Shape]) -> str:
    return max(shapes, key=lambda name: math.prod(shapes[name]))


def _angles_key(shapes: Mapping[str, Shape]) -> str | None:
    lists = [name for name in shapes if math.prod(shapes[name]) == max(shapes[name], default=0)]
    names = [name for name in lists if is_angles_name(re.split("[/.]", name)[-1])]
    plain = [name for name in names if re.split("[/.]", name)[-1] in ("angles", "theta")]
    names = plain or [name for name in names if max(shapes[name]) > 1]
    return min(names) if plain or len(names) == 1 else None


def _only_array(shapes: Mapping[str, Shape]) -> list[str]:
    """Whatever its name, if all else is a field, a list or a number."""
    fields = [named_array(shapes, role) for role in _ROLES]
    names = [n for n in shapes if n not in fields and sum(side > 1 for side in shapes[n]) > 1]
    return names if len(names) == 1 else []


def _open_folder(
    folder: Path, angles: GivenAngles | None, decisions: Decisions
) -> tuple[Stack, dict[str, list[Path]], GivenAngles | None]:
    """Its projections in the order of the angles, the files of its fields, and those angles."""
    listed = angles.listed if angles else None
    paths = sort_folder(folder, None if listed is None else len(listed))
    projections = paths.pop("projections")
    if format_of(projections[0]) != "dicom":  # whose headers have set their order
        projections = in_order(projections, listed)
    if angles is None and (named := angles_in_names(projections)) is not None:
        angles = GivenAngles(in_degrees(named, None, f"{folder}: its names", decisions))
        decisions.say(
            f"The angles are those in the files' names, from {named.min():g} to {named.max():g}. "
            "--angles gives others."
        )
    return stack_of_files(projections, None, _KEYS), paths, angles


def _order(
    where: str,
    stack: Stack,
    angles: GivenAngles,
    axes: str | None,
    is_images: bool,
    decisions: Decisions,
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
    fitting = [order for axis, order in _ORDERS.items() if angles.fit(stack.shape[axis])]
    fitting = [order for order in fitting if stack.shape[order[2]] > 1]
    if not fitting:
        count = "those" if angles.listed is None else f"its {len(angles.listed)}"
        raise BadFile(
            f"{where}: shape {shape} has no axis for {count} angles. Give one angle for each "
            "projection with --angles."
        )
    order, is_sure = fitting[0], len(fitting) == 1
    if is_images and order[0] == 0:
        is_sure |= angles.listed is None
    elif not is_sure:
        order = min(fitting, key=lambda order: _unevenness(stack.transposed(order)))
    named = ", ".join(_AXES[order.index(axis)] for axis in range(3 - len(shape), 3))
    guess = "" if is_sure else ", though the shape leaves that open"
    say = decisions.say if is_sure else decisions.doubt
    say(f"Read shape {shape} as ({named}){guess}. --axes gives another order.")
    return order


def _unevenness(frames: Stack) -> float:
    """Every view sees the whole object, so views change gradually and their sums differ little."""
    rows = np.unique(np.linspace(0, frames.shape[1] - 1, 9).round().astype(int))
    views = np.nan_to_num(frames.read(None, rows).astype(float))
    uneven = views.mean(axis=(1, 2)).std() + np.abs(np.diff(views, axis=0)).mean() / 4
    return float(uneven / (views.std(axis=0).mean() + 1e-30))
