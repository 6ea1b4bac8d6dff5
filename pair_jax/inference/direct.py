"""The pair's two one-pass maps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from pair_jax.core.observations import observe
from pair_jax.core.pair import Pair
from pair_jax.inference.complex import data_in_parts, unknowns_in_parts
from pair_jax.inference.ensembles import Key, as_key, check_samples
from pair_jax.numerics.arrays import Array, Data, Flags, HostData, Latents, Unknowns, per_sample
from pair_jax.numerics.batching import in_batches, is_traced
from pair_jax.numerics.parts import join_if


def invert(model: Pair, y: ArrayLike, mask: ArrayLike | None = None) -> Float[Array, "*unknown"]:
    """The direct inverse, ``d_x(m←(e_y(y)))``, of one sample or a batch.

    It expects complete data. Missing entries (NaN, or false in ``mask``) are read as zeros, as in
    the paper; `lsi` does far better on those. A sample with no usable entry gives NaN.

    Examples:
        >>> import pair_jax as pj
        >>> model = pj.linear_pair(np.eye(2), np.eye(2), np.eye(2))
        >>> np.round(pj.invert(model, [2, 4]).tolist(), 2)
        array([1., 2.])
    """
    y, mask, _ = data_in_parts(model, y, mask)
    is_complex, model = model.complexity.unknown, model.in_parts
    observed = observe(y, mask, model.data_shape, model.dtype)
    x = in_batches(functools.partial(_invert, model), observed.values, observed.usable)
    return join_if(is_complex, observed.as_given(x))


def sampled_inverse(
    model: Pair, y: ArrayLike, mask: ArrayLike | None, samples: int, key: Key
) -> Float[Array, "batch samples *unknown"]:
    """`invert` of a batch, for ``samples`` draws from the Gaussian of a variational ``e_y``."""
    if not model.architecture.variational:
        raise ValueError("Only a variational pair has samples of the direct inverse. Use LSI.")
    y, mask, _ = data_in_parts(model, y, mask)
    is_complex, model = model.complexity.unknown, model.in_parts
    observed = observe(y, mask, model.data_shape, model.dtype)
    check_samples(samples, model, observed)
    normal = jax.random.normal(as_key(key), (samples, len(model.prior("y").mean)), model.dtype)
    x = in_batches(functools.partial(_sampled_inverse, model, normal), observed.values, size=2)
    return join_if(is_complex, x)


@jax.jit
def _sampled_inverse(
    model: Pair, normal: Latents, y: Data
) -> Float[Array, "batch samples *unknown"]:
    deviation = model.architecture.data_deviation(model.params, model.data_scaling.normalise(y))
    assert deviation is not None
    z = model.encode_data(y)[:, None] + deviation[:, None] * normal
    x = unknown_decoder(model, "y")(z.reshape(-1, z.shape[2]))
    return x.reshape(*z.shape[:2], *x.shape[1:])


def surrogate(model: Pair, x: ArrayLike) -> Float[Array, "*data"]:
    """The forward surrogate, ``d_y(m→(e_x(x)))``, of one sample or a batch.

    Examples:
        >>> import pair_jax as pj
        >>> model = pj.linear_pair([[1, 1], [1, -1]], np.eye(2), np.eye(2))
        >>> np.round(pj.surrogate(model, [3, 1]).tolist(), 2)
        array([4., 2.])
    """
    batch, single = unknowns_in_parts(model, x, "the unknown")
    if not is_traced(batch) and not np.isfinite(batch).all():
        raise ValueError("The unknown holds NaN or infinities. It must be complete and finite.")
    y = in_batches(functools.partial(_surrogate, model.in_parts), batch)
    return join_if(model.complexity.data, y[0] if single else y)


def encode(model: Pair, y: HostData) -> Latents:
    """``e_y`` of a batch of any length."""
    return in_batches(functools.partial(_encode, model), y)


_encode = jax.jit(Pair.encode_data)


def data_decoder(model: Pair, space: str) -> Callable[[Latents], Data]:
    """From the latent of ``space`` to normalised data."""
    decode = functools.partial(model.architecture.decode_data, model.params)
    return decode if space == "y" else lambda z: decode(model.latent_forward(z))


def unknown_decoder(model: Pair, space: str) -> Callable[[Latents], Unknowns]:
    """From the latent of ``space`` to the unknown, in the user's units."""
    return lambda z: model.decode_unknown(model.latent_inverse(z) if space == "y" else z)


@jax.jit
def _invert(model: Pair, y: Data, usable: Flags) -> Unknowns:
    x = unknown_decoder(model, "y")(model.encode_data(y))
    x = model.support.bounded(x) if model.support else x
    return jnp.where(per_sample(usable, x), x, jnp.nan)


@jax.jit
def _surrogate(model: Pair, x: Unknowns) -> Data:
    return model.decode_data(model.latent_forward(model.encode_unknown(x)))
