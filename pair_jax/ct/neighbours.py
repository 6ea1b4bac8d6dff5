"""Whether the images of a stack are slices of one volume, or separate objects."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

_SHIFT = 2  # pixels
_CHANCE = 1.05


def continues(stack: Float[np.ndarray, "count height width"]) -> Bool[np.ndarray, " count-1"]:
    """For each image but the first, whether it follows on from the one before. NaN is a gap.

    It does if the step to it changes it no more than a shift of two pixels would. Noise adds as
    much to either change.
    """

    def follows(before: np.ndarray, after: np.ndarray) -> bool:
        step = (after - before)[_SHIFT:] ** 2
        shift = sum((one[_SHIFT:] - one[:-_SHIFT]) ** 2 for one in (before, after)) / 2
        known = ~np.isnan(step + shift)
        return bool(step[known].sum() <= _CHANCE * np.asarray(shift)[known].sum())

    images = (np.asarray(image, float) for image in stack)
    return np.array([follows(*pair) for pair in itertools.pairwise(images)], bool)


def slab_labels(stack: Float[np.ndarray, "count height width"], most: int) -> np.ndarray:
    """A label for each image, which up to ``most`` successive slices of a volume share."""
    firsts = np.concatenate([run[::most] for run in runs(stack)])
    return np.cumsum(np.isin(np.arange(len(stack)), firsts))


def runs(stack: Float[np.ndarray, "count height width"]) -> list[np.ndarray]:
    """The indices of each volume in it. A separate object is a volume of one slice."""
    return np.split(np.arange(len(stack)), np.flatnonzero(~continues(stack)) + 1)
