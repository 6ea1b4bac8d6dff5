"""What real scans have and line integrals lack: errors that no averaging removes."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from pair_jax.ct.fbp import fbp
from pair_jax.ct.projector import Projector
from pair_jax.ct.synthetic.materials import Rng, field, log_uniform

Sinogram = Float[np.ndarray, "rays angles"]


def flawed(
    scanner: Projector, image: Float[np.ndarray, "side side"], clean: Sinogram, rng: Rng
) -> Sinogram:
    """With some of: beam hardening, fringes, a wobbling stage, a drifting beam and stripes."""
    rays, angles = clean.shape
    deep = np.quantile(clean[clean > 0.05 * clean.max()], 0.9)
    error = np.zeros_like(clean)
    if rng.random() < 0.55:
        bend = log_uniform(0.05, 1, rng) / deep
        hardened = np.log1p(bend * clean)
        error += hardened * (np.sum(hardened * clean) / np.sum(hardened**2)) - clean
    if rng.random() < 0.25:  # A coherent beam bends at edges.
        smooth = scipy.ndimage.gaussian_filter1d(clean, rng.uniform(0.8, 2), axis=0)
        error += rng.uniform(0.2, 1.2) * (clean - smooth)
    if error.any() and not scanner.geometry.source_distance:
        # Most of that is the scan of a slightly different object, which no method could tell apart.
        error -= scanner(np.maximum(fbp(scanner, error), -image))
    if rng.random() < 0.45:
        wobble = field((2, angles), log_uniform(0.2, angles / 8, rng), rng)[0] + rng.normal()
        error += log_uniform(0.04, 0.5, rng) * wobble * np.gradient(clean, axis=0)
    if rng.random() < 0.6:
        drift = field(clean.shape, rays * log_uniform(0.02, 0.15, rng), rng) + rng.normal(0.5, 1)
        error += deep * log_uniform(5e-4, 8e-3, rng) * drift
    if rng.random() < 0.4:
        flicker = field((2, angles), log_uniform(0.2, angles / 10, rng), rng)[0]
        error += (
            log_uniform(5e-4, 8e-3, rng) * flicker * (deep if rng.random() < 0.5 else 3 * clean)
        )
    if rng.random() < 0.3:
        stripes = field((rays, 2), log_uniform(0.3, 6, rng), rng)[:, :1]
        error += deep * log_uniform(4e-4, 4e-3, rng) * stripes
    return np.asarray(clean + error, np.float32)
