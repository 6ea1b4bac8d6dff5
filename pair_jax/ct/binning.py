"""The same scan at half the resolution: fewer pixels, with rays and angles binned to match."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pair_jax.ct.geometry import Geometry
from pair_jax.numerics.arrays import AnyArray

_WIDEST_BIN = 2.5  # radians over the image's side: a bin of angles blurs its rim by 1¼ pixels


@dataclasses.dataclass(frozen=True)
class Binning:
    """The coarser ``geometry``, in which ``groups`` has the bin of each angle."""

    geometry: Geometry
    groups: np.ndarray

    def __call__(
        self, y: Float[Array, "rays angles"], weights: Float[Array, "rays angles"]
    ) -> tuple[Float[Array, "fewer views"], Float[Array, "fewer views"]]:
        return binned(y, weights, self.groups, self.geometry.sinogram_shape)


def binned(
    y: Float[Array, "rays angles"],
    weights: Float[Array, "rays angles"],
    groups: Int[AnyArray, " angles"],
    shape: tuple[int, int],
) -> tuple[Float[Array, "fewer views"], Float[Array, "fewer views"]]:
    """The means of the measured entries, and their inverse variances. 0 marks a gap."""
    rays, each, measured = shape[0], len(y) // shape[0], weights > 0
    terms = jnp.stack([measured, measured * y, measured / jnp.where(measured, weights, 1)])
    terms = terms[:, : rays * each].reshape(3, rays, each, -1).sum(axis=2)
    # Half of a bin's rays would stand for another position.
    terms *= 2 * terms[0] > each
    count, total, variance = jnp.zeros((3, *shape), y.dtype).at[:, :, groups].add(terms)
    return total / jnp.maximum(count, 1), count**2 / jnp.where(count > 0, variance, 1)


@functools.lru_cache(maxsize=32)
def halved(geometry: Geometry) -> Binning:
    size = -(-geometry.size // 2)
    pixel = geometry.pixel_size * geometry.size / size
    factor = int(pixel * geometry.magnification / geometry.ray_spacing + 0.3)
    factor = int(np.clip(factor, 1, geometry.rays))
    factor = geometry.rays // (geometry.rays // factor)  # as `binned` finds it from the shapes
    angles = np.array(geometry.angles)
    groups = _groups(angles, min(np.degrees(_WIDEST_BIN / size), np.ptp(angles) / 32))
    coarse = geometry.resized(
        size,
        pixel_size=pixel,
        rays=geometry.rays // factor,
        ray_spacing=geometry.ray_spacing * factor,
        offset=geometry.offset - geometry.rays % factor * geometry.ray_spacing / 2,
        angles=tuple(np.bincount(groups, angles) / np.bincount(groups)),
    )
    return Binning(coarse, groups)


def _groups(angles: np.ndarray, widest: float) -> np.ndarray:
    """Runs of neighbouring angles, each of which stands for an arc of at most ``widest``."""
    order, groups = np.argsort(angles), np.empty(len(angles), int)
    span = widest - (np.median(np.diff(angles[order])) if len(angles) > 1 else 0)
    group, first = -1, -np.inf
    for index in order:
        if angles[index] - first > span:
            group, first = group + 1, angles[index]
        groups[index] = group
    return groups
