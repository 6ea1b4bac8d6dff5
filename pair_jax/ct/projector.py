"""The projector and its exact adjoint."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jax.typing import ArrayLike

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.tracing import system_matrix
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import Array, Params, Shape


class Projector(struct.PyTreeNode):
    """Line integrals through an image, with exact ray-pixel lengths. Make one with `projector`.

    It takes any leading axes, and works under ``jax.jit``, ``jax.vmap`` and ``jax.grad``.
    """

    geometry: Geometry = struct.field(pytree_node=False)
    matrix: Params

    def __call__(self, images: ArrayLike) -> Array:
        """Images ``(..., size, size)`` to sinograms ``(..., rays, angles)``."""
        return _apply(self.matrix, images, self.geometry.image_shape, self.geometry.sinogram_shape)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix from a flattened image to a flattened sinogram."""
        return sparse.unpack(self.matrix)

    def adjoint(self, sinograms: ArrayLike) -> Array:
        """The exact transpose: sinograms to images."""
        shapes = self.geometry.sinogram_shape, self.geometry.image_shape
        return _apply(sparse.transpose(self.matrix), sinograms, *shapes)


@functools.lru_cache(maxsize=2)
def projector(geometry: Geometry | None = None) -> Projector:
    """The projector of a geometry, by default the paper's.

    >>> projector()(np.ones((52, 52))).shape
    (96, 181)
    """
    geometry = geometry or Geometry()
    with jax.ensure_compile_time_eval():  # the cache must not keep a tracer
        return Projector(geometry, sparse.pack(system_matrix(geometry)))


def _apply(matrix: Params, values: ArrayLike, source: Shape, target: Shape) -> Array:
    if np.shape(values)[-2:] != source:
        raise ValueError(f"Expected an array ending in shape {source}, got {np.shape(values)}.")
    array = jnp.asarray(values)
    array = array.astype(jnp.promote_types(array.dtype, jnp.float32))
    leading = array.shape[:-2]
    flat = array.reshape(*leading, source[0] * source[1])
    return sparse.multiply(matrix, flat).reshape(*leading, *target)
