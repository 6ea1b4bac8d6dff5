"""`orient`: bring an array's axes into the order that a model expects."""

import numpy as np

from .checks import Shape, notice


def orient(array: np.ndarray, shape: Shape, *, what: str) -> tuple[np.ndarray, bool]:
    """Return a view `(n, *shape)` of `array`, and whether it was a single sample.

    An array that fits as it stands is never rearranged. Otherwise a transposed 2-D sample and
    a trailing batch axis are recognised, with a notice, if only one such reading fits.

    Args:
        array: One sample or a batch.
        shape: The shape of one sample.
        what: The array's name in messages.
    """
    array, shape = np.asanyarray(array), tuple(shape)
    given = array.shape
    if given == shape:
        return array[None], True
    if given[1:] == shape:
        return array, False
    readings = []
    if len(shape) == 2 and given == shape[::-1]:
        readings.append(("a transposed sample", array.T[None], True))
    if given and given[:-1] == shape:
        readings.append(("a batch along the last axis", np.moveaxis(array, -1, 0), False))
    if len(shape) == 2 and shape[0] != shape[1]:
        if given[1:] == shape[::-1]:
            readings.append(("a batch of transposed samples", array.swapaxes(1, 2), False))
        if given[:-1] == shape[::-1]:
            readings.append(("transposed samples along the last axis", array.T, False))
    if len(readings) == 1:
        reading, view, single = readings[0]
        notice(f"{what}: read shape {given} as {reading}, since one sample is {shape}.")
        return view, single
    expected = f"{shape}, or (n, {', '.join(map(str, shape))}) for a batch"
    if readings:
        options = " or ".join(reading for reading, _, _ in readings)
        raise ValueError(f"{what}: shape {given} may be {options}. Save it as {expected}.")
    # Axes of length 1, such as a channel or a lone source, carry no order to get wrong.
    if _long_axes(given) == _long_axes(shape):
        return array.reshape(1, *shape), True
    if given and _long_axes(given[1:]) == _long_axes(shape):
        return array.reshape(len(array), *shape), False
    raise ValueError(f"{what}: expected shape {expected}, but got {given}.")


def _long_axes(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)
