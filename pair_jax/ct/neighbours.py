"""Whether the images of a stack are slices of one volume, or separate objects."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.batching import namespace

_SHIFT = 2  # pixels
_MORE = 1.25  # times the squared change

Images = Float[AnyArray, "*batch height width"]


def follows(before: Images, after: Images) -> Bool[np.ndarray, "*batch"]:
    """Whether one image or sinogram is the next slice after another. NaN is a gap.

    It is if the step to it changes little more than a shift of two pixels would. Noise adds as much
    to either change.
    """
    xp = namespace(before, after)
    step = (after - before)[..., _SHIFT:, :] ** 2
    first, second = (one[..., _SHIFT:, :] - one[..., :-_SHIFT, :] for one in (before, after))
    excess = xp.nansum(step - _MORE * (first**2 + second**2) / 2, axis=(-2, -1))
    return xp.logical_not(excess > 0)  # type: ignore[no-any-return]


def continues(stack: Float[np.ndarray, "count height width"]) -> Bool[np.ndarray, " count-1"]:
    """For each image but the first, whether it `follows` the one before."""
    images = (np.asarray(image, float) for image in stack)
    return np.array([follows(*pair) for pair in itertools.pairwise(images)], bool)


def slab_labels(stack: Float[np.ndarray, "count height width"], most: int) -> np.ndarray:
    """A label for each image, which up to ``most`` successive slices of a volume share."""
    firsts = np.concatenate([run[::most] for run in runs(stack)])
    return np.cumsum(np.isin(np.arange(len(stack)), firsts))


def runs(stack: Float[np.ndarray, "count height width"]) -> list[np.ndarray]:
    """The indices of each volume in it. A separate object is a volume of one slice."""
    return np.split(np.arange(len(stack)), np.flatnonzero(~continues(stack)) + 1)
