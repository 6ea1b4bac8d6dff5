"""`lsi` for the plug-and-play pair: the noise, corrupt entries and the ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array

from pair_jax.core.result import Result
from pair_jax.core.solver import Rows, Trial
from pair_jax.families.plug_and_play.members import completions, similar_objects
from pair_jax.families.plug_and_play.network import Denoiser
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.problem import posed
from pair_jax.families.plug_and_play.schedule import Schedule
from pair_jax.families.plug_and_play.splitting import split
from pair_jax.inference.robust import unexplained
from pair_jax.inference.sample_solver import Estimate, Rough, SampleSolver, stated_deviation
from pair_jax.numerics.arrays import Data, Entries, Mask, Masks, Scalar
from pair_jax.numerics.batching import each_sample
from pair_jax.numerics.noise import estimate_deviation, white_deviation
from pair_jax.numerics.parts import in_parts, join_if, split_if

_ROUGH = 5.0  # times the noise, while corrupt entries may be among the data


class SplittingSolver(SampleSolver):
    params: PlugAndPlayParams
    prior_weight: Scalar
    network: Denoiser = struct.field(pytree_node=False)
    schedule: Schedule = struct.field(pytree_node=False)

    def estimate(self, rows: Rows, trusted: Masks, is_rough: Rough) -> Estimate:
        return self._estimate(rows.values, self._noise(rows, trusted), trusted, trusted, is_rough)

    def deviation(self, rows: Rows) -> Data:
        return self._noise(rows, rows.mask)

    def trial(self, rows: Rows, shown: Masks) -> Trial:
        plain = np.zeros(len(shown), bool)
        found = self._estimate(rows.values, rows.deviation, rows.mask, shown, plain)
        return Trial(found.x, found.y, found.deviation, *found.more)

    @each_sample
    def _noise(self, row: Rows, trusted: Mask) -> Entries:
        if (stated := stated_deviation(row, trusted)) is not None:
            return stated
        values, measured = self._joined(row.values, trusted)
        if self.params.operator.counts_photons:
            return estimate_deviation(values, measured)
        return jnp.full_like(row.values, white_deviation(values, measured))

    @each_sample
    def _estimate(
        self, y: Entries, deviation: Entries, known: Mask, shown: Mask, is_rough: Array
    ) -> Estimate:
        """Entries that are ``known`` but not ``shown`` set the level. Complex ones are in parts."""
        physics = self.params.operator
        sides = physics.complexity
        (values, known), (_, shown) = self._joined(y, known), self._joined(y, shown)
        noise = deviation.max(axis=-1) if sides.data else deviation
        assumed = jnp.where(known, jnp.where(is_rough, _ROUGH, 1.0) * noise, jnp.inf)
        problem = posed(physics, values, assumed, shown)
        found = split(self.network, self.params.network, self.schedule, problem, self.prior_weight)
        x, smooth = (split_if(sides.unknown, one * problem.scale) for one in (found, problem.start))
        predict = in_parts(physics, sides)
        return Estimate(x, predict(x), deviation, more=(predict(smooth), problem.normal.unseen()))

    def _joined(self, y: Entries, mask: Mask) -> tuple[Array, Array]:
        is_complex = self.params.operator.complexity.data
        return join_if(is_complex, jnp.where(mask, y, 0)), mask.all(axis=-1) if is_complex else mask

    @each_sample
    def corrupt(self, row: Rows, trusted: Mask, found: Estimate) -> Mask:
        # Nothing says that the axes of these data are detectors or views.
        wild = unexplained(
            row.values[None],
            row.mask[None],
            found.y[None],
            found.deviation[None] + 1e-30,
            slices=False,
        )[0]
        return wild | wild[..., ::-1] if self.params.operator.complexity.data else wild

    def members(self, rows: Rows, result: Result, count: int, key: Array) -> tuple[Array, Array]:
        """The estimate, less the error made on each of some `similar_objects`."""
        assert result.deviation is not None
        x, y, physics = [], [], self.params.operator
        plain = self.replace(robust=False)
        known = rows._replace(level=None, deviation=jnp.nan_to_num(result.deviation))
        for index in range(count):
            truth, noisy = similar_objects(physics, result, jax.random.fold_in(key, index))
            found = plain.run(known._replace(values=jnp.where(rows.mask, noisy, 0)))
            x.append(result.x + truth - found.x)
            y.append(completions(physics, x[-1]))
        return jnp.stack(x, axis=1), jnp.stack(y, axis=1)
