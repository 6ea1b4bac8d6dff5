"""Which slices of a scan are solved together, by one process or by several.

A slice must not depend on which others were asked for. So a slab either has all slices on which
its own depend, or is one of a fixed set that covers the whole volume.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from pair_jax import ct, limits
from pair_jax.numerics.devices import device_memory
from pair_jax.numerics.streams import joined, rows_of
from pair_jax.runs.examples import Arrays

_VOXELS, _THINNEST, _THICKEST = 2**24, 8, 48  # of a slab, without its halo
_BYTES_AN_ENTRY = 110  # of a slab's voxels and data, while they are solved

Solve = Callable[[ct.OpenScan], Iterator[Arrays]]


class Reach(NamedTuple):
    """What a method needs around a slab.

    Attributes:
        halo: So many more slices on each side.
        is_exact: Whether those further away have no effect at all.
        streams: Whether it holds only a few slices at a time, however thick the slab.
    """

    halo: int
    is_exact: bool
    streams: bool


class Slab(NamedTuple):
    """The ``slices`` of the whole volume to solve, and the places of those that are ``kept``."""

    slices: np.ndarray
    kept: np.ndarray


def slabs_of(scan: ct.OpenScan, reach: Reach, start: int = 0) -> list[Slab]:
    """For the scan's slices from ``start`` on, in their order."""
    count, wanted = scan.layout.slices, scan.layout.wanted[start:]
    most = int(np.clip(_VOXELS // math.prod(scan.geometry.image_shape), _THINNEST, _THICKEST))
    if reach.is_exact:  # Any cut gives the same, so it may suit the processes.
        is_cut = not reach.streams or jax.process_count() > 1
        most = min(most, math.ceil(count / jax.process_count())) if is_cut else count
    thickness = math.ceil(count / math.ceil(count / most))
    ends = np.diff(wanted // thickness) != 0
    if reach.is_exact and reach.halo:
        ends |= (np.diff(wanted) < 1) | (np.diff(wanted) > 2 * reach.halo)

    def around(some: np.ndarray) -> Slab:
        if reach.is_exact and not reach.halo:
            return Slab(some, np.arange(len(some)))
        first = some[0] if reach.is_exact else some[0] - some[0] % thickness
        stop = some[-1] + 1 if reach.is_exact else first + thickness
        slices = np.arange(max(first - reach.halo, 0), min(stop + reach.halo, count))
        return Slab(slices, some - slices[0])

    return [around(some) for some in np.split(wanted, np.flatnonzero(ends) + 1) if some.size]


def require_memory(scan: ct.OpenScan, reach: Reach) -> None:
    """Before any slab is solved. In a cone beam, those far from the orbit's plane are larger."""
    for slab in [] if reach.streams else slabs_of(scan, reach):
        part = scan.part(slab.slices)
        voxels = (len(slab.slices) + 2 * part.slice_margin) * math.prod(part.geometry.image_shape)
        entries = voxels + len(part) * math.prod(part.geometry.sinogram_shape)
        limits.require_memory(
            _BYTES_AN_ENTRY * entries, "A slab's voxels and rays", "Give --bin", device_memory()
        )


def solved(solve: Solve, scan: ct.OpenScan, reach: Reach, start: int) -> Iterator[Arrays]:
    """The results of the slices from ``start`` on, in order. The first process decides where."""
    if (processes := jax.process_count()) == 1:
        for slab in slabs_of(scan, reach, start):
            yield from _kept(solve, scan, slab)
        return
    slabs = slabs_of(scan, reach, int(multihost_utils.broadcast_one_to_all(start)))
    for first in range(0, len(slabs), processes):
        # Every process must bring the same shapes, so slabs and slices are repeated to fill up.
        some = slabs[first : first + processes]
        own = joined(_kept(solve, scan, some[jax.process_index() % len(some)]))
        filled = np.resize(np.arange(len(own["x"])), max(len(slab.kept) for slab in some))
        gathered = multihost_utils.process_allgather(rows_of(own, filled))
        for index, slab in enumerate(some):
            yield {
                name: np.asarray(each)[index, : len(slab.kept)] for name, each in gathered.items()
            }


def _kept(solve: Solve, scan: ct.OpenScan, slab: Slab) -> Iterator[Arrays]:
    first = 0
    for found in solve(scan.part(slab.slices)):
        stop = first + len(found["x"])
        if (places := slab.kept[(first <= slab.kept) & (slab.kept < stop)]).size:
            yield rows_of(found, places - first)
        if (first := stop) > slab.kept.max():  # The halo need not be finished.
            return
