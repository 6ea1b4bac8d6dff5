"""LSI for one batch, as one compiled function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pair_jax.family import AffineArchitecture, RefiningArchitecture
from pair_jax.inference.direct import data_decoder, unknown_decoder
from pair_jax.inference.linear_lsi import Factors, LinearLsi
from pair_jax.inference.result import Result, Status, conclude
from pair_jax.inference.robust import find_corrupt
from pair_jax.numerics.arrays import Array, root_mean_square
from pair_jax.pair import Pair


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The choices that shape the compiled program. `lsi` describes them."""

    space: str
    solver: str
    iterations: int
    batching: str
    regulariser_z: Callable[[Array], Array] | None
    regulariser_x: Callable[[Array], Array] | None
    robust: bool
    exact: bool


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The problem for a batch of normalised data, whatever the model's family."""

    model: Pair
    options: Options
    weight: Array
    factors: Factors | None
    y: Array
    mask: Array
    pull: Array
    jitter: Array

    @property
    def linear(self) -> LinearLsi:
        options = self.options
        exact = options.exact and not options.robust
        arrays = self.weight, self.mask, self.factors
        return LinearLsi(self.model, options.space, *arrays, exact=exact, pull=self.pull)

    def decode_data(self, z: Array) -> Array:
        return data_decoder(self.model, self.options.space)(z)

    def settle(self, z: Array) -> Array:
        if self.options.space == "x":
            return z
        return self.model.architecture.settle(self.model.params, z, self.jitter)

    def encode(self, y: Array, jitter: Array | float = 0.0) -> Array:
        z = self.model.architecture.encode_data(self.model.params, y)
        deviation = self.model.architecture.data_deviation(self.model.params, y)
        z += 0 if deviation is None else jitter * deviation
        return z if self.options.space == "y" else self.model.latent_inverse(z)

    def corrupt_entries(self) -> Array:
        def predict(y: Array) -> Array:
            if isinstance(self.model.architecture, AffineArchitecture):
                return self.decode_data(self.linear.minimise(y)[0])
            return self.decode_data(self.encode(y))

        usual = self.decode_data(self.model.prior(self.options.space).mean[None])
        own_error = jnp.sqrt(self.model.noise_variance) / 2
        return find_corrupt(predict, self.y, self.mask, usual, own_error)

    def decode_unknown(self, z: Array, minimiser: Array, deviation: Array) -> Array:
        """``d_x``. A refining pair keeps whatever a regulariser moved ``z`` off ``minimiser``."""
        model = self.model
        if not isinstance(model.architecture, RefiningArchitecture):
            return unknown_decoder(model, self.options.space)(self.settle(z))
        evidence = self.linear.evidence(self.y, deviation, minimiser, z - minimiser)
        x = model.architecture.refine(self.linear.params, z, evidence)
        return model.unknown_scaling.restore(x)

    def descend(self, start: Array, minimiser: Array, deviation: Array) -> tuple[Array, Array]:
        """L-BFGS, for each sample on its own."""
        from pair_jax.inference.lbfgs import minimise  # jaxopt is slow to import

        model, options = self.model, self.options

        def one(sample: Any) -> tuple[Array, Array]:
            y, mask, pull, jitter, start, minimiser, deviation = (array[None] for array in sample)
            alone = dataclasses.replace(self, y=y, mask=mask, pull=pull, jitter=jitter)

            def objective(z: Array) -> Array:
                value = jnp.sum(jnp.where(mask, alone.decode_data(z[None]) - y, 0) ** 2)
                value += self.weight * model.prior(options.space).squared_distance(z - pull[0])
                # Regularisers weigh against the misfit in the user's units.
                if options.regulariser_z:
                    value += options.regulariser_z(z) / model.data_scaling.scale**2
                if options.regulariser_x:
                    x = alone.decode_unknown(z[None], minimiser, deviation)[0]
                    value += options.regulariser_x(x) / model.data_scaling.scale**2
                return value

            return minimise(objective, start[0], iterations=options.iterations)

        samples = self.y, self.mask, self.pull, self.jitter, start, minimiser, deviation
        return jax.vmap(one)(samples) if options.batching == "vmap" else jax.lax.map(one, samples)


@jax.jit
def solve(
    model: Pair,
    options: Options,
    weight: Array,
    factors: Factors | None,
    values: Array,
    mask: Array,
    infinite: Array,
    start: Array | None,
    level: Array | None,
    pull: Array,
    jitter: Array,
) -> Result:
    """An ensemble moves the prior's mean by ``pull``, and the start by ``jitter`` deviations."""
    architecture, scaling = model.architecture, model.data_scaling
    batch = _Batch(model, options, weight, factors, scaling.normalise(values), mask, pull, jitter)
    distrusted = None
    if options.robust:
        distrusted = batch.corrupt_entries()
        mask &= ~distrusted
        values = jnp.where(mask, values, 0)
        batch = dataclasses.replace(batch, y=scaling.normalise(values), mask=mask)

    refining = isinstance(architecture, RefiningArchitecture)
    if options.solver == "linear" or refining:
        z, converged = batch.linear.minimise(batch.y)
        status = jnp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    else:
        z = batch.encode(batch.y, jitter)

    deviation = jnp.zeros(len(z), z.dtype)
    if isinstance(architecture, RefiningArchitecture):
        if level is None:
            deviation = architecture.estimate_noise(model.params, batch.y, mask)
        else:
            uncentred = batch.decode_data(z) + scaling.shift / scaling.scale
            deviation = level * root_mean_square(uncentred)

    minimiser = z
    if options.solver == "lbfgs":
        z, status = batch.descend(z if start is None else start, minimiser, deviation)
    x = batch.decode_unknown(z, minimiser, deviation)
    if isinstance(architecture, RefiningArchitecture):
        # The network has improved on z, so its image also completes the data better.
        y = scaling.restore(architecture.complete(model.params, model.unknown_scaling.normalise(x)))
        if level is None:
            level = deviation / jnp.maximum(root_mean_square(y / scaling.scale), 1e-12)
    else:
        y = scaling.restore(batch.decode_data(z))
    result = conclude(x, y, batch.settle(z), status, (values, mask, infinite), scaling.scale, level)
    return result.replace(distrusted=distrusted)
