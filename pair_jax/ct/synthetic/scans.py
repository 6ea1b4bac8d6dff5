"""Random scans to train a size-free pair on: any dose, any gap, parallel and fan beams."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.photons import attenuation
from pair_jax.ct.projector import Projector, projector
from pair_jax.ct.synthetic.flaws import Sinogram, flawed
from pair_jax.ct.synthetic.materials import log_uniform

_FLAWED = 0.3  # of the scans


class RandomScan(NamedTuple):
    """Noisy line integrals, with the deviation of each. It is infinite in the gaps."""

    operator: Projector
    y: Float[np.ndarray, "depth rays angles"]
    deviation: Float[np.ndarray, "depth rays angles"]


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
    x: Float[np.ndarray, "depth side side"], kind: int, gapped: float, rng: np.random.Generator
) -> RandomScan:
    """One scan of some slices, at a random dose and with random gaps.

    Args:
        kind: 0 for a parallel beam, 1 for a fan, and 2 for a parallel beam with angles to spare.
        gapped: The chance of a missing wedge.
    """
    operator = scanner(x.shape[-1], kind)
    clean = np.stack([operator(image) for image in x])
    deep = np.quantile(clean[clean > 0.05 * clean.max()], 0.9)
    if is_real := rng.random() < _FLAWED and x.min() >= 0 and x.any(axis=(1, 2)).all():
        seed = rng.integers(2**31)  # All rows are seen by one beam, on one stage.
        rows = zip(x, np.maximum(clean, 0), strict=True)
        clean = np.stack([flawed(operator, *row, np.random.default_rng(seed)) for row in rows])
    if rng.random() < 0.1:
        variance = np.full_like(clean, (deep * log_uniform(1e-4, 0.15, rng)) ** 2)
        y = clean + np.sqrt(variance) * rng.standard_normal(clean.shape)
    else:
        unit, photons = _exposure(x.shape, kind, rng)
        unit *= deep
        counts = rng.poisson(photons * np.exp(-np.maximum(clean / unit, -3))).astype(np.float32)
        y, weights = (a.swapaxes(1, 2) for a in attenuation(counts.swapaxes(1, 2), photons))
        y, variance = unit * y, unit**2 / weights
    if rng.random() < 0.15:  # A scintillator spreads each photon's light over several pixels.
        blur = rng.uniform(0.4, 1)
        y = clean + scipy.ndimage.gaussian_filter(y - clean, (blur, blur, 0))
        variance = variance * rng.uniform(0.35, 1) ** (1 + (len(x) > 1))
    elif rng.random() < 0.15:  # The noise of a real scan is only estimated.
        variance = variance * np.exp(rng.normal(0, 0.4))
    narrow = 0.7 if is_real or len(x) > 1 else 0.2
    measured = _measured(operator.geometry, clean.mean(axis=0), gapped, narrow, rng)
    deviation = np.where(measured, np.sqrt(variance), np.inf)
    return RandomScan(operator, (y * measured).astype(np.float32), deviation.astype(np.float32))


def _exposure(shape: tuple[int, ...], kind: int, rng: np.random.Generator) -> tuple[float, float]:
    """The share of a deep ray that attenuates by e, and the photons in the open beam."""
    is_volume = shape[0] > 1
    if rng.random() < (0.2 if is_volume else 0.05):
        return 1 / log_uniform(0.7, 3, rng), log_uniform(10, 700, rng)
    is_thick = rng.random() < (0.2 if is_volume else 0.7)  # as a patient is
    depth = rng.uniform(3.5, 6.5) if is_thick else log_uniform(0.5, 4, rng)
    usual = (5e3, 8e4) if is_thick else (3e2, 3e4)
    photons = log_uniform(*(usual if rng.random() < 0.65 else (7e2, 3e6)), rng)
    return 1 / depth, photons * (1.6 if kind and shape[-1] > 256 else 1)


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
