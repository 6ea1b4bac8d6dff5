"""``reconstruct``'s methods on a scan's own geometry, for some of its slices."""

import dataclasses
import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from pair_jax import ct
from pair_jax.core.pair import Pair
from pair_jax.core.result import LeftOut, Result
from pair_jax.inference.lsi import lsi_in_blocks
from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.devices import slices_at_once
from pair_jax.numerics.streams import ahead, alongside
from pair_jax.runs import methods
from pair_jax.runs.applications.size_free.slabs import Reach
from pair_jax.runs.examples import Arrays
from pair_jax.runs.settings import Solving

NAMES = ("fbp", "tv", "lsi")
IMAGES = ("x", "samples", "std", "lower", "upper")
"""The results that are in the image's units, and have its shape."""
_DATA = ("y", "y_std", "distrusted")
_TV_HALO = 5  # slices
_Geometry = TypeVar("_Geometry", bound=ct.Geometry)


def check(solving: Solving) -> None:
    if solving.method not in NAMES:
        raise ValueError(
            f"A size-free run has no --method {solving.method}, as its lsi solves with the scan's "
            "own physics. Choose lsi, tv or fbp."
        )


def reach_of(model: Pair, solving: Solving, geometry: ct.Geometry) -> Reach:
    if isinstance(geometry, ct.Cone):  # Its slabs bring their own margins.
        return Reach(0, is_exact=False, streams=False)
    if solving.method == "tv":
        return Reach(_TV_HALO, is_exact=False, streams=False)
    halo = model.architecture.reach if solving.method == "lsi" else 0
    return Reach(
        halo, is_exact=True, streams=solving.options.keys() <= {"noise", "robust"} or not halo
    )


def compile_for(model: Pair, geometry: ct.Geometry, views: np.ndarray) -> None:
    """LSI for a volume whose data are not read yet."""
    model = model.with_physics(projector(geometry))
    mask = np.zeros(model.data_shape, bool)
    mask[..., views] = True
    model.architecture.volume_solver(model, robust=False).compile_for(mask)


def by_slice(
    model: Pair, solving: Solving, checked: LeftOut | None, scan: ct.OpenScan
) -> Iterator[Arrays]:
    """`solve` for each of the scan's slices, a few at a time if the method streams."""
    if not reach_of(model, solving, scan.geometry).streams or len(scan) == 1:
        whole = scan.read()
        yield _cropped(whole, solve(model, solving, whole, checked))
        return
    step = slices_at_once(math.prod(scan.geometry.image_shape))
    parts = (
        block.take(slice(first, first + step))
        for block in ahead(scan.blocks())
        for first in range(0, len(block.sinograms), step)
    )
    if solving.method != "lsi":
        yield from (_cropped(part, solve(model, solving, part)) for part in parts)
        return
    model = model.with_physics(projector(scan.geometry))

    def results(parts: Iterator[ct.Scan]) -> Iterator[Result]:
        blocks = ((part.sinograms, _deviation(solving, part)) for part in parts)
        return lsi_in_blocks(model, blocks, check=checked, **solving.options)

    for part, found in alongside(parts, results):
        yield _cropped(part, _in_units(part, methods.judged(model, part.sinograms, found)))


def solve(model: Pair, solving: Solving, scan: ct.Scan, checked: LeftOut | None = None) -> Arrays:
    """All results of some rows, on the scan's whole grid. A cone beam is a batch of one.

    LSI takes its level of noise, and the width of its intervals, from what was ``checked``.
    """
    forward = projector(scan.geometry)
    y = scan.sinograms[None] if isinstance(forward, ct.ConeProjector) else scan.sinograms

    def predict(x: np.ndarray) -> np.ndarray:
        return np.asarray(forward(x))

    if solving.method == "lsi":
        learned = methods.learned(model.with_physics(forward), solving, predict, lambda: forward)
        noise = {"deviation": _deviation(solving, scan), "check": checked or False}
        return _in_units(scan, learned(y, {"volume": len(y) > 1, **noise}))
    x: AnyArray
    if solving.method == "tv":
        weight = solving.options.get("weight")
        weight = weight and weight / scan.geometry.pixel_size
        x = np.array(ct.tv(forward, y, volume=True, deviation=scan.deviation, weight=weight))
        # As with the other methods, a slice that nothing measured is not made up.
        x[np.isnan(y).reshape(len(y), -1).all(axis=1)] = np.nan
    elif isinstance(forward, ct.ConeProjector):
        x = ct.fdk(forward, y)
    else:
        wider = scan.extended()
        x = ct.fbp(ct.projector(in_pixels(wider.geometry), matrix_free=True), wider.sinograms)
    return _in_units(scan, methods.scored(x, y, predict))


def _deviation(solving: Solving, scan: ct.Scan) -> np.ndarray | None:
    return None if "noise" in solving.options else scan.deviation


def _in_units(scan: ct.Scan, found: methods.Outputs) -> Arrays:
    pixel = scan.geometry.pixel_size
    return {k: np.asarray(v) / pixel if k in IMAGES else np.asarray(v) for k, v in found.items()}


def _cropped(scan: ct.Scan, found: Arrays) -> Arrays:
    """In a cone beam, each slice gets the row of data at its height, and its slab's figures."""
    found = found | {name: scan.cropped(found[name]) for name in IMAGES if name in found}
    if not isinstance(cone := scan.geometry, ct.Cone):
        return found
    assert scan.kept_slices is not None
    rows = cone.shares().argmax(axis=1)[scan.slice_margin + scan.kept_slices]

    def of_each(name: str, whole: np.ndarray) -> np.ndarray:
        if name in IMAGES:
            return np.moveaxis(whole[0], -3, 0)
        return np.asarray(whole[0, rows] if name in _DATA else np.repeat(whole, len(rows), axis=0))

    return {name: of_each(name, whole) for name, whole in found.items()}


def in_pixels(geometry: _Geometry) -> _Geometry:
    """As float32 cannot hold the squares of microns that are given in metres."""
    fields = geometry.to_dict()
    names = [name for name in fields if name.endswith(("_size", "_spacing", "offset", "_distance"))]
    scaled = {name: fields[name] and fields[name] / geometry.pixel_size for name in names}
    return dataclasses.replace(geometry, **scaled)


def projector(geometry: ct.Geometry) -> ct.Projector | ct.ConeProjector:
    if isinstance(geometry, ct.Cone):
        return ct.ConeProjector(in_pixels(geometry))
    return ct.projector(in_pixels(geometry), matrix_free=True)
