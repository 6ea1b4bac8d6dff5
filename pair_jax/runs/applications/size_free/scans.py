"""Users' scans for a size-free run: each keeps its own rays, angles, axis and noise."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pair_jax import ct
from pair_jax.ct.scans.recording import NoAngles
from pair_jax.ct.scans.settings import stated_fields
from pair_jax.files.stacks import open_stack
from pair_jax.pair import Pair
from pair_jax.runs import methods
from pair_jax.runs.examples import Arrays
from pair_jax.runs.settings import Measured, Solving

IMAGES = ("x", "samples", "std", "lower", "upper")
"""The results that are in the image's units, and have its shape."""
_Geometry = TypeVar("_Geometry", bound=ct.Geometry)
_SINOGRAM_KEYS = ("y", "sinograms", "sinogram", "counts", "data")


def open_measured(measured: Measured, simulated: ct.Geometry) -> ct.OpenScan:
    """A scan, or sinograms with no angles that have the shape of those that ``simulate`` writes."""
    options: dict[str, Any] = {
        name: getattr(measured, name)
        for name in ("missing", "mask", "angles", "geometry", "centre")
    }
    try:
        return ct.open_scan(measured.source, **options, **measured.scan)
    except NoAngles as error:
        try:
            shape = open_stack(measured.source, _SINOGRAM_KEYS).shape[1:]
        except ValueError:
            raise error from None
        if measured.angles or sorted(shape) != sorted(simulated.sinogram_shape):
            raise
    stated = {"size": simulated.size, "angles": simulated.angles}
    stated |= {"offset": 0.0} if measured.centre is None else {}
    options["geometry"] = stated | stated_fields(measured.geometry)
    return ct.open_scan(measured.source, **options, **{"clean": False, **measured.scan})


def is_single(scan: ct.OpenScan) -> bool:
    """A detector of one row gives an image, and not a volume."""
    return len(scan) == 1 == scan.corrections.recording.rows


def method(model: Pair, solving: Solving) -> Callable[[ct.Scan], Arrays]:
    """From some rows to all their results, on the scan's whole grid."""
    if solving.method in ("mlsi", "pair"):
        raise ValueError(
            f"A size-free run has no --method {solving.method}, as its lsi solves with the scan's "
            "own physics. Choose lsi, tv or fbp."
        )

    def solve(scan: ct.Scan) -> Arrays:
        pixel, y, deviation = scan.geometry.pixel_size, scan.sinograms, scan.deviation
        forward = _projector(scan.geometry)

        def predict(x: np.ndarray) -> np.ndarray:
            return np.asarray(forward(x))

        if solving.method == "lsi":
            learned = methods.learned(
                model.with_physics(forward), solving, predict, lambda: forward
            )
            found = learned(y, {"deviation": deviation} if solving.noise is None else {})
        elif solving.method == "tv":
            weight = solving.weight and solving.weight / pixel
            found = methods.scored(
                ct.tv(forward, y, deviation=deviation, weight=weight), y, predict
            )
        else:
            wider = scan.extended()
            found = methods.scored(ct.fbp(_projector(wider.geometry), wider.sinograms), y, predict)
        return {
            k: np.asarray(v) / pixel if k in IMAGES else np.asarray(v) for k, v in found.items()
        }

    return solve


def in_pixels(geometry: _Geometry) -> _Geometry:
    """As float32 cannot hold the squares of microns that are given in metres."""
    fields = geometry.to_dict()
    names = [name for name in fields if name.endswith(("_size", "_spacing", "offset", "_distance"))]
    scaled = {name: fields[name] and fields[name] / geometry.pixel_size for name in names}
    return dataclasses.replace(geometry, **scaled)


def _projector(geometry: ct.Geometry) -> ct.Projector:
    return ct.projector(in_pixels(geometry), matrix_free=True)
