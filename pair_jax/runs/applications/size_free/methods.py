"""``reconstruct``'s methods on a scan's own geometry: slices, or a cone beam's whole volume."""

import dataclasses
import math
from typing import TypeVar

import jax
import numpy as np

from pair_jax import ct, limits
from pair_jax.core.pair import Pair
from pair_jax.runs import methods
from pair_jax.runs.examples import Arrays
from pair_jax.runs.settings import Solving

IMAGES = ("x", "samples", "std", "lower", "upper")
"""The results that are in the image's units, and have its shape."""
_BYTES_AN_ENTRY = 110  # of a cone's volume and data, while they are solved
_Geometry = TypeVar("_Geometry", bound=ct.Geometry)


def names_for(geometry: ct.Geometry | None) -> tuple[str, ...]:
    return ("fbp", "lsi") if isinstance(geometry, ct.Cone) else ("fbp", "tv", "lsi")


def check(solving: Solving, geometry: ct.Geometry | None = None) -> None:
    """Refuse what cannot be done: before any reading, and again once the geometry is known."""
    if solving.method not in names_for(None):
        raise ValueError(
            f"A size-free run has no --method {solving.method}, as its lsi solves with the scan's "
            "own physics. Choose lsi, tv or fbp."
        )
    if not isinstance(geometry, ct.Cone):
        return
    if solving.method not in names_for(geometry):
        raise ValueError(
            f"A cone beam has no --method {solving.method}. Choose lsi, or fbp for FDK."
        )
    if jax.process_count() > 1:
        raise ValueError("A cone beam is one volume, which several processes cannot share out.")
    entries = math.prod(geometry.volume_shape) + math.prod(geometry.projections_shape)
    limits.require_memory(
        _BYTES_AN_ENTRY * entries, "This cone's voxels and rays", "Give --bin or --rows"
    )


def solve(model: Pair, solving: Solving, scan: ct.Scan) -> Arrays:
    """All results of some rows, on the scan's whole grid. A cone beam is a batch of one."""
    pixel, deviation, forward = scan.geometry.pixel_size, scan.deviation, _projector(scan.geometry)
    y = scan.sinograms[None] if isinstance(forward, ct.ConeProjector) else scan.sinograms

    def predict(x: np.ndarray) -> np.ndarray:
        return np.asarray(forward(x))

    if solving.method == "lsi":
        learned = methods.learned(model.with_physics(forward), solving, predict, lambda: forward)
        found = learned(y, {} if "noise" in solving.options else {"deviation": deviation})
    elif isinstance(forward, ct.ConeProjector):
        found = methods.scored(ct.fdk(forward, y), y, predict)
    elif solving.method == "tv":
        weight = solving.options.get("weight")
        x = ct.tv(forward, y, deviation=deviation, weight=weight and weight / pixel)
        found = methods.scored(x, y, predict)
    else:
        wider = scan.extended()
        slices = ct.projector(in_pixels(wider.geometry), matrix_free=True)
        found = methods.scored(ct.fbp(slices, wider.sinograms), y, predict)
    return {k: np.asarray(v) / pixel if k in IMAGES else np.asarray(v) for k, v in found.items()}


def in_pixels(geometry: _Geometry) -> _Geometry:
    """As float32 cannot hold the squares of microns that are given in metres."""
    fields = geometry.to_dict()
    names = [name for name in fields if name.endswith(("_size", "_spacing", "offset", "_distance"))]
    scaled = {name: fields[name] and fields[name] / geometry.pixel_size for name in names}
    return dataclasses.replace(geometry, **scaled)


def _projector(geometry: ct.Geometry) -> ct.Projector | ct.ConeProjector:
    if isinstance(geometry, ct.Cone):
        return ct.ConeProjector(in_pixels(geometry))
    return ct.projector(in_pixels(geometry), matrix_free=True)
