"""A slice's projector with no geometry among its constants, so that like scans share programs."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from pair_jax.ct.binning import binned, halved
from pair_jax.ct.fourier import Slices, slices_of
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.view import View

Sinogram = Float[Array, "rays views"]


class Plane(struct.PyTreeNode):
    """An `Operator`. Its views are `rounded_up` in number, by blank ones that see nothing.

    Attributes:
        groups: Each view's bin among the ``fewer`` rays and views of the next coarser plane.
    """

    slices: Slices
    view: View
    groups: Int[Array, " views"]
    fewer: tuple[int, int] = struct.field(pytree_node=False)

    @property
    def unknown_shape(self) -> tuple[int, int]:
        return len(self.slices.tapers[0]), len(self.slices.tapers[1])

    @property
    def data_shape(self) -> tuple[int, int]:
        return self.slices.shape

    def __call__(self, x: Float[Array, "height width"]) -> Sinogram:
        return _project(self.slices, x)

    def adjoint(self, y: Sinogram) -> Float[Array, "height width"]:
        return _backproject(self.slices, y)

    def coarser(self) -> Self:
        raise TypeError("A plane has no geometry. Take the plane of the coarser projector.")

    def binned(self, y: Sinogram, weights: Sinogram) -> tuple[Array, Array]:
        return binned(y, weights, self.groups, self.fewer)

    def evened(self, weights: Sinogram) -> Sinogram:
        return jnp.broadcast_to(weights.mean(axis=0), weights.shape)

    def support(self, y: Sinogram, weights: Sinogram) -> Bool[Array, "height width"]:
        return self.view.support(self.unknown_shape, y, weights)


_project, _backproject = jax.jit(Slices.project), jax.jit(Slices.backproject)


def rounded_up(count: int) -> int:
    """To 4, 5, 6 or 7 times a power of two."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


@functools.lru_cache(maxsize=8)  # one scan with all its coarser ones
def plane(geometry: Geometry) -> Plane:
    binning, blank = halved(geometry), rounded_up(len(geometry.angles)) - len(geometry.angles)
    rays, views = binning.geometry.sinogram_shape
    with jax.ensure_compile_time_eval():  # the cache must not keep a tracer
        tables = View.of(geometry), np.pad(binning.groups, (0, blank)).astype(np.int32)
        return Plane(
            slices_of(geometry, rounded_up), *jax.device_put(tables), (rays, rounded_up(views))
        )  # type: ignore[call-arg]
