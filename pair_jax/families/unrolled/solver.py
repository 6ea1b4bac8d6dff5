"""`lsi` for the size-free pair: the noise, corrupt entries and the intervals."""

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, PyTree

from pair_jax.core.pair import Calibration
from pair_jax.core.result import Result
from pair_jax.core.solver import Rows
from pair_jax.families.unrolled.multigrid import Multigrid
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.reconstruction import reconstruct
from pair_jax.inference.robust import THRESHOLD, constant_slices, unexplained
from pair_jax.inference.sample_solver import Estimate, SampleSolver, stated_deviation
from pair_jax.numerics.arrays import Entries, Mask
from pair_jax.numerics.noise import estimate_deviation
from pair_jax.trust.images import ImageCalibration

_EDGE_ERROR = 0.2  # of the step between two rays: what a grid of pixels cannot model
_NEIGHBOURS = [(i, j) for i in range(-2, 3) for j in (-1, 0, 1) if 0 < abs(i) + abs(j) <= 2]


class UnrolledSolver(SampleSolver):
    params: SizeFreeParams
    calibration: Calibration
    multigrid: Multigrid = struct.field(pytree_node=False)

    def estimate(self, row: Rows, trusted: Mask, is_rough: Array | bool) -> Estimate:
        deviation = _deviation(row, trusted)
        found = reconstruct(
            self.multigrid, self.params, row.values, jnp.where(trusted, deviation, jnp.inf)
        )
        completed = self.params.operators[0](found.x)
        return Estimate(found.x, completed, deviation, more=(found.scale, found.features))

    def suspects(self, row: Rows) -> Mask:
        """Entries that lie far from their neighbours, and rays or views that never change."""
        padded = jnp.pad(jnp.where(row.mask, row.values, jnp.nan), 2, constant_values=jnp.nan)
        around = jnp.stack([jnp.roll(padded, by, (0, 1))[2:-2, 2:-2] for by in _NEIGHBOURS], -1)
        low, middle, high = jnp.nanquantile(around, jnp.array([0.3, 0.5, 0.7]), axis=-1)
        allowed = THRESHOLD * _deviation(row, row.mask, middle) + 3 * (high - low)
        stuck = constant_slices(row.values[None], row.mask[None])[0]
        return row.mask & ((jnp.abs(row.values - middle) > allowed) | stuck)

    def corrupt(self, row: Rows, trusted: Mask, found: Estimate) -> Mask:
        edges = _EDGE_ERROR * jnp.abs(jnp.asarray(jnp.gradient(found.y, axis=0)))
        noise = _deviation(row, trusted, found.y)
        allowed = jnp.hypot(noise, edges) + 1e-4 * jnp.abs(found.y).max()
        return unexplained(
            row.values[None], row.mask[None], found.y[None], allowed[None], slices=True
        )[0]

    def with_intervals(self, result: Result, more: PyTree) -> Result:
        if not isinstance(self.calibration, ImageCalibration):
            return result
        scale, features = more
        return self.calibration.around(result, scale, features)


def _deviation(row: Rows, trusted: Mask, at: Entries | None = None) -> Entries:
    stated = stated_deviation(row, trusted)
    return estimate_deviation(row.values, trusted, at) if stated is None else stated
