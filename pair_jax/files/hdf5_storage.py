"""Whether an HDF5 dataset's values are all there. HDF5 itself fills in for what is not."""

import glob
import itertools
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .checks import BadFile, Shape, remark
from .guard import record

if TYPE_CHECKING:
    from h5py import Dataset
    from h5py.h5s import SpaceID

_DEEPEST = 8
Corners = tuple[Shape, Shape]


def check_stored(
    where: str, dataset: "Dataset", used: Corners | None = None, depth: int = 0
) -> None:
    """Refuse absent sources, chunks and filters, and tell the guard of each file involved.

    `used` has the first and last index of the part that matters, if not all does.
    """
    record(dataset.file.filename)
    if not dataset.size:
        return
    if dataset.is_virtual:
        _check_sources(where, dataset, depth)
    elif dataset.external:
        external_segments(where, dataset)
    else:
        _check_filters(where, dataset)
        if not _fills_with_nan(dataset) and not _is_written(dataset, used):
            raise BadFile(
                f"{where}: {'a source' if depth else 'it'} was never written in full, and HDF5 "
                f"would fill it with {dataset.fillvalue}. Write or export it again."
            )


def external_segments(where: str, dataset: "Dataset") -> list[tuple[Path, int, int]]:
    """The file, offset and length of each run of bytes that is stored outside the HDF5 file."""
    segments, left = [], dataset.nbytes
    for name, offset, room in dataset.external:
        if size := min(room, left):
            file = _locate(where, dataset, os.fsdecode(name), "HDF5_EXTFILE_PREFIX")
            if file.stat().st_size < offset + size:
                raise BadFile(f"{where}: its source {file} is truncated. Copy it again.")
            segments.append((file, offset, size))
            left -= size
    return segments


def _fills_with_nan(dataset: "Dataset") -> bool:
    """NaN marks a gap, and so cannot pass for a measurement."""
    return dataset.dtype.kind == "f" and bool(np.isnan(dataset.fillvalue))


def _is_written(dataset: "Dataset", used: Corners | None) -> bool:
    if dataset.chunks is None:
        return dataset.id.get_storage_size() > 0
    first, last = used or ((0,) * dataset.ndim, tuple(n - 1 for n in dataset.shape))
    starts = [
        range(a - a % n, b + 1, n) for a, b, n in zip(first, last, dataset.chunks, strict=True)
    ]
    count = dataset.id.get_num_chunks()
    if count == math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True)):
        return True
    return count >= math.prod(map(len, starts)) and all(
        dataset.id.get_chunk_info_by_coord(corner).size for corner in itertools.product(*starts)
    )


def _check_filters(where: str, dataset: "Dataset") -> None:
    import h5py

    pipeline = dataset.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if h5py.h5z.filter_avail(code):
            continue
        try:
            import hdf5plugin  # noqa: F401 (importing it registers its filters)
        except ImportError:
            raise BadFile(
                f"{where}: is compressed by HDF5 plugin {code}. "
                '''In pair-jax's folder, run: pip install ".[hdf5]"'''
            ) from None
        if not h5py.h5z.filter_avail(code):
            raise BadFile(f"{where}: needs the unknown HDF5 plugin {code}. Save it with gzip.")


def _check_sources(where: str, dataset: "Dataset", depth: int) -> None:
    import h5py

    if depth == _DEEPEST:
        raise BadFile(f"{where}: its virtual sources loop, or lie past the limit of {depth} deep.")
    layout, mapped = dataset.id.get_create_plist(), 0
    for i in range(layout.get_virtual_count()):
        name, key = layout.get_virtual_filename(i), layout.get_virtual_dsetname(i)
        count = _count(layout.get_virtual_vspace(i))
        mapped += dataset.size if count is None else count
        if "%b" in name + key:  # A numbered series, whose members that exist set the shape.
            pattern = glob.escape(str(Path(dataset.file.filename).parent / name))
            for member in glob.glob(pattern.replace("%b", "[0-9]*")):
                record(member)
            continue
        file = dataset.file.filename
        if name != ".":
            file = _locate(where, dataset, name.replace("%%", "%"), "HDF5_VDS_PREFIX")
        try:
            opened = h5py.File(file, "r")
        except OSError:
            raise BadFile(f"{where}: its source {file} cannot be opened. Copy it again.") from None
        with opened:
            source, used = opened.get(key.replace("%%", "%")), None
            if count and isinstance(source, h5py.Dataset):
                space = layout.get_virtual_srcspace(i)
                if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
                    used = space.get_select_bounds()
            if (
                not isinstance(source, h5py.Dataset)
                or source.size < (count or 0)
                or (used and any(i >= n for i, n in zip(used[1], source.shape, strict=True)))
            ):
                raise BadFile(f"{where}: its source {file}:{key} is missing or too short.")
            check_stored(where, source, used, depth + 1)
    if mapped < dataset.size and not _fills_with_nan(dataset):
        fault = f"no source covers {dataset.size - mapped} of its values"
        if not dataset.fillvalue:
            raise BadFile(f"{where}: {fault}, and HDF5 would fill them with 0. Map them all.")
        remark(where, f"{fault}, which hold its fill value, {dataset.fillvalue}.")


def _count(selection: "SpaceID") -> int | None:
    """The number of values selected, unless it is unlimited."""
    import h5py

    with suppress(RuntimeError, ValueError):
        if h5py.h5s.UNLIMITED in itertools.chain(*selection.get_regular_hyperslab()):
            return None
    return int(selection.get_select_npoints())


def _locate(where: str, dataset: "Dataset", name: str, variable: str) -> Path:
    """Search as HDF5 does: as named, then under a prefix, beside the file, and here."""
    own, named = Path(dataset.file.filename), Path(name)
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(own.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [own.parent, Path(), own.resolve().parent]
    absolute = [named] if named.is_absolute() else []
    for file in [*absolute, *(Path(f, named.name if absolute else named) for f in folders)]:
        if file.is_file():
            record(file)
            return file
    raise BadFile(f"{where}: its source {name} is missing. Put it beside {own.name}.")
