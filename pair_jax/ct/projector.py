"""The projector and its exact adjoint, with a sparse matrix or without one."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.ct.binning import halved
from pair_jax.ct.cone import Cone, ConeProjector
from pair_jax.ct.fourier import Slices, slices_of
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.tracing import system_matrix
from pair_jax.ct.view import View
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import Params
from pair_jax.numerics.devices import is_accelerated, samples_at_once
from pair_jax.numerics.linear_maps import LinearMap, line_integrals

_MOST_SIZE = 256
_MOST_CROSSINGS = 2**27  # rays × angles × size: about the matrix's non-zeros
_MOST_STORED = 2**30
_PIXELS_AT_ONCE = 2**18
_Planar = TypeVar("_Planar")


class Projector(struct.PyTreeNode):
    """Line integrals through an image, with exact ray-pixel lengths. Make one with `projector`.

    It takes any leading axes, and works under ``jax.jit``, ``jax.vmap`` and ``jax.grad``.
    """

    geometry: Geometry = struct.field(pytree_node=False)
    matrix: Params
    matrix_free: ClassVar[bool] = False

    @property
    def unknown_shape(self) -> tuple[int, int]:
        return self.geometry.image_shape

    @property
    def data_shape(self) -> tuple[int, int]:
        return self.geometry.sinogram_shape

    def __call__(
        self, images: Float[ArrayLike, "*batch size size"]
    ) -> Float[Array, "*batch rays angles"]:
        """Images to sinograms."""
        stack = _stacked(images, self.unknown_shape)
        return self._project(stack).reshape(*np.shape(images)[:-2], *self.data_shape)

    def adjoint(
        self, sinograms: Float[ArrayLike, "*batch rays angles"]
    ) -> Float[Array, "*batch size size"]:
        """The exact transpose: sinograms to images."""
        stack = _stacked(sinograms, self.data_shape)
        return self._backproject(stack).reshape(*np.shape(sinograms)[:-2], *self.unknown_shape)

    @property
    def linear_map(self) -> LinearMap:
        """The same physics, for a pair that knows nothing of CT."""
        return line_integrals(self, type(self).adjoint, self.unknown_shape, self.data_shape)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix from a flattened image to a flattened sinogram."""
        return sparse.unpack(self.matrix)

    def coarser(self) -> "Projector":
        """The same scan of an image with half as many pixels along a side."""
        return _matrix_free(halved(self.geometry).geometry)

    def binned(
        self, y: Float[Array, "rays angles"], weights: Float[Array, "rays angles"]
    ) -> tuple[Float[Array, "fewer views"], Float[Array, "fewer views"]]:
        """A sinogram and its inverse variances, as `coarser` would have measured them."""
        return halved(self.geometry)(y, weights)

    def evened(self, weights: Float[Array, "rays angles"]) -> Float[Array, "rays angles"]:
        """Weights that depend on the view alone, under which every pixel is blurred alike."""
        return jnp.broadcast_to(weights.mean(axis=0), weights.shape)

    def support(
        self, y: Float[Array, "rays angles"], weights: Float[Array, "rays angles"]
    ) -> Bool[Array, "size size"]:
        """Where the object can be: within the detector's view, if both of its ends see only air."""
        return View.of(self.geometry).support(self.unknown_shape, y, weights)

    def _project(self, images: Float[Array, "n size size"]) -> Array:
        return sparse.multiply(
            self.matrix, images.reshape(len(images), math.prod(self.unknown_shape))
        )

    def _backproject(self, sinograms: Float[Array, "n rays angles"]) -> Array:
        flat = sinograms.reshape(len(sinograms), np.prod(self.data_shape))
        return sparse.multiply(sparse.transpose(self.matrix), flat)


class MatrixFree(Projector):
    """By the Fourier slice theorem. Its ``matrix`` holds interpolation tables instead."""

    matrix: Slices  # type: ignore[assignment]
    matrix_free: ClassVar[bool] = True

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix of exact ray-pixel lengths, which is built on each call."""
        return system_matrix(self.geometry)

    def _project(self, images: Float[Array, "n size size"]) -> Array:
        return _each(Slices.project, self.matrix, images)

    def _backproject(self, sinograms: Float[Array, "n rays angles"]) -> Array:
        return _each(Slices.backproject, self.matrix, sinograms)


@overload
def projector(geometry: Cone, *, matrix_free: bool | None = None) -> ConeProjector: ...  # type: ignore[overload-overlap]
@overload
def projector(
    geometry: Geometry | None = None, *, matrix_free: bool | None = None
) -> Projector: ...
def projector(
    geometry: Geometry | None = None, *, matrix_free: bool | None = None
) -> Projector | ConeProjector:
    """The projector ``A`` of a geometry, by default the paper's: ``(A x)(ray) = ∫ x dl``.

    >>> projector()(np.ones((52, 52))).shape
    (96, 181)

    Args:
        matrix_free: True takes the Fourier slice theorem, whose cost grows as n² log n. False
            stores the exact length of each ray in each pixel, which is faster for batches of small
            images. By default images past 256×256, and very fine scans, have no matrix. Nor has a
            `Cone`, whose projector takes volumes.
    """
    if isinstance(geometry, Cone):
        return ConeProjector(geometry)
    geometry = geometry or Geometry()
    crossings = geometry.rays * len(geometry.angles) * geometry.size
    if matrix_free is None:
        matrix_free = geometry.size > _MOST_SIZE or crossings > _MOST_CROSSINGS
    elif not matrix_free and crossings > _MOST_STORED:
        raise ValueError(
            f"This scan's matrix would have about {crossings:,} entries, past the limit of "
            f"{_MOST_STORED:,}. Leave matrix_free out."
        )
    return _matrix_free(geometry) if matrix_free else _with_matrix(geometry)


def plane_of(scanner: _Planar | ConeProjector) -> _Planar | Projector:
    """For a cone beam, the fan in the plane of its orbit. Any other projector is its own."""
    return _matrix_free(scanner.geometry.fan) if isinstance(scanner, ConeProjector) else scanner


@functools.lru_cache(maxsize=2)
def _with_matrix(geometry: Geometry) -> Projector:
    with jax.ensure_compile_time_eval():  # the cache must not keep a tracer
        return Projector(geometry, sparse.pack(system_matrix(geometry)))


@functools.lru_cache(maxsize=8)  # one scan with all its coarser ones
def _matrix_free(geometry: Geometry) -> Projector:
    with jax.ensure_compile_time_eval():
        return MatrixFree(geometry, slices_of(geometry))


@functools.partial(jax.jit, static_argnums=0)
def _each(apply: Callable[[Slices, Array], Array], slices: Slices, stack: Array) -> Array:
    """A few at a time, as one spectrum takes many times the memory of its image."""
    if len(stack) == 1:
        return apply(slices, stack[0])[None]
    pixels = math.prod(map(len, slices.tapers))
    at_once = samples_at_once(pixels) if is_accelerated() else max(_PIXELS_AT_ONCE // pixels, 1)
    return jax.lax.map(functools.partial(apply, slices), stack, batch_size=at_once)


def _stacked(values: ArrayLike, shape: tuple[int, int]) -> Array:
    if np.shape(values)[-2:] != shape:
        raise ValueError(f"Expected an array ending in shape {shape}, got {np.shape(values)}.")
    array = jnp.asarray(values)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32)).reshape(-1, *shape)
