"""Model-based latent space inference: searching Z_X through the true physics."""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from pair_jax.core.nuisance import NuisanceModel
from pair_jax.core.observations import Observations
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, conclude, with_deviation
from pair_jax.inference.complex import joined
from pair_jax.inference.ensembles import as_key, check_samples
from pair_jax.inference.lbfgs import minimise
from pair_jax.inference.lsi import completed, for_each, lsi
from pair_jax.inference.preparation import nuisance_model, observe_for
from pair_jax.inference.true_physics import true_physics
from pair_jax.inference.weights import entry_weights, prior_strength
from pair_jax.limits import check
from pair_jax.numerics.arrays import (
    Array,
    Data,
    Flags,
    Latents,
    Masks,
    Scalar,
    as_batch_of_one,
    at_full_precision,
    first_of,
)
from pair_jax.numerics.batching import as_pytree, in_batches, namespace
from pair_jax.numerics.parts import in_parts
from pair_jax.numerics.simulators import by_differences

_STEP, _MOST_STEPS = 0.01, 256  # of a latent's deviation, and entries, for finite differences


class _Sample(NamedTuple):
    """What differs from sample to sample. ``y`` is as it was recorded, with any nuisance."""

    start: Latents
    y: Data
    mask: Masks
    infinite: Flags
    deviation: Data | None
    nuisance: PyTree


def mlsi(
    model: Pair,
    forward: Callable[[Array], Array],
    y: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    deviation: ArrayLike | None = None,
    nuisance: bool | None = None,
    start: ArrayLike | Literal["mean", "lsi"] = "mean",
    iterations: int = 100,
    limits: tuple[float, float] | None = None,
    prior_weight: float | None = None,
    samples: int | None = None,
    key: Array | int | None = None,
) -> Result:
    """M-LSI (Hart et al., section 4.2): ``ẑ = argmin ‖P A(d_x(z)) − y‖² + R(z)``, ``x̂ = d_x(ẑ)``.

    A size-free pair's `lsi` already works through linear physics, and this gives its answer.

    >>> import pair_jax as pj
    >>> model = pj.linear_pair(np.eye(2), np.eye(2), 1e-6 * np.eye(2))
    >>> np.round(pj.mlsi(model, lambda x: x + x**3, [2, 10]).x.tolist(), 2)
    array([1., 2.])

    Args:
        forward: ``A``, from one unknown to its data: a differentiable JAX function, or any other
            function or `Simulator`. With no derivative, each gradient takes one solve for each
            entry of the latent.
        y: One sample or a batch. NaN means missing.
        mask: True where measured.
        deviation: Each entry's noise, as in `lsi`.
        nuisance: As in `lsi`. The scale and the wavelet are then fitted to each simulation.
        start: The encoded ``"mean"`` of the training unknowns, as in the paper; the answer of
            ``"lsi"``; or latents in Z_X.
        iterations: The most iterations of L-BFGS. Each takes about one gradient of ``forward``.
        limits: The least and greatest value of the unknown. By default ``forward.limits``, if it
            has them, as `seismic.forward` does. They bound each part of a complex unknown. The
            model's own ``support`` always holds.
        prior_weight: As in `lsi`.
        samples: The size of an ensemble to add. Its members start from samples of the Gaussian that
            ``e_x`` gives the start or, for a pair that is not variational, of the latent prior.
        key: A JAX key or a seed, for the ensemble.
    """
    check("iterations", iterations)
    if model.architecture.takes_physics:
        if not isinstance(start, str):
            raise ValueError(f"A {model.architecture.family} pair finds its own start.")
        found = lsi(
            model,
            y,
            mask,
            forward=forward,
            deviation=deviation,
            nuisance=nuisance,
            prior_weight=prior_weight,
            samples=samples,
            key=key,
        )
        return found if limits is None else found.replace(x=_clipped(found.x, limits[0], limits[1]))
    low, high = limits or getattr(forward, "limits", (-math.inf, math.inf))
    if not low < high:
        raise ValueError(f"limits must be a low and a high value, got {limits}.")
    forward, has_derivative = true_physics(model, forward, (low, high))
    steps = None if has_derivative else _steps(model)
    acquisition = nuisance_model(model, nuisance)
    observed, _ = observe_for(model, y, mask, deviation, acquisition)
    given, model, forward = model, model.in_parts, in_parts(forward, model.complexity)
    check_samples(samples, model, observed)
    recorded, state = observed, None
    if acquisition:
        state, observed = acquisition.search(observed, functools.partial(completed, model))
    z = _start(model, start, observed)
    batch = _Sample(z, recorded.values, observed.mask, observed.infinite, observed.deviation, state)
    weight, bounds = prior_strength(model, prior_weight), np.array([low, high], model.dtype)
    solve = functools.partial(
        _solve, model, acquisition, as_pytree(forward), weight, bounds, steps, np.int32(iterations)
    )
    result, state = in_batches(solve, batch, size=1)
    if samples:
        normal = jax.random.normal(as_key(key), (samples, z.shape[1]), model.dtype)
        around = model.architecture.decode_unknown(model.params, z)
        spread = model.architecture.unknown_deviation(model.params, around)
        moves = model.prior("x").deviations(normal) if spread is None else spread[:, None] * normal
        repeated = jax.tree.map(lambda a: namespace(batch).repeat(a, samples, axis=0), batch)
        starts = (z[:, None] + moves).reshape(-1, z.shape[1])
        members = in_batches(solve, repeated._replace(start=starts), size=1)[0]
        xs, ys = (a.reshape(len(z), samples, *a.shape[1:]) for a in (members.x, members.y))
        result = result.replace(samples=xs, y_samples=ys)
    if acquisition:
        result = result.replace(nuisance=acquisition.named(state))
        result = acquisition.as_recorded(result, recorded.mask)
    return joined(given, observed.as_given(result))


def _clipped(x: Array, low: float, high: float) -> Array:
    if jnp.iscomplexobj(x):
        return jax.lax.complex(jnp.clip(x.real, low, high), jnp.clip(x.imag, low, high))
    return jnp.clip(x, low, high)


def _steps(model: Pair) -> Float[Array, " latent"]:
    prior = model.prior("x")
    if (count := len(prior.mean)) > _MOST_STEPS:
        raise ValueError(
            f"forward has no derivative, and each would take {count:,} solves. Give one with "
            "pair_jax.Simulator(forward, jacobian=...) or adjoint=..., or train a smaller latent."
        )
    return _STEP * jnp.linalg.norm(prior.deviations(jnp.eye(count, dtype=model.dtype)), axis=0)


def _start(model: Pair, start: ArrayLike | str, observed: Observations) -> Latents:
    mean, y = model.prior("x").mean, observed.values
    if not isinstance(start, str):
        return for_each("start", start, mean.shape, len(y), model.dtype)
    if start == "mean":
        if (usual := model.calibration.usual_unknown) is not None:
            usual = usual.reshape(1, *model.unknown_shape)
            mean = model.architecture.encode_unknown(model.params, usual)[0]
        return jnp.broadcast_to(mean, (len(y), len(mean)))
    if start != "lsi":
        raise ValueError(f"start must be 'mean', 'lsi' or an array of latents, got {start!r}.")
    found = lsi(model, y, observed.mask, deviation=observed.deviation, nuisance=False, check=False)
    z = model.architecture.unknown_latent(model, found)
    return jnp.where(jnp.isnan(z), mean, z)


@jax.jit
@at_full_precision
def _solve(
    model: Pair,
    known: NuisanceModel | None,
    forward: Callable[[Array], Array],
    weight: Scalar,
    limits: Float[Array, "2"],
    steps: Float[Array, " latent"] | None,
    iterations: int,
    batch: _Sample,
) -> tuple[Result, PyTree]:
    """For a batch of one, as the physics is too costly to wait for the slowest of many."""
    scale, one, mask = model.data_scaling.scale, first_of(batch), batch.mask
    weights = mask if batch.deviation is None else entry_weights(model, mask, batch.deviation)

    def unknown(z: Array) -> Array:
        x = model.decode_unknown(z[None])[0]
        return jnp.clip(model.support.bounded(x) if model.support else x, limits[0], limits[1])

    def data(z: Array) -> Array:
        return forward(unknown(z))

    def objective(z: Array) -> Array:
        y = data(z) if steps is None else by_differences(data, z, steps)
        residual = y - one.y if known is None else known.residual(one.nuisance, one.y, one.mask, y)
        left = jnp.where(one.mask, residual / scale, 0)
        return jnp.sum(weights[0] * left**2) + weight * model.prior("x").squared_distance(z)

    z, status = minimise(objective, one.start, iterations=iterations)
    x, state, y = unknown(z), one.nuisance, one.y
    simulated = forward(x)
    if known is not None:
        state, y = known.refined(state, y, one.mask, simulated)
    result = conclude(
        x[None],
        simulated[None],
        z[None],
        status[None],
        values=y[None],
        mask=mask,
        infinite=batch.infinite,
        scale=scale,
    )
    return with_deviation(result, batch.deviation, mask, scale), as_batch_of_one(state)
