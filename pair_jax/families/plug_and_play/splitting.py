"""LSI for one sample and any linear physics, by plug-and-play ADMM with falling noise.

Each round solves ``(AᴴWA + ρ)(z − v) = AᴴW(y − A v)``, and denoises the answer at a level ``σ`` to
give the next prior mean. ``σ`` falls from the object's contrast to the noise that the data leave,
and ``ρ`` grows as ``1 / σ²`` (Zhang et al., IEEE Trans. Pattern Anal. Mach. Intell. 44:6360, 2022).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from pair_jax.families.plug_and_play.network import Denoiser
from pair_jax.families.plug_and_play.problem import Problem
from pair_jax.families.plug_and_play.schedule import Schedule
from pair_jax.numerics.arrays import SameArray, Scalar, Variables
from pair_jax.numerics.linear_maps import Unknown
from pair_jax.numerics.noise import level_between, typical_size
from pair_jax.numerics.probing import inner, spatial_axes

_GRAZING = 4.5
_MARGIN = 1.3  # over `level_between`: below the noise, the residual would lead the level ever lower
_PHASE_BLUR = 0.03  # of the image's side


def split(
    network: Denoiser,
    variables: Variables,
    schedule: Schedule,
    problem: Problem,
    prior_weight: ArrayLike,
) -> Unknown:
    """In the problem's units. ``σ`` first falls, and for line integrals then follows the residual.

    The roughness of other data only bounds their noise from above. If some are left out, each round
    takes a closer bound from their misses.
    """
    normal, physics, start = problem.normal, problem.normal.physics, problem.start
    is_volume = len(spatial_axes(start.shape)) == 3
    falling = schedule.volume_rounds if is_volume else schedule.image_rounds
    settling = schedule.settling_rounds * physics.counts_photons
    rounds, ways = falling + settling, 3 if is_volume else 1

    def level_at(index: Array, noise: Scalar) -> Scalar:
        last = schedule.last_level * problem.noise(noise) * prior_weight**0.5
        first = jnp.maximum(schedule.first_level * problem.contrast, last)
        return last * (first / last) ** jnp.maximum(1 - index / (falling - 1), 0)

    def solved(index: Array, state: _State) -> _State:
        ratio = problem.noise(state.noise) / level_at(index, state.noise)
        shift = ratio**2 * schedule.weight * prior_weight * normal.strength
        mean = state.x + schedule.momentum * (state.x - state.before) - state.dual
        rhs = state.descent + shift * (mean - state.z)
        step, seen = normal.solve(rhs, shift, None, schedule.tolerance, schedule.iterations)
        return state._replace(z=state.z + step, descent=state.descent - seen)

    fitted = normal.weights > 0
    left_out = jnp.isfinite(problem.deviation) & ~fitted

    def noise_left_by(x: Unknown) -> Scalar:
        residual = problem.y - normal.forward(x)
        if physics.counts_photons:
            residual *= normal.weights**0.5
            left = jnp.sqrt(inner(residual, residual) / fitted.sum()) / problem.usual
            return _misfit(left, problem.counted)
        misses = (residual / problem.deviation).real.ravel()
        level = _MARGIN * level_between(misses, fitted.ravel(), left_out.ravel())
        return jnp.minimum(jnp.minimum(level, typical_size(misses, left_out.ravel())), 1)

    def once(index: Array, state: _State) -> _State:
        # A volume is cut another way in each round, and in the end all three ways.
        is_last = index >= rounds - 1
        state = jax.lax.cond(index < rounds, solved, lambda _, state: state, index, state)
        level, way = level_at(index, state.noise), index % ways
        x = _denoised(network, variables, state.z + state.dual, level, problem.contrast, way)
        x = jnp.maximum(x, 0) if physics.nonnegative else x
        is_due = ~is_last & (index >= falling if physics.counts_photons else left_out.any())
        noise = jax.lax.cond(is_due, lambda: noise_left_by(x), lambda: state.noise)
        return state._replace(
            noise=noise,
            before=state.x,
            x=jnp.where(index >= rounds, state.x + x, x),
            dual=jnp.where(is_last, state.dual, schedule.memory * (state.dual + state.z - x)),
        )

    first = _State(
        z=start,
        descent=problem.descent,
        x=start,
        before=start,
        dual=jnp.zeros_like(start),
        noise=jnp.ones_like(problem.usual),
    )
    state = jax.lax.fori_loop(0, rounds + ways - 1, once, first)
    return state.x / ways


class _State(NamedTuple):
    """The last solve with its ``AᴴW(y − A z)``, the denoiser's answer, and ADMM's multiplier."""

    z: Unknown
    descent: Unknown
    x: Unknown
    before: Unknown
    dual: Unknown
    noise: Scalar


def _misfit(left: Scalar, counted: Scalar) -> Scalar:
    """The noise that a residual stands for, where the share ``counted`` of a unit variance is true.

    Voxels cannot model a ray that grazes an edge. That error is smooth from view to view, and so
    does the harm of far more noise, up to a bound that the data's roughness sets.
    """
    excess = jnp.maximum(left**2 - counted, 0)
    grazing = jnp.minimum(_GRAZING**2 * excess, _GRAZING**2 * (1 - counted))
    return jnp.sqrt(counted + jnp.maximum(grazing, excess))


def as_volumes(x: SameArray) -> SameArray:
    """As ``(channels, depth, height, width)``, where an image has a depth of 1."""
    axes = spatial_axes(x.shape)
    sides = [1, *(x.shape[axis] for axis in axes)][-3:]
    return x.transpose(_order(x.shape)).reshape(-1, *sides)  # type: ignore[return-value]


@jax.jit
def unwound(
    x: Complex[Array, "*unknown"],
) -> tuple[Float[Array, " parts *unknown"], Complex[Array, "*unknown"]]:
    """Its parts after a smooth phase is taken out, and that phase. Most is then in the first."""
    axes = spatial_axes(x.shape)
    waves = [np.fft.fftfreq(n, 1 / n) * (axis in axes) for axis, n in enumerate(x.shape)]
    squares = sum(jnp.asarray(k, jnp.float32) ** 2 for k in np.ix_(*waves))
    window = jnp.exp(-2 * (np.pi * _PHASE_BLUR) ** 2 * squares)
    phase = jnp.exp(1j * jnp.angle(jnp.fft.ifftn(window * jnp.fft.fftn(x, axes=axes), axes=axes)))
    return jnp.stack([(x / phase).real, (x / phase).imag]), phase


def _order(shape: tuple[int, ...]) -> list[int]:
    return sorted(range(len(shape)), key=lambda axis: axis in spatial_axes(shape))


def _denoised(
    network: Denoiser, variables: Variables, x: Unknown, level: Scalar, contrast: Scalar, way: Array
) -> Unknown:
    parts, phase = unwound(x) if jnp.iscomplexobj(x) else (x[None], None)
    volumes = jnp.concatenate([as_volumes(part) for part in parts])

    def across(axis: int, volumes: Array) -> Array:
        turned = network.slices(variables, volumes.swapaxes(1, axis), level, contrast)
        return turned.swapaxes(1, axis)

    if volumes.shape[1] == 1:
        volumes = across(1, volumes)
    else:
        volumes = jax.lax.switch(way, [functools.partial(across, a) for a in (1, 2, 3)], volumes)
    order = _order(x.shape)
    found = volumes.reshape(len(parts), *(x.shape[axis] for axis in order))
    found = found.transpose(0, *(np.argsort(order) + 1))
    return found[0] if phase is None else jax.lax.complex(*found) * phase
