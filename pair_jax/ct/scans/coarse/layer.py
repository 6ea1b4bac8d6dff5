"""The layer that holds a flat specimen: the one that predicts the views left out best.

A thinner one cannot explain the views, and a thicker one smears the specimen along the beam.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pair_jax import limits
from pair_jax.ct.geometry import Geometry, Lamella
from pair_jax.ct.scans.coarse.points import Lattice, Points, Pose
from pair_jax.ct.scans.coarse.solve import Fit, fit
from pair_jax.ct.scans.coarse.views import Coarse, Sighting

STEEPEST = 80.0
"""In degrees: a layer has no end for a beam that runs along it."""
_BINS, _VIEWS, _FOLDS, _ROUNDS = 80, 24, 3, 2
_MOST_TRIALS = 30
_TILT_STEP, _DEPTH_STEP, _MOST_STEPS = 3.0, 1 / 8, 8  # degrees, and of the thickness
_WORTH_IT = 0.9  # of the error, for a layer that is tilted or off the axis
_FLOOR = 0.02  # the quantile of a view that its darkest parts reach
_THINNEST = 8  # pixels, for the networks
_ROOM = 1.5  # times the best thickness, which gives up what sticks out a little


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
    room = (limits.RANGES["size"][1] - geometry.size) // 2
    size = geometry.size + 2 * max(min(math.ceil(beyond), room), 0)
    fields = dataclasses.replace(geometry, size=size, angles=tuple(angles)).to_dict()
    depth = layer.depth / factor * geometry.pixel_size
    return Lamella(
        **fields, thickness=min(max(round(thickness), _THINNEST), size), depth_offset=depth
    )


def find_layer(seen: Sighting, centre: float, thickness: float | None) -> Layer | None:
    """None if the specimen is as thick as the view is wide. A ``thickness`` that is given stays."""
    width = float(np.ptp(seen.across))
    flat: tuple[float, ...] = thickness or width / 4, 0.0, 0.0
    whole = _coarse(seen, centre, flat, _BINS // 2, len(seen.angles), drifts=True)
    background = _background(_fitted(whole, centre, flat))
    seen = dataclasses.replace(seen, y=seen.y - background[:, None])

    @functools.cache
    def error(place: tuple[float, ...]) -> float:
        """A series has few views, so each inner one is left out in turn."""
        coarse, total = _coarse(seen, centre, place, _BINS, _VIEWS, drifts=False), 0.0
        for fold in range(_FOLDS):
            coarse.out = np.pad(np.arange(len(coarse.out) - 2) % _FOLDS == fold, 1)
            total += np.sum(_fitted(coarse, centre, place).misses[coarse.out] ** 2)
        return math.sqrt(total)

    def downhill(place: tuple[float, ...], axis: int, step: float) -> tuple[float, ...]:
        for sign in 1, -1:
            for _ in range(_MOST_STEPS):
                value = place[axis] + sign * step if axis else place[axis] * step**sign
                moved = *place[:axis], round(value, 3), *place[axis + 1 :]
                is_beyond = not axis and not _THINNEST / _ROOM < value < width
                if is_beyond or not error(moved) < error(place):
                    break
                place = moved
        return place

    best, last = flat, None
    # A layer that lies better can be thinner, and a thinner one shows better how it lies.
    while best != last and error.cache_info().currsize < _MOST_TRIALS:
        last, best = best, downhill(downhill(best, 2, _TILT_STEP), 1, _DEPTH_STEP * best[0])
        best = best if thickness else downhill(best, 0, 2**0.5)
    flat = flat if thickness else downhill((best[0], 0.0, 0.0), 0, 2**0.5)
    best = best if error(best) < _WORTH_IT * error(flat) else flat
    if not thickness and _ROOM * best[0] >= width:
        return None
    return Layer(thickness or _ROOM * best[0], best[1], best[2], background)


def _coarse(
    seen: Sighting, centre: float, place: tuple[float, ...], bins: int, views: int, *, drifts: bool
) -> Coarse:
    tilted = dataclasses.replace(seen, angles=seen.angles + place[2])
    return Coarse(tilted, centre, bins, drifts=drifts, views=views)


def _fitted(coarse: Coarse, centre: float, place: tuple[float, ...]) -> Fit:
    thickness, depth, _ = place
    half = half_width(coarse.reach, thickness, depth, coarse.seen.angles)
    lattice = Lattice(coarse, (thickness / 2 / coarse.width + 0.5, half / coarse.width + 2))
    return fit(coarse, Pose(centre, y=depth), lattice=lattice, rounds=_ROUNDS)


def _background(found: Fit) -> np.ndarray:
    """What a fit that ignores each view's mean misses of it, if its darkest parts agree."""
    coarse = found.coarse
    values = np.where(coarse.mask, coarse.sampled(np.positive), np.nan)
    predicted = coarse.unweighed(Points(coarse, found.lattice, found.pose)(found.masses))[0]
    misses, floors = np.nanmean(values - predicted, (1, 2)), np.nanquantile(values, _FLOOR, (1, 2))
    paths = 1 / np.cos(np.radians(coarse.seen.angles.clip(-STEEPEST, STEEPEST)))
    # The rest is a uniform layer, which belongs to the specimen.
    misses, floors = (a - paths * (paths @ a) / (paths @ paths) for a in (misses, floors))
    agrees = 2 * misses @ floors > max(misses @ misses, floors @ floors)
    return np.asarray(coarse.seen.peak * misses * agrees)
