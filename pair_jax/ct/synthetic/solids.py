"""Random volumes: bodies within bodies, of all sizes and contrasts, plain or textured."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from pair_jax import limits
from pair_jax.ct.synthetic.materials import Rng, Shape, log_uniform

Volume = Float[np.ndarray, "depth height width"]


class _Style(NamedTuple):
    is_sharp: bool  # as a phantom that is drawn voxel by voxel
    is_plain: bool  # of even materials, as most things that are made


def solids(
    count: int, *, size: int = 64, seed: int = 0
) -> Float[np.ndarray, "count size size size"]:
    """Volumes like those that the general model learned from, with air at 0 and most near 1.

    Examples:
        >>> solids(2, size=16).shape
        (2, 16, 16, 16)
    """
    limits.check("count", count)
    limits.check("size", size)
    limits.require_memory(4 * (count + 16) * size**3, f"{count:,} volumes", "Ask for smaller ones")
    volumes = np.empty((count, size, size, size), np.float32)
    for index in range(count):
        volumes[index] = solid((size,) * 3, np.random.default_rng([seed, index]))
    return volumes


def solid(shape: Shape, rng: Rng) -> Volume:
    """One of them, or the slices around its middle if ``shape`` is flat."""
    volume, room, size = np.zeros(shape, np.float32), np.ones(shape, np.float32), shape[-1]
    style = _Style(is_sharp=rng.random() < 0.15, is_plain=rng.random() < 0.45)
    middle, radius = shape * rng.normal(0.5, 0.02, 3), size * rng.uniform(0.3, 0.45)
    _paint(volume, room, middle, radius, 1, style, rng)
    room = np.clip(2 * volume, 0, 1)
    places, taste = np.argwhere(room > 0.5), rng.dirichlet((0.6, 0.7, 1.5, 1))
    count = int(log_uniform(6, 250, rng)) if len(places) else 0
    radii = radius * rng.uniform(0.2, 0.6) * (np.arange(count) / 2 + 1) ** -rng.uniform(0.25, 0.6)
    for reach in np.maximum(radii, 0.8):
        values = 0, 0.25, abs(1 + rng.normal(0, 0.25)), log_uniform(1.2, 3, rng)
        centre = places[rng.integers(len(places))] + rng.random(3)
        if shape[0] < size:  # Few bodies are cut through their centres.
            centre[0] += rng.uniform(-reach, reach)
        _paint(volume, room, centre, reach, rng.choice(values, p=taste), style, rng)
    if not style.is_sharp and rng.random() < (0.25 if style.is_plain else 0.6):
        volume = scipy.ndimage.gaussian_filter(
            volume, rng.uniform(0.3, 1) * rng.uniform(0.8, 1.2, 3)
        )
    if not style.is_plain and rng.random() < 0.6:
        grain = _field(volume.shape, rng.uniform(0.4, 1.2), rng) * log_uniform(0.003, 0.05, rng)
        volume += grain * np.minimum(5 * volume, 1)
    return np.maximum(volume, 0)


def _paint(
    volume: Volume,
    room: Volume,
    centre: np.ndarray,
    radius: float,
    value: float,
    style: _Style,
    rng: Rng,
) -> None:
    """An ellipsoid, box, rod or blob, within the cover ``room``."""
    halves = radius * np.exp(rng.normal(0, rng.choice((0, 0.12 if value == 1 else 0.45)), 3))
    near = [
        np.flatnonzero(abs(np.arange(side) - c) < 1.6 * halves.max() + 2)
        for side, c in zip(volume.shape, centre, strict=True)
    ]
    if not all(map(len, near)):
        return
    window = tuple(slice(axis[0], axis[-1] + 1) for axis in near)
    turn = Rotation.random(1, rng).as_matrix()[0] if rng.random() < 0.7 else np.eye(3)
    offsets = [(axis - c).astype(np.float32) for axis, c in zip(np.ix_(*near), centre, strict=True)]
    a, b, c = (
        np.abs(
            sum(float(share / half) * offset for share, offset in zip(row, offsets, strict=True))
        )
        for row, half in zip(turn, halves, strict=True)
    )
    kind = rng.random()
    round_part = np.maximum(a, b) * 1.2 if kind < 0.15 else np.sqrt(a * a + b * b)
    distance = np.maximum(round_part, 1.1 * c) if kind < 0.35 else np.hypot(round_part, c)
    if kind > 0.7 and radius > 3:
        distance += rng.uniform(0.03, 0.2) * _field(a.shape, radius * rng.uniform(0.12, 0.4), rng)
    slope = np.sqrt(sum(step**2 for step in np.gradient(distance))) if min(a.shape) > 1 else 1
    depth = (1 - distance) / np.maximum(slope, 0.5 / halves.max())

    def cover(depth: Volume) -> Volume:
        return (depth > 0).astype(np.float32) if style.is_sharp else np.clip(depth + 0.5, 0, 1)

    density = np.full(a.shape, value, np.float32)
    if radius > 5 and min(a.shape) > 1 and not style.is_plain and (kind := rng.random()) < 0.6:
        field = _field(a.shape, log_uniform(1, radius / 2, rng), rng)
        if kind < 0.3:  # two phases, as in a foam or a marble
            steepness = np.gradient(field, axis=0).std()
            field = cover((field - rng.uniform(0, 1.3)) / (1.7 * steepness + 1e-9))
        density *= (
            1 + log_uniform(0.04, 1 if kind < 0.3 else 0.3, rng) * rng.choice((-1, 1)) * field
        )
    if radius > 4 and rng.random() < (0.6 if value == 1 else 0.25):
        rind = cover(log_uniform(0.8, 1 + radius / 5, rng) - depth)
        density += rind * (log_uniform(0.5, 4, rng) - density)
    share = room[window] * cover(depth)
    volume[window] += share * (density - volume[window])


def _field(shape: tuple[int, ...], scale: float, rng: Rng) -> Volume:
    """Gaussian noise of variance 1, smooth within ``scale`` voxels."""
    padded = [scipy.fft.next_fast_len(side, real=True) for side in shape]
    spectrum = scipy.fft.rfftn(rng.standard_normal(padded, np.float32))
    scales = scale * np.exp(rng.normal(0, 0.3, 3))
    noise = scipy.fft.irfftn(scipy.ndimage.fourier_gaussian(spectrum, scales, padded[-1]), padded)
    noise = noise[tuple(map(slice, shape))]
    return np.asarray((noise - noise.mean()) / (noise.std() + 1e-12), np.float32)
