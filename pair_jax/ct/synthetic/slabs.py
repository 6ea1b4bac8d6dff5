"""Random slabs of samples, from which the general model learns to see across slices."""

import numpy as np
import scipy.ndimage

from pair_jax.ct.synthetic.materials import Rng, Shape, cover, log_uniform
from pair_jax.ct.synthetic.solids import solid
from pair_jax.ct.synthetic.textures import Volume, depth_of, field, textured

_BODIES, _IN_A_BATH = 0.2, 0.08  # of the slabs


def slab(depth: int, side: int, rng: Rng) -> Volume:
    """Some slices of a dense sample or of bodies in air, with most of the material near 1."""
    shape = depth, side, side
    if rng.random() < _BODIES:
        return solid(shape, rng)
    outline = _outline(shape, rng)
    density = textured(shape, rng)
    if rng.random() < 0.15:  # two parts
        density += cover(depth_of(field(shape, side / 8, rng))) * (textured(shape, rng) - density)
    if rng.random() < 0.25:  # a cortex, or a tube that holds it
        rind = cover(log_uniform(1, 2 + side / 16, rng) - outline)
        density += rind * (log_uniform(0.3, 1.8, rng) - density)
    if rng.random() < _IN_A_BATH:  # whose flat fields make its pores negative
        density -= rng.uniform(0.1, 0.5) * density.mean()
    if rng.random() < 0.5:  # cut from a larger volume
        return (_imaged(density, rng) * cover(outline)).astype(np.float32)
    return (_imaged(density * cover(outline), rng) * cover(outline + 3)).astype(np.float32)


def _outline(shape: Shape, rng: Rng) -> Volume:
    """The depth within a rod, a bar or a lump."""
    side = shape[-1]
    along, down, across = np.ix_(*(np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in shape))
    if (kind := rng.random()) < 0.4:
        return np.broadcast_to(side * rng.uniform(0.4, 0.5) - np.hypot(down, across), shape)
    plane = down + 1j * across + complex(*rng.normal(0, 0.15, 2)) * along
    plane = (plane + side * complex(*rng.normal(0, 0.03, 2))) * complex(np.exp(7j * rng.random()))
    halves = side * rng.uniform(0.2, 0.42, 2).astype(np.float32)
    if kind < 0.55:
        return np.minimum(0.85 * halves[0] - abs(plane.real), 0.85 * halves[1] - abs(plane.imag))
    level = 1 - np.hypot(plane.real / halves[0], plane.imag / halves[1])
    level += log_uniform(0.01, 0.15, rng) * field(shape, side * rng.uniform(0.02, 0.1), rng)
    return np.where(level > 0.5, halves.min() / 2, depth_of(level))


def _imaged(density: Volume, rng: Rng) -> Volume:
    """As a scanner could show it at best: a little blurred, with a fine grain."""
    if rng.random() < 0.85:
        blur = log_uniform(0.4, 1.6, rng) * rng.uniform(0.85, 1.15, 3)
        density = scipy.ndimage.gaussian_filter(density, blur)
    if rng.random() < 0.75:
        grain = field(density.shape, rng.uniform(0.35, 1.1), rng) * log_uniform(0.004, 0.06, rng)
        floor = min(density.min(), 0)
        density = np.maximum(density + grain * np.clip(5 * density, rng.choice((0, 1)), 1), floor)
    return density
