"""DICOM slices, multi-frame files and series, in the units of their modality."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import BadFile, check_size, notice, reading, remark
from .pixels import to_grey

if TYPE_CHECKING:
    from pydicom import Dataset

AIR = -1000.0
_RESCALE = "PixelValueTransformationSequence"


def read_dicom(path: Path) -> np.ndarray:
    """Read a slice as `(h, w)`, or the frames of a multi-frame file as `(n, h, w)`."""
    with _opened(path) as data:
        if "Rows" not in data:
            raise BadFile(f"{path}: is truncated or holds no DICOM image. Name an image file.")
        count = int(data.get("NumberOfFrames") or 1)
        check_size(
            path, (count, data.Rows, data.Columns, data.get("SamplesPerPixel", 1)), np.float32
        )
        stored = _pixels(path, data)
        if data.get("PhotometricInterpretation") == "PALETTE COLOR":
            from pydicom.pixels import apply_color_lut

            stored = to_grey(apply_color_lut(stored, data), path)
        elif data.get("SamplesPerPixel", 1) > 1:
            stored = to_grey(stored, path)
        stored = stored.reshape(-1, data.Rows, data.Columns)
        if len(stored) != count:
            raise ValueError(f"{len(stored)} frames where its header has {count}")
        if data.get("PhotometricInterpretation") == "MONOCHROME1":
            remark(path, "is MONOCHROME1, which viewers show inverted. Its values are kept.")
        depths = [_depth(data, frame) for frame in range(count)]
        order = range(count) if None in depths else np.argsort(np.array(depths), kind="stable")
        frames = np.empty(stored.shape, np.float32)
        for i, frame in enumerate(order):
            frames[i] = _modality_values(data, int(frame), stored[frame])
        return frames[0] if count == 1 else frames


def holds_hounsfield(path: Path) -> bool:
    """Whether `read_dicom` gives Hounsfield units for this file."""
    with _opened(path) as data:
        return _is_hounsfield(data, 0)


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
def _opened(path: Path) -> Iterator["Dataset"]:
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


def _sop_class(data: "Dataset") -> str:
    uid = data.get("SOPClassUID") or data.file_meta.get("MediaStorageSOPClassUID")
    return uid.name if uid else ""


def _pixels(path: Path, data: "Dataset") -> np.ndarray:
    from pydicom.pixels import as_pixel_options, get_decoder
    from pydicom.uid import RLELossless

    syntax = data.file_meta.TransferSyntaxUID
    if syntax.is_transfer_syntax and (not syntax.is_compressed or syntax == RLELossless):
        decoder = get_decoder(syntax)
    else:
        from .dicom_codecs import decoder_for, is_available

        if not is_available(syntax):
            raise BadFile(
                f"{path}: no codec reads its compression, {syntax.name}. Export it uncompressed."
            )
        decoder = decoder_for(syntax)
    return decoder.as_array(data, **as_pixel_options(data))[0]


def _of_frame(data: "Dataset", frame: int, group: str, name: str) -> Any:
    """An attribute that enhanced files keep per frame or shared, and classic ones at the top."""
    own = data.get("PerFrameFunctionalGroupsSequence") or []
    shared = data.get("SharedFunctionalGroupsSequence") or []
    for groups in [*own[frame : frame + 1], *shared]:
        if (items := groups.get(group)) and name in items[0]:
            return items[0].get(name)
    return data.get(name)


def _depth(data: "Dataset", frame: int) -> float | None:
    position = _of_frame(data, frame, "PlanePositionSequence", "ImagePositionPatient")
    axes = _of_frame(data, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    if not position:
        return None
    row, column = np.array(axes or [1, 0, 0, 0, 1, 0], float).reshape(2, 3)
    return float(np.cross(row, column) @ np.array(position, float))


def _is_hounsfield(data: "Dataset", frame: int) -> bool:
    """CT is, unless it names another unit, as maps of iodine or of electron density do."""
    unit = str(_of_frame(data, frame, _RESCALE, "RescaleType") or "").upper()
    modality = data.get("Modality")
    if not (modality == "CT" if modality else "CT Image" in _sop_class(data)):
        return unit == "HU" and modality in (None, "", "OT", "SC", "XA", "RTIMAGE")
    if unit == "US":  # "Unspecified", which some scanners write for Hounsfield units too.
        return float(_of_frame(data, frame, _RESCALE, "RescaleIntercept") or 0) <= AIR
    return not unit or unit.startswith(("HU", "HOUNSFIELD"))


def _modality_values(data: "Dataset", frame: int, stored: np.ndarray) -> np.ndarray:
    from pydicom.pixels import apply_modality_lut

    if data.get("ModalityLUTSequence"):
        values = apply_modality_lut(stored, data).astype(np.float64)
    else:
        slope = _of_frame(data, frame, _RESCALE, "RescaleSlope") or data.get("DoseGridScaling")
        intercept = _of_frame(data, frame, _RESCALE, "RescaleIntercept")
        values = stored * float(slope or 1) + float(intercept or 0)
    is_hounsfield = _is_hounsfield(data, frame)
    ends = [data.get("PixelPaddingValue"), data.get("PixelPaddingRangeLimit")]
    if ends[0] is not None:
        # Scanners write the padding signed or unsigned, whatever the pixels are.
        padding = np.array([end for end in ends if end is not None]).astype(stored.dtype)
        values[(stored >= padding.min()) & (stored <= padding.max())] = AIR if is_hounsfield else 0
    # Often the padding is not what the header declares. Nothing is that much thinner than air.
    if is_hounsfield and values[0, 0] < 1.5 * AIR:
        values[stored == stored[0, 0]] = AIR
    return values
