"""DICOM slices, multi-frame files and series, in Hounsfield units."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .checks import BadFile, check_size, notice, reading
from .pictures import to_grey

AIR = -1000.0


def read_dicom(path: Path) -> np.ndarray:
    """Read a slice as `(h, w)`, or the frames of a multi-frame file as `(n, h, w)`."""
    with _opened(path) as data:
        if "Rows" not in data:
            raise BadFile(f"{path}: is truncated or holds no DICOM image. Name an image file.")
        count = int(data.get("NumberOfFrames") or 1)
        check_size(path, (count, data.Rows, data.Columns), np.float32)
        stored = _pixels(path, data)
        if data.get("SamplesPerPixel", 1) > 1:
            stored = to_grey(stored, path)
        stored = stored.reshape(count, data.Rows, data.Columns)
        depths = [_depth(data, frame) for frame in range(count)]
        order = range(count) if None in depths else np.argsort(np.array(depths), kind="stable")
        frames = np.empty(stored.shape, np.float32)
        for i, frame in enumerate(order):
            frames[i] = _hounsfield(data, int(frame), stored[frame])
        return frames[0] if count == 1 else frames


def series_order(folder: Path, paths: Sequence[Path]) -> list[Path]:
    """Order one series along its slice normal, else by instance number, else as given."""
    series: dict[str, list[tuple[Path, float | None, int | None]]] = {}
    seen = set()
    for path in paths:
        with _opened(path) as data:
            if "Rows" not in data and "Image" in _sop_class(data):
                raise ValueError("no image in it")
            if "Rows" not in data or "LOCALIZER" in (data.get("ImageType") or ()):
                continue  # Reports, plans and scout views travel with a series.
            depth, number = _depth(data, 0), data.get("InstanceNumber")
            identity = (data.get("SOPInstanceUID"), depth, number)
            if identity in seen and None not in identity:
                notice(f"{path}: ignored, as it is a copy of another slice.")
                continue
            seen.add(identity)
            series.setdefault(data.get("SeriesInstanceUID", ""), []).append((path, depth, number))
    if not series:
        raise BadFile(f"{folder}: its DICOM files hold no slices. Name a folder of slices.")
    if len(series) > 1:
        listing = ", ".join(f"{len(s)} like {s[0][0].name}" for s in list(series.values())[:5])
        raise BadFile(
            f"{folder}: mixes {len(series)} DICOM series ({listing}). Give each its own folder."
        )
    (slices,) = series.values()
    if all(number is not None for _, _, number in slices):
        slices.sort(key=lambda item: item[2] or 0)
    if all(depth is not None for _, depth, _ in slices):
        slices.sort(key=lambda item: item[1] or 0.0)
    return [path for path, _, _ in slices]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pydicom

    with reading(path, "a DICOM file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Scanners break the standard in many harmless ways.
        # Deferring leaves the pixels on disk; force admits old files without a preamble.
        data = pydicom.dcmread(path, defer_size="16 KB", force=True)
        if "TransferSyntaxUID" not in data.file_meta:
            data.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        if not _sop_class(data) and "Rows" not in data:
            raise ValueError("no DICOM header")
        yield data


def _sop_class(data: Any) -> str:
    uid = data.get("SOPClassUID") or data.file_meta.get("MediaStorageSOPClassUID")
    return uid.name if uid else ""


def _pixels(path: Path, data: Any) -> np.ndarray:
    from pydicom.pixels import get_decoder

    syntax = data.file_meta.TransferSyntaxUID
    if not get_decoder(syntax).is_available:
        raise BadFile(
            f"{path}: is compressed as {syntax.name}. Run `pip install python-gdcm` to read it."
        )
    return data.pixel_array


def _of_frame(data: Any, frame: int, group: str, name: str) -> Any:
    """An attribute that enhanced files keep per frame or shared, and classic ones at the top."""
    own = data.get("PerFrameFunctionalGroupsSequence") or []
    shared = data.get("SharedFunctionalGroupsSequence") or []
    for groups in [*own[frame : frame + 1], *shared]:
        if groups.get(group) and name in groups.get(group)[0]:
            return groups.get(group)[0].get(name)
    return data.get(name)


def _depth(data: Any, frame: int) -> float | None:
    position = _of_frame(data, frame, "PlanePositionSequence", "ImagePositionPatient")
    axes = _of_frame(data, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    if not position:
        return None
    row, column = np.array(axes or [1, 0, 0, 0, 1, 0], float).reshape(2, 3)
    return float(np.cross(row, column) @ np.array(position, float))


def _hounsfield(data: Any, frame: int, stored: np.ndarray) -> np.ndarray:
    from pydicom.pixels import apply_modality_lut

    if data.get("ModalityLUTSequence"):
        values = apply_modality_lut(stored, data).astype(np.float64)
    else:
        group = "PixelValueTransformationSequence"
        slope = float(_of_frame(data, frame, group, "RescaleSlope") or 1)
        values = stored * slope + float(_of_frame(data, frame, group, "RescaleIntercept") or 0)
    ends = [data.get("PixelPaddingValue"), data.get("PixelPaddingRangeLimit")]
    if ends[0] is not None:
        # Scanners write the padding signed or unsigned, whatever the pixels are.
        padding = np.array([end for end in ends if end is not None]).astype(stored.dtype)
        values[(stored >= padding.min()) & (stored <= padding.max())] = AIR
    # Often the padding is not what the header declares. Nothing is that much thinner than air.
    if data.get("Modality") == "CT" and values[0, 0] < 1.5 * AIR:
        values[stored == stored[0, 0]] = AIR
    return values
