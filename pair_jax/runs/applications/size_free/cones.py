"""A cone-beam scan, which is one sample and so cannot be taken a few rows at a time."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from pair_jax import ct, limits
from pair_jax.pair import Pair
from pair_jax.runs import methods
from pair_jax.runs.applications.size_free.scans import IMAGES, in_pixels
from pair_jax.runs.examples import Arrays
from pair_jax.runs.settings import Solving

METHODS = ("fbp", "lsi")
_BYTES_AN_ENTRY = 110  # of the volume and of the data, while they are solved


def method(model: Pair, solving: Solving, cone: ct.Cone) -> Callable[[ct.Scan], Arrays]:
    """From the whole scan to its results, as a batch of one."""
    if solving.method not in METHODS:
        raise ValueError(
            f"A cone beam has no --method {solving.method}. Choose lsi, or fbp for FDK."
        )
    if jax.process_count() > 1:
        raise ValueError("A cone beam is one volume, which several processes cannot share out.")
    entries = math.prod(cone.volume_shape) + math.prod(cone.projections_shape)
    limits.require_memory(
        _BYTES_AN_ENTRY * entries, "This cone's voxels and rays", "Give --bin or --rows"
    )
    forward = ct.ConeProjector(in_pixels(cone))

    def predict(x: np.ndarray) -> np.ndarray:
        return np.asarray(forward(x))

    def solve(scan: ct.Scan) -> Arrays:
        y = scan.sinograms[None]
        if solving.method == "lsi":
            learned = methods.learned(
                model.with_physics(forward), solving, predict, lambda: forward
            )
            found = learned(y, {"deviation": scan.deviation} if solving.noise is None else {})
        else:
            found = methods.scored(ct.fdk(forward, y), y, predict)
        return {
            k: np.asarray(v) / cone.pixel_size if k in IMAGES else np.asarray(v)
            for k, v in found.items()
        }

    return solve


def middle_of(scan: ct.Scan, check: ct.HeldOut | None) -> tuple[ct.Scan, ct.HeldOut | None]:
    """The middle row and slice, for the page."""

    def middle(stack: np.ndarray) -> np.ndarray:
        return stack[len(stack) // 2, None]

    row = ct.Scan(middle(scan.sinograms), None, scan.geometry, scan.margin)
    if check is None:
        return row, None
    images, residuals = jax.tree.map(middle, (check.images, check.residuals))
    return row, dataclasses.replace(check, images=images, residuals=residuals)
