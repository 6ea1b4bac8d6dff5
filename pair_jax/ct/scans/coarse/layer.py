"""The layer that holds a flat specimen: the one that predicts the views left out best.

A thinner one cannot explain the views, and a thicker one smears the specimen along the beam.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pair_jax.ct.geometry import Geometry, Lamella
from pair_jax.ct.scans.coarse.points import Lattice, Points, Pose
from pair_jax.ct.scans.coarse.solve import Fit, fit
from pair_jax.ct.scans.coarse.views import Coarse, Sighting

STEEPEST = 80.0
"""In degrees: a layer has no end for a beam that runs along it."""
_BINS, _ROUNDS = 48, 3
_TILT_STEP, _DEPTH_STEP, _MOST_STEPS = 3.0, 1 / 8, 8  # degrees, and of the thickness
_WORTH_IT = 0.9  # of the error, for a layer that is tilted or off the axis
_THINNEST = 8  # pixels, for the networks
_ROOM = 1.25  # times the best thickness, which gives up what sticks out a little


class Layer(NamedTuple):
    """Lengths are in rays.

    Attributes:
        depth: Of its middle, above the axis.
        tilt: The degrees to add to all angles, so that it lies flat.
        background: What each view reads beyond the specimen's line integrals.
    """

    thickness: float
    depth: float
    tilt: float
    background: Float[np.ndarray, " views"]


def half_width(reach: float, thickness: float, depth: float, angles: np.ndarray) -> float:
    """Of the part of a layer that rays pass, which lie within ``reach`` of the axis."""
    steepest = math.radians(min(np.abs(angles).max(), STEEPEST))
    return reach / math.cos(steepest) + (thickness / 2 + abs(depth)) * math.tan(steepest)


def in_layer(geometry: Geometry, layer: Layer, factor: float) -> Lamella:
    """This scan of the layer alone, with as many pixels across as it takes.

    Args:
        factor: The layer's rays in one pixel.
    """
    angles, thickness = np.array(geometry.angles) + layer.tilt, layer.thickness / factor
    reach = np.abs(geometry.ray_positions()).max() / geometry.pixel_size + 0.5
    beyond = half_width(reach, thickness, layer.depth / factor, angles) - geometry.size / 2
    size = geometry.size + 2 * max(math.ceil(beyond), 0)
    fields = geometry.to_dict() | {"size": size, "angles": tuple(angles)}
    depth = layer.depth / factor * geometry.pixel_size
    return Lamella(
        **fields, thickness=min(max(round(thickness), _THINNEST), size), depth_offset=depth
    )


def find_layer(seen: Sighting, centre: float, thickness: float | None) -> Layer | None:
    """None if the specimen is as thick as the view is wide. A ``thickness`` that is given stays."""

    @functools.cache
    def fitted(thickness: float, depth: float, tilt: float) -> Fit:
        tilted = dataclasses.replace(seen, angles=seen.angles + tilt)
        coarse = Coarse(tilted, centre, _BINS, views=len(seen.angles))
        sides = thickness / 2, half_width(coarse.reach, thickness, depth, tilted.angles)
        lattice = Lattice(coarse, (sides[0] / coarse.width + 0.5, sides[1] / coarse.width + 2))
        return fit(coarse, Pose(centre, y=depth), lattice=lattice, rounds=_ROUNDS)

    def error(place: tuple[float, ...]) -> float:
        found = fitted(*place)
        return math.hypot(found.error, np.linalg.norm(found.misses[~found.coarse.out]))

    def downhill(place: tuple[float, ...], axis: int, step: float) -> tuple[float, ...]:
        for sign in 1, -1:
            for _ in range(_MOST_STEPS):
                value = place[axis] + sign * step if axis else place[axis] * step**sign
                moved = *place[:axis], value, *place[axis + 1 :]
                if not error(moved) < error(place) or moved[0] > width:
                    break
                place = moved
        return place

    width = float(np.ptp(seen.across))
    flat: tuple[float, ...] = thickness or width / 4, 0.0, 0.0
    flat = best = flat if thickness else downhill(flat, 0, 2**0.5)
    for _ in range(2):
        best = downhill(downhill(best, 2, _TILT_STEP), 1, _DEPTH_STEP * best[0])
        best = best if thickness else downhill(best, 0, 2**0.25)
    best = best if error(best) < _WORTH_IT * error(flat) else flat
    if not thickness and _ROOM * best[0] >= width:
        return None
    return Layer(thickness or _ROOM * best[0], *best[1:], _background(fitted(*best)))  # type: ignore[call-arg]


def _background(found: Fit) -> np.ndarray:
    """The fit ignores each view's mean. Of those it misses, a uniform layer explains a part."""
    coarse = found.coarse
    predicted = coarse.unweighed(Points(coarse, found.lattice, found.pose)(found.masses))[0]
    misses = coarse.sampled(np.positive) * coarse.mask - predicted
    means = misses.sum(axis=(1, 2)) / np.maximum(coarse.mask.sum(axis=(1, 2)), 1)
    paths = 1 / np.cos(np.radians(coarse.seen.angles.clip(-STEEPEST, STEEPEST)))
    return np.asarray(coarse.seen.peak * (means - paths * (paths @ means) / (paths @ paths)))
