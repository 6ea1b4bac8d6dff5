"""Which rows of a scan are solved together, on one machine's cores or on several processes."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from pair_jax import ct
from pair_jax.numerics.devices import core_count
from pair_jax.runs.examples import Arrays

_PIXELS_AT_ONCE = 2**18


def solved(solve: Callable[[ct.Scan], Arrays], scan: ct.OpenScan, start: int) -> Iterator[Arrays]:
    """The results of the slices from ``start`` on, in order. The first process decides both."""
    step = _step(scan)
    if jax.process_count() == 1:
        for block in scan.blocks(start=start):
            for first in range(0, len(block.sinograms), step):
                yield solve(block.take(slice(first, first + step)))
        return
    start, step = map(int, multihost_utils.broadcast_one_to_all(np.array([start, step])))
    for first in range(start, len(scan), step * jax.process_count()):
        # Past the end the last slice is repeated, as every process must bring the same shapes.
        own = np.minimum(first + step * jax.process_index() + np.arange(step), len(scan) - 1)
        found = solve(dataclasses.replace(scan, rows=scan.rows[own]).read())
        gathered = multihost_utils.process_allgather(found, tiled=True)
        yield {name: np.asarray(array)[: len(scan) - first] for name, array in gathered.items()}


def _step(scan: ct.OpenScan) -> int:
    """Enough rows to keep every device or core busy, and no more, so that a kill loses little."""
    workers = jax.local_device_count()
    workers = core_count() if workers == 1 and jax.default_backend() == "cpu" else workers
    wanted = workers * max(_PIXELS_AT_ONCE // (workers * scan.geometry.size**2), 1)
    return min(wanted, -(-len(scan) // jax.process_count()))
