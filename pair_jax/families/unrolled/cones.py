"""A cone beam in the size-free reconstruction.

Its rays cross slices, so each round's solve is one for the whole volume. All else is a slice's own.
The slices start from the fan beams that a first, smooth solve says they would have given.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from pair_jax.ct.cone import ConeProjector, Projections, Volume
from pair_jax.families.unrolled.level import damped_step
from pair_jax.families.unrolled.reconstruction import Block, Shown, cleaned, with_step
from pair_jax.families.unrolled.slices import Reconstruction, Unrolled, normalised
from pair_jax.families.unrolled.weights import capped, with_model_error
from pair_jax.numerics.arrays import Data, Scalar, at_full_precision
from pair_jax.numerics.batching import namespace
from pair_jax.numerics.differences import differences, differences_adjoint
from pair_jax.numerics.least_squares import LeastSquares, pixel_path
from pair_jax.numerics.noise import edge_error

_BLUR = 1 / 6 + 1 / 12  # the variances of linear interpolation and of a voxel's mean
_AXES = (-3, -2, -1)

PerSlice = Float[Array, " slices"]


class _Sharpened(struct.PyTreeNode):
    """The projector without its own blur, to second order. A solve would undo that, and ring."""

    cone: ConeProjector

    def __call__(self, x: Volume) -> Projections:
        return self.cone(_sharpened(x))

    def adjoint(self, y: Projections) -> Volume:
        return _sharpened(self.cone.adjoint(y))


def _sharpened(x: Volume) -> Volume:
    return x + _BLUR / 2 * differences_adjoint(differences(x, _AXES), _AXES)


def reconstruct_cones(unrolled: Unrolled, scans: Block) -> Reconstruction:
    found = [_reconstruct(unrolled, *scan) for scan in zip(*scans, strict=True)]
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *found)


def _reconstruct(unrolled: Unrolled, y: Data, deviation: Data, pedestal: Scalar) -> Reconstruction:
    planar = unrolled.shared()
    deviation = _with_edges(y, deviation, unrolled.multigrid.schedule.cone.grazing)
    fans, spread = _as_fans(unrolled, y, deviation)
    block = planar.start(fans, spread, namespace(pedestal).full(len(fans), pedestal))
    # The fans only stand in for the data, so they decide on no shortcut and no last solve.
    rounds = np.full(len(block.x), unrolled.multigrid.rounds, np.int32)
    block = block._replace(rounds=rounds, is_wedge=np.zeros(len(rounds), bool))
    unit, problem, data = _posed(unrolled, y, deviation, block.scale)
    for index in range(unrolled.multigrid.rounds):
        x, noise = Shown.of(block).x / unit, block.level.noise
        step = _step(unrolled, problem, data, x, block.scale / unit, noise, index)
        block = next(cleaned(planar, [with_step(block, step, index)], index, volume=True))
    return planar.finished(block)


@jax.jit
def _with_edges(y: Projections, deviation: Projections, factor: float) -> Projections:
    """Voxels cannot model a ray that grazes an edge, and a solve would fit that error."""
    unit = jnp.max(jnp.abs(y), where=jnp.isfinite(deviation), initial=jnp.finfo(y.dtype).tiny)
    return jnp.hypot(deviation, factor * unit * edge_error(y / unit, deviation / unit))


@jax.jit
@at_full_precision
def _as_fans(unrolled: Unrolled, y: Projections, deviation: Projections) -> tuple[Array, Array]:
    """Each slice's sinogram and its deviation. It has the residual of the rows at its height."""
    cone, fan = unrolled.params.cone, unrolled.params.operators[0]
    assert cone is not None
    largest, y, weights = normalised(y, deviation)
    unit = 1 / (pixel_path(fan) * max(fan.unknown_shape))
    even = with_model_error(
        fan, capped(y, weights) * unit**2, unrolled.multigrid.schedule.start_error
    )
    # No ray sees a flat face above the orbit edge on, so there the slices must hold each other.
    problem = LeastSquares.of(fan, even, cone).replace(axes=_AXES)
    own = unrolled.multigrid.schedule.cone
    x, _ = problem.solve(cone.adjoint(even * y / unit), own.roughness, own.size, own.iterations)
    shares = cone.geometry.shares()
    exactness = jnp.tensordot(shares, weights, 1)
    residual = jnp.tensordot(shares, weights * (y - cone(unit * x)), 1) / (exactness + 1e-30)
    spread = jnp.where(exactness > 0, largest * exactness**-0.5, jnp.inf)
    return largest * (fan(unit * x) + residual), spread


@jax.jit
@at_full_precision
def _posed(
    unrolled: Unrolled, y: Projections, deviation: Projections, scales: PerSlice
) -> tuple[Scalar, LeastSquares, Projections]:
    """The volume's typical value, and in that unit its problem and its data."""
    fan, error = unrolled.params.operators[0], unrolled.multigrid.schedule.finest_error
    largest, y, weights = normalised(y, deviation)
    largest = jnp.where(largest > 0, largest, 1)
    typical = jnp.quantile(scales / largest, 0.75) + 1e-12
    weights = with_model_error(fan, capped(y, weights) * typical**2, error)
    assert (cone := unrolled.params.cone) is not None
    problem = LeastSquares.of(fan, weights, cone).replace(operator=_Sharpened(cone))
    return largest * typical, problem, y / typical


@jax.jit
@at_full_precision
def _step(
    unrolled: Unrolled,
    problem: LeastSquares,
    y: Projections,
    x: Volume,
    scales: PerSlice,
    noise: PerSlice,
    index: Int[Array, ""],
) -> Volume:
    """Each slice's step is in units of its own typical value."""
    schedule, descent = unrolled.multigrid.schedule, problem.descent(y, x)
    noise, effort = noise[:, None, None], schedule.cone.effort
    step = damped_step(schedule, problem, descent, noise, index == 0, effort)
    return step * jnp.where(scales > 0, 1 / scales, 0)[:, None, None]
