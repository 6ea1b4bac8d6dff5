"""NIfTI volumes, as stacks of their slices."""

import warnings
from pathlib import Path

import numpy as np

from . import checks
from .checks import check_dtype, check_size, reading, remark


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
