"""NIfTI and MRC volumes, as stacks of their slices."""

import warnings
from pathlib import Path

import numpy as np

from . import checks
from .checks import check_dtype, check_size, reading, remark

_IMOD_STAMP = 1146047817


def read_nifti(path: Path) -> np.ndarray:
    """Read the slices along the third axis, scaled, and facing as DICOM's would."""
    import nibabel

    with reading(path, "a NIfTI file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        image = nibabel.load(path)
        if not isinstance(image, nibabel.Nifti1Image):
            raise ValueError("no volume in it")
        proxy, dtype = image.dataobj, image.get_data_dtype()
        check_dtype(path, dtype)
        if (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) != (1, 0):
            check_size(path, image.shape, np.float32)
            array = image.get_fdata(dtype=np.result_type(dtype, np.float32))
        else:
            if path.suffix.lower() == ".gz" or path.stat().st_size <= checks.MAP_BYTES:
                check_size(path, image.shape, dtype)
            elif np.prod(image.shape, dtype=float) * dtype.itemsize > path.stat().st_size:
                raise ValueError("shorter than its header says")
            array = np.asanyarray(proxy)
        array = array.squeeze(tuple(i for i in range(2, array.ndim) if array.shape[i] == 1))
        if array.ndim > 1 and (image.header["sform_code"] or image.header["qform_code"]):
            array = _as_displayed(path, array, nibabel.io_orientation(image.affine)[:2])
        return array.T


def _as_displayed(path: Path, array: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Run the first two axes to the left, the back or the feet, in that order of precedence.

    `directions` has the patient's axis that each follows, and 1 if to the right, front or head.
    """
    if np.isnan(directions).any():
        return array
    mirrored = tuple(np.flatnonzero(directions[:, 1] > 0).tolist())
    transposed = directions[0, 0] > directions[1, 0]
    if mirrored or transposed:
        remark(path, "turned its slices by its affine, to face as DICOM's do.")
    array = np.flip(array, mirrored)
    return array.swapaxes(0, 1) if transposed else array


def read_mrc(path: Path) -> np.ndarray:
    """Read `(sections, rows, columns)` as stored, memory-mapped."""
    import mrcfile

    with reading(path, "an MRC file"), warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("always")
        # Microscopes leave out the marks that the standard asks for.
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise ValueError(faults[-1].message if faults else "no data")
            header, dtype, shape = file.header, file.data.dtype, file.data.shape
            stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, offset=152)
            if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
                dtype = np.dtype(np.uint8)  # IMOD's bytes are unsigned unless flagged.
            axes = (int(header.mapc), int(header.mapr), int(header.maps))
            if sorted(axes) == [1, 2, 3] and axes != (1, 2, 3):
                remark(path, f"is read as stored, with columns, rows and sections along {axes}.")
            return np.memmap(path, dtype, "r", header.nbytes + int(header.nsymbt), shape)


def mrc_pixel_size(path: Path) -> float | None:
    """In ångströms. Programs that do not know it write 0 or 1."""
    import mrcfile

    with reading(path, "an MRC file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            size = float(file.header.cella.x) / max(int(file.header.mx), 1)
    return size if 0 < size < np.inf and size != 1 else None
