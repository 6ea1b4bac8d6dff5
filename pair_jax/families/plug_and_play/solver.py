"""`lsi` for the plug-and-play pair: the noise, corrupt entries and the ensemble."""

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array

from pair_jax.core.result import Result
from pair_jax.core.solver import Rows
from pair_jax.families.plug_and_play.members import completions, similar_objects
from pair_jax.families.plug_and_play.network import Denoiser
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.problem import posed
from pair_jax.families.plug_and_play.schedule import Schedule
from pair_jax.families.plug_and_play.splitting import split
from pair_jax.inference.robust import unexplained
from pair_jax.inference.sample_solver import Estimate, SampleSolver, stated_deviation
from pair_jax.numerics.arrays import Entries, Mask, Scalar
from pair_jax.numerics.batching import each_sample
from pair_jax.numerics.noise import estimate_deviation, white_deviation
from pair_jax.numerics.parts import in_parts, join_if, split_if

_ROUGH = 5.0  # times the noise, while corrupt entries may be among the data


class SplittingSolver(SampleSolver):
    params: PlugAndPlayParams
    prior_weight: Scalar
    network: Denoiser = struct.field(pytree_node=False)
    schedule: Schedule = struct.field(pytree_node=False)

    def reconstruct(
        self, y: Entries, mask: Mask, deviation: Entries | None = None, doubt: ArrayLike = 1.0
    ) -> Estimate:
        """With ``doubt`` times the noise. Complex arrays are in parts."""
        physics = self.params.operator
        sides = physics.complexity
        values = join_if(sides.data, jnp.where(mask, y, 0))
        measured = mask.all(axis=-1) if sides.data else mask
        if deviation is not None:
            noise = deviation.max(axis=-1) if sides.data else deviation
        elif physics.counts_photons:
            noise = estimate_deviation(values, measured)
        else:
            noise = jnp.full(measured.shape, white_deviation(values, measured))
        assumed = jnp.where(measured, doubt * noise, jnp.inf)
        problem = posed(physics, values, assumed)
        found = split(
            self.network,
            self.params.network,
            self.schedule,
            problem,
            prior_weight=self.prior_weight,
            is_upper_bound=deviation is None and not physics.counts_photons,
        )
        x = split_if(sides.unknown, found.x * problem.scale)
        noise *= jnp.minimum(found.noise, 1)
        noise = jnp.broadcast_to(noise[..., None] if sides.data else noise, y.shape)
        return Estimate(x, in_parts(physics, sides)(x), noise)

    @each_sample
    def estimate(self, row: Rows, trusted: Mask, is_rough: Array) -> Estimate:
        deviation = stated_deviation(row, trusted)
        return self.reconstruct(row.values, trusted, deviation, jnp.where(is_rough, _ROUGH, 1.0))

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
