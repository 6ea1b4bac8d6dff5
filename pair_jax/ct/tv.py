"""Non-negative total variation of sinograms, with the projector's matrix or without one."""

import functools
import logging
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jax.typing import ArrayLike

from pair_jax import limits
from pair_jax.core.observations import Observations, observe
from pair_jax.ct.cone import ConeProjector
from pair_jax.ct.neighbours import runs
from pair_jax.ct.projector import Projector, plane_of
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
_IN_A_VOLUME = 0.65  # of a lone slice's weight, as each voxel has more neighbours
_LEAST_DEVIATION = 1e-5  # of the largest datum


class _Splitting(struct.PyTreeNode):
    """ADMM's penalty, and the inverse of its image update where a batch shares one."""

    penalty: Array
    inverse: Array | None


def tv(
    projector: Projector | ConeProjector,
    y: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    volume: bool = False,
    weight: ArrayLike | None = None,
    deviation: ArrayLike | None = None,
    tolerance: float = 1e-4,
    iterations: int = 3000,
) -> Array:
    """``argmin_{x ≥ 0} ½‖P (A x − y) / deviation‖² + weight · TV(x)``, for a sinogram or a batch.

    TV is isotropic, with forward differences, and in three dimensions for a cone beam or a
    ``volume``. Small images that share a mask share one factorisation; otherwise conjugate
    gradients update the image.

    Args:
        y: One sinogram or a batch. NaN means missing.
        mask: True where measured.
        volume: The batch is the rows of one scan, in order. Where a row does not follow on from
            the one before, as in a stack of separate objects, TV does not join the two.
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
    observed = observe(y, mask, projector.data_shape, np.float32, deviation=deviation)
    exactness = np.asarray(observed.mask, np.float32)
    if observed.deviation is not None:
        least = _LEAST_DEVIATION * (np.abs(observed.values).max() or 1.0)
        exactness = exactness / np.maximum(observed.deviation, least) ** 2
    is_cone, count = isinstance(projector, ConeProjector), len(observed.values)
    parts = runs(np.where(observed.mask, observed.values, np.nan)) if volume and not is_cone else []
    if weight is None:
        weight = _usual_weight(projector, observed, None if deviation is None else exactness, parts)
    weights = np.asarray(weight)
    if weights.shape not in ((), (count,)) or not np.all(weights > 0):
        raise ValueError(f"weight must be a positive number, or one for each sample; got {weight}.")
    weights = np.broadcast_to(weights, count).astype(np.float32)
    cone = projector if isinstance(projector, ConeProjector) else None
    plane = cast(Projector, plane_of(projector))
    solve = functools.partial(_weighted, plane, cone, tolerance, iterations)
    if 0 < len(parts) < count:
        arrays = np.asarray(observed.values), exactness
        found = [
            solve(
                *(a[part if len(part) > 1 else part[0]][None] for a in arrays), weights[part][None]
            )
            for part in parts
        ]
        x = jnp.concatenate([images.reshape(-1, *plane.unknown_shape) for images, _ in found])
        converged = jnp.concatenate([flag for _, flag in found])
    elif plane.matrix_free or deviation is not None or len(set(plane.unknown_shape)) > 1:
        x, converged = on_each_core(solve, observed.values, exactness, weights, is_quick=True)
    else:
        x, converged = _with_matrix(plane, observed, weights, tolerance, iterations)
    if tolerance and not np.all(converged):
        logging.getLogger("pair_jax").warning("TV did not converge in %d iterations.", iterations)
    return observed.as_given(x)


def _usual_weight(
    projector: Projector | ConeProjector,
    observed: Observations,
    exactness: np.ndarray | None,
    parts: list[np.ndarray],
) -> np.ndarray:
    """For each sample. The slices of each of the ``parts`` are one volume, and share theirs."""
    if isinstance(projector, ConeProjector):
        fan, rows = plane_of(projector), projector.geometry.shares().sum(axis=1).mean()
        each = [
            weight_from_noise(fan, observe(y, mask, fan.data_shape, np.float32, strict=False), own)
            for y, mask, own in zip(
                observed.values,
                observed.mask,
                [None] * len(observed.values) if exactness is None else exactness,
                strict=True,
            )
        ]
        return np.asarray(_IN_A_VOLUME * rows**0.5 * np.median(each, axis=1))
    weights = weight_from_noise(projector, observed, exactness)
    for part in parts:
        weights[part] = np.median(weights[part]) * (_IN_A_VOLUME if len(part) > 1 else 1)
    return weights


@jax.jit
def _weighted(
    plane: Projector,
    cone: ConeProjector | None,
    tolerance: float,
    iterations: int,
    y: Array,
    exactness: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """A batch of one image or one volume, whose slices may each have a weight."""
    unit, problem, start = smooth_start(plane, y[0], exactness[0], cone)
    x, converged = total_variation(
        problem.replace(axes=tuple(range(-start.ndim, 0))),
        y[0] / unit,
        unit * weights.reshape(-1, 1, 1)[(0,) * (3 - start.ndim)],
        start,
        iterations=iterations,
        tolerance=tolerance,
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
