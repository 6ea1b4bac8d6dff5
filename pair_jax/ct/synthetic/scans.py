"""Random scans to train a size-free pair on: any dose, any gap, parallel and fan beams."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.projector import Projector, projector
from pair_jax.ct.synthetic.flaws import Sinogram, flawed
from pair_jax.ct.synthetic.materials import log_uniform

_FLAWED = 0.4  # of the scans


class RandomScan(NamedTuple):
    """Noisy line integrals, with the deviation of each. It is infinite in the gaps."""

    operator: Projector
    y: Sinogram
    deviation: Sinogram


@functools.cache
def scanner(side: int, kind: int) -> Projector:
    """Few geometries serve, since each is compiled, and the gaps vary them enough."""
    rays = 2 * round(side * 23 / 32)
    if kind == 1:
        lengths = {"source_distance": 1.6 * side, "detector_distance": side, "ray_spacing": 1.625}
        angles = np.linspace(0, 360, max(side, 16), endpoint=False)
        geometry = Geometry(size=side, rays=rays, angles=tuple(angles), offset=0.4, **lengths)
    else:
        count = max(round(side * (2 if kind else 45 / 64 if side > 256 else 45 / 32)), 16)
        angles = np.linspace(0, 180, count, endpoint=False)
        geometry = Geometry(size=side, rays=rays, angles=tuple(angles))
    return projector(geometry, matrix_free=True)


def acquire(
    image: Float[np.ndarray, "side side"], kind: int, gapped: float, rng: np.random.Generator
) -> RandomScan:
    """One scan of an image, at a random dose and with random gaps.

    Args:
        kind: 0 for a parallel beam, 1 for a fan, and 2 for a parallel beam with angles to spare.
        gapped: The chance of a missing wedge.
    """
    operator = scanner(len(image), kind)
    clean = np.maximum(operator(image), 0)
    deep = np.quantile(clean[clean > 0.05 * clean.max()], 0.9)
    if is_real := rng.random() < _FLAWED:
        clean = flawed(operator, image, clean, rng)
    if rng.random() < 0.1:
        variance = np.full_like(clean, (deep * log_uniform(1e-3, 0.15, rng)) ** 2)
        y = clean + np.sqrt(variance) * rng.standard_normal(clean.shape)
    else:
        unit = deep / (rng.uniform(3.5, 6.5) if rng.random() < 0.7 else log_uniform(0.5, 4, rng))
        photons = log_uniform(*((5e3, 8e4) if rng.random() < 0.6 else (7e2, 3e6)), rng)
        photons *= (1.6 if kind else 1) if len(image) > 256 else 2
        counts = np.maximum(rng.poisson(photons * np.exp(-clean / unit)), 0.5)
        y, variance = unit * np.log(photons / counts), unit**2 / counts
    if rng.random() < 0.15:  # A detector's screen spreads each photon's light over several rays.
        y = clean + scipy.ndimage.gaussian_filter1d(y - clean, rng.uniform(0.4, 1), axis=0)
        variance = variance * rng.uniform(0.35, 1)
    elif rng.random() < 0.15:  # The noise of a real scan is only estimated.
        variance = variance * np.exp(rng.normal(0, 0.4))
    measured = _measured(operator.geometry, clean, gapped, 0.7 if is_real else 0.2, rng)
    deviation = np.where(measured, np.sqrt(variance), np.inf)
    return RandomScan(operator, (y * measured).astype(np.float32), deviation.astype(np.float32))


def _measured(
    geometry: Geometry, clean: Sinogram, gapped: float, narrow: float, rng: np.random.Generator
) -> Bool[np.ndarray, "rays angles"]:
    angles, kept = np.array(geometry.angles), np.ones(geometry.sinogram_shape, bool)
    turn = 360 if geometry.source_distance else 180
    wedge = rng.random() < gapped
    sparse = rng.random() < (0.12 if wedge else 0.55)
    if wedge:
        missing = rng.uniform(20, 65) if rng.random() < 0.8 else rng.uniform(65, 125)
        # Mostly where it hurts: around the views that see the sharpest edges.
        edges = np.sum(np.diff(clean / clean.max(), axis=0).astype(float) ** 2, axis=0) ** 3 + 1e-30
        lost = rng.choice(angles, p=edges / edges.sum() if rng.random() < 0.75 else None)
        kept &= (angles - lost - rng.uniform(0.1, 0.9) * missing) % turn < 180 - missing
    if sparse:
        step = round(log_uniform(1.6, max(len(angles) / (60 if wedge else 22), 2), rng))
        even = np.arange(len(angles)) % step == rng.integers(step)
        kept &= even if rng.random() < 0.7 else rng.permutation(even)
    if rng.random() < narrow:  # A detector no wider than the image, and at times than the object.
        view = geometry.size * (1 if rng.random() < 0.87 else rng.uniform(0.5, 0.9))
        kept &= np.abs(np.arange(geometry.rays)[:, None] - (geometry.rays - 1) / 2) < view / 2
    if rng.random() < 0.12:
        kept &= rng.random((geometry.rays, 1)) > log_uniform(0.005, 0.15, rng)
    if rng.random() < 0.05:
        kept &= rng.random(kept.shape) > rng.uniform(0.05, 0.6)
    return kept if kept.sum() > geometry.rays else np.ones_like(kept)
