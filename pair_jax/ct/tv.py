"""Non-negative total variation of sinograms, with the projector's matrix or without one."""

import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jax.typing import ArrayLike

from pair_jax import limits
from pair_jax.core.observations import Observations, observe
from pair_jax.ct.projector import Projector
from pair_jax.ct.tv_weight import weight_from_noise
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import Array, flatten, matmul, per_sample
from pair_jax.numerics.batching import in_batches, on_each_core
from pair_jax.numerics.cg import conjugate_gradients
from pair_jax.numerics.differences import differences, differences_adjoint
from pair_jax.numerics.linalg import gram, spd_inverse
from pair_jax.numerics.total_variation import admm, smooth_start, total_variation

_MOST_FACTORISED_PIXELS = 64 * 64
_INNER_ITERATIONS = 3
_PENALTY = 5.0
_LEAST_DEVIATION = 1e-5  # of the largest datum


class _Splitting(struct.PyTreeNode):
    """ADMM's penalty, and the inverse of its image update where a batch shares one."""

    penalty: Array
    inverse: Array | None


def tv(
    projector: Projector,
    y: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    weight: ArrayLike | None = None,
    deviation: ArrayLike | None = None,
    tolerance: float = 1e-4,
    iterations: int = 3000,
) -> Array:
    """``argmin_{x ≥ 0} ½‖P (A x − y) / deviation‖² + weight · TV(x)``, for a sinogram or a batch.

    TV is isotropic, with forward differences. Small images that share a mask share one
    factorisation; otherwise conjugate gradients update the image.

    Args:
        y: One sinogram or a batch. NaN means missing.
        mask: True where measured.
        weight: λ, one for all or one for each sample. By default it is set from each sample's
            noise.
        deviation: Of each entry's noise, such as ``counts ** -0.5``. Infinity means missing. By
            default it is 1, which leaves λ in the data's units.
        tolerance: Stop once an iteration changes every image by less than this, relatively.
        iterations: Stop here in any case, with a warning.

    Examples:
        >>> import pair_jax as pj
        >>> scanner = pj.ct.projector(pj.ct.Geometry(size=8, rays=12))
        >>> round(float(tv(scanner, scanner(np.ones((8, 8))), weight=1.0).mean()), 2)
        1.0
    """
    limits.check("iterations", iterations)
    observed = observe(y, mask, projector.geometry.sinogram_shape, np.float32, deviation=deviation)
    exactness = np.asarray(observed.mask, np.float32)
    if observed.deviation is not None:
        least = _LEAST_DEVIATION * (np.abs(observed.values).max() or 1.0)
        exactness = exactness / np.maximum(observed.deviation, least) ** 2
    if weight is None:
        weight = weight_from_noise(projector, observed, None if deviation is None else exactness)
    weights = np.asarray(weight)
    if weights.shape not in ((), (len(observed.values),)) or not np.all(weights > 0):
        raise ValueError(f"weight must be a positive number, or one for each sample; got {weight}.")
    weights = np.broadcast_to(weights, len(observed.values)).astype(np.float32)
    if projector.matrix_free or deviation is not None:
        solve = functools.partial(_weighted, projector, tolerance, iterations)
        x, converged = on_each_core(solve, observed.values, exactness, weights)
    else:
        x, converged = _with_matrix(projector, observed, weights, tolerance, iterations)
    if tolerance and not np.all(converged):
        logging.getLogger("pair_jax").warning("TV did not converge in %d iterations.", iterations)
    return observed.as_given(x)


@jax.jit
def _weighted(
    projector: Projector,
    tolerance: float,
    iterations: int,
    y: Array,
    exactness: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """A batch of one."""
    unit, problem, start = smooth_start(projector, y[0], exactness[0])
    x, converged = total_variation(
        problem, y[0] / unit, weights[0] * unit, start, iterations=iterations, tolerance=tolerance
    )
    return jnp.where(exactness.any(), unit * x, jnp.nan)[None], converged[None]


def _with_matrix(
    projector: Projector,
    observed: Observations,
    weights: np.ndarray,
    tolerance: float,
    iterations: int,
) -> tuple[Array, Array]:
    splitting = _split(projector, observed, weights)
    if splitting.inverse is None and (used := observed.mask.any(axis=0)).mean() < 0.5:
        projector = projector.replace(
            matrix=sparse.pack(sparse.only_rows(projector.to_scipy(), used))
        )
    solve = functools.partial(_batched, projector, splitting, tolerance, iterations)
    return in_batches(solve, observed.values, observed.mask, weights, size=128)


def _split(projector: Projector, observed: Observations, weights: np.ndarray) -> _Splitting:
    geometry = projector.geometry
    # The penalty affects only the speed. It works best near λ over the size of a pixel's value.
    brightness = np.abs(flatten(observed.values)).max(axis=1) / (
        geometry.size * geometry.pixel_size
    )
    usable = observed.usable & (brightness > 0)
    penalty = _PENALTY * np.median(weights[usable] / brightness[usable]) if usable.any() else 1.0
    mask = observed.shared_mask()
    if mask is None or geometry.size**2 > _MOST_FACTORISED_PIXELS:
        return _Splitting(jnp.float32(penalty), None)
    eye = scipy.sparse.eye_array(geometry.size, format="csr")
    step = eye[1:] - eye[:-1]
    smoothing = scipy.sparse.kronsum(step.T @ step, step.T @ step + eye).tocoo()
    normal = gram(sparse.unpack(projector.matrix), mask)
    np.add.at(normal, smoothing.coords, penalty * smoothing.data)
    return _Splitting(jnp.float32(penalty), jnp.asarray(spd_inverse(normal)))


def _solver(
    projector: Projector, splitting: _Splitting, mask: Array
) -> Callable[[Array, Array], Array]:
    """``solve(rhs, x)`` is ADMM's quadratic step, starting from the last image ``x``."""
    inverse = splitting.inverse
    if inverse is not None:
        return lambda rhs, x: matmul(flatten(rhs), inverse).reshape(x.shape)

    def normal(x: Array) -> Array:
        smoothing = splitting.penalty * (differences_adjoint(differences(x)) + x)
        return projector.adjoint(mask * projector(x)) + smoothing

    deblur = _deblurring(normal, len(mask), projector.geometry.size, splitting.penalty)

    def solve(rhs: Array, x: Array) -> Array:
        change, _ = conjugate_gradients(
            normal, rhs - normal(x), precondition=deblur, iterations=_INNER_ITERATIONS
        )
        return x + change.x

    return solve


def _deblurring(
    normal: Callable[[Array], Array], count: int, size: int, least: Array
) -> Callable[[Array], Array]:
    """Nearly the inverse of ``normal``, which blurs every pixel much as it does the centre."""
    point = jnp.zeros((count, size, size), least.dtype).at[:, size // 2, size // 2].set(1)
    window = 1 - np.abs(np.arange(size, dtype=np.float32) - size // 2) / (size // 2 + 1)
    blur = normal(point) * window * window[:, None]
    padded = (2 * size, 2 * size)
    response = jnp.maximum(jnp.abs(jnp.fft.rfft2(blur, padded)), least)

    def deblur(x: Array) -> Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(x, padded) / response, padded)[:, :size, :size]

    return deblur


@jax.jit
def _batched(
    projector: Projector,
    splitting: _Splitting,
    tolerance: float,
    iterations: int,
    y: Array,
    mask: Array,
    weights: Array,
) -> tuple[Array, Array]:
    backprojection, solve = projector.adjoint(y), _solver(projector, splitting, mask)

    def update(x: Array, _: None, slopes: Array, values: Array) -> tuple[Array, None]:
        pull = splitting.penalty * (differences_adjoint(slopes) + values)
        return solve(backprojection + pull, x), None

    x, converged = admm(
        update,
        jnp.zeros_like(backprojection),
        None,
        threshold=per_sample(weights, backprojection) / splitting.penalty,
        project=lambda x: jnp.maximum(x, 0),
        iterations=iterations,
        tolerance=tolerance,
    )
    return jnp.where(per_sample(flatten(mask).any(axis=1), x), x, jnp.nan), converged
