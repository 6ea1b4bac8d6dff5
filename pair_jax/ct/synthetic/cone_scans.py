"""Random cone-beam scans of generated volumes, to train the general model's cone network on."""

import dataclasses

import numpy as np

from pair_jax.ct.cone import Cone, ConeProjector
from pair_jax.ct.synthetic.materials import Rng, log_uniform
from pair_jax.ct.synthetic.solids import solids
from pair_jax.numerics.linear_maps import LinearMap

_SIZE, _SLICES = 64, 40
# Few serve, since each is compiled: the rays' pitch in voxels, the views, the source's distance.
_SCANNERS = (1.0, 33, 200), (0.75, 24, 130), (1.0, 33, 200), (1.25, 56, 400)


def cone_scan(index: int, rng: Rng) -> tuple[LinearMap, np.ndarray, np.ndarray, np.ndarray]:
    """The physics, a volume, its data, and their deviations.

    Most data come from a grid twice as fine, as no real object is made of voxels.
    """
    cone = _cone(*_SCANNERS[index % len(_SCANNERS)])
    first = rng.integers(2 * (_SIZE - _SLICES) + 1)
    fine = solids(1, size=2 * _SIZE, seed=int(rng.integers(2**31)))[0, first : first + 2 * _SLICES]
    x, kind = fine.reshape(_SLICES, 2, _SIZE, 2, _SIZE, 2).mean(axis=(1, 3, 5)), rng.random()
    x = fine[::2, ::2, ::2] if kind < 0.12 else x
    clean = np.asarray(ConeProjector(cone)(x))
    if kind > 0.3:
        finer = dataclasses.replace(cone, size=2 * _SIZE, slices=2 * _SLICES, pixel_size=0.5)
        # From a detector that blurs, to one that samples lines.
        clean = clean + rng.uniform(0.5, 1.5) * (np.asarray(ConeProjector(finer)(fine)) - clean)
    clean = np.maximum(clean, 0)
    deep = np.quantile(clean[clean > 0.05 * clean.max()], 0.9)
    if rng.random() < 0.25:
        deviation = np.full_like(clean, deep * log_uniform(3e-3, 0.05, rng))
        y = clean + deviation * rng.standard_normal(clean.shape)
    else:
        unit, photons = deep / rng.uniform(1, 4), log_uniform(1.5e3, 1.5e5, rng)
        counts = np.maximum(rng.poisson(photons * np.exp(-clean / unit)), 0.5)
        y, deviation = unit * np.log(photons / counts), unit / np.sqrt(counts)
    angles = np.array(cone.angles)
    if rng.random() < 0.2:
        deviation[..., (angles - rng.uniform(0, 360)) % 360 > rng.uniform(120, 240)] = np.inf
    elif rng.random() < 0.2:
        deviation[..., rng.random(len(angles)) < rng.uniform(0.2, 0.5)] = np.inf
    return ConeProjector(cone).linear_map, x, y.astype(np.float32), deviation.astype(np.float32)


def _cone(pitch: float, views: int, distance: float) -> Cone:
    return Cone(
        size=_SIZE,
        slices=_SLICES,
        rays=round(1.25 * _SIZE / pitch),
        rows=round(1.25 * _SLICES / pitch),
        angles=tuple(np.arange(views) * 360 / views),
        ray_spacing=pitch,
        source_distance=distance,
    )
