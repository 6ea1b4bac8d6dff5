"""What image formats share: channels, and the orientation tag of TIFF and Exif."""

import numpy as np

from .checks import BadFile, remark

ORIENTATION_TAG = 274
# By its value: whether to transpose, then the steps along the rows and the columns.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def to_grey(array: np.ndarray, where: object) -> np.ndarray:
    """Drop a last axis of grey + alpha, or of equal red, green and blue (+ alpha)."""
    if not is_grey(array):
        raise BadFile(f"{where}: is in colour, so its values are unknown. Save it as greyscale.")
    return array[..., 0]


def is_grey(array: np.ndarray) -> bool:
    """Whether the colour channels along the last axis are all the same."""
    return array.shape[-1] < 3 or all(
        np.array_equal(array[..., 0], array[..., i], equal_nan=True) for i in (1, 2)
    )


def upright(where: object, images: np.ndarray, orientation: int) -> np.ndarray:
    """A view of `(..., h, w)` with the first row at the top and the first column on the left."""
    if orientation not in _TURNS or images.ndim < 2:
        return images
    remark(where, f"turned or mirrored, as its orientation tag ({orientation}) says.")
    transposed, rows, columns = _TURNS[orientation]
    return (images.swapaxes(-1, -2) if transposed else images)[..., ::rows, ::columns]
