"""What a plug-and-play pair knows of its own errors, and of which objects are familiar to it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.families.plug_and_play.splitting import as_volumes
from pair_jax.inference.ensembles import MEMBERS
from pair_jax.numerics.arrays import (
    HostUnknowns,
    Masks,
    Unknowns,
    flatten,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.probing import spatial_axes
from pair_jax.trust.images import AIR, ImageCalibration

_SMALL = 1e-3  # of the estimate's root mean square


class Bootstrap(ImageCalibration):
    """An `ImageCalibration` from an ensemble's spread."""

    @property
    def gap_axis(self) -> None:  # type: ignore[override]
        return None

    @staticmethod
    def inside(x: HostUnknowns) -> Bool[np.ndarray, "batch ..."]:
        sizes = np.abs(x).astype(float)
        return sizes > AIR * per_sample(root_mean_square(sizes), x)

    def with_intervals(self, model: Pair, result: Result, mask: Masks) -> Result:
        return _around(self, result, mask)

    @staticmethod
    def picture(x: Unknowns) -> Float[Array, "batch height width"]:
        """The magnitude of each unknown's middle slice."""
        volumes = jax.vmap(as_volumes)(x)
        middle = volumes[:, :, volumes.shape[2] // 2]
        size = flatten(jnp.abs(middle)).max(axis=1)[:, None, None, None] + 1e-30
        return jnp.linalg.norm(middle / size, axis=1)


def ensemble_features(
    x: Float[Array, "*unknown"],
    samples: Float[Array, " members *unknown"],
    mask: Bool[Array, "*data"],
) -> Float[Array, "*unknown features"]:
    """Logs of the ensemble's spread nearby and of the estimate's detail, for ``x`` of size 1."""
    squares = jnp.mean((samples[:MEMBERS] - x) ** 2, axis=0)
    near = _blurred(squares, 2)
    detail = _blurred((x - _blurred(x, 1)) ** 2, 1)
    spread, wide, detail, overall = (
        jnp.log(values + _SMALL**2) / 2
        for values in (near, _blurred(near, 6), detail, squares.mean())
    )
    found = spread, detail - spread, 1, overall - spread, wide - spread, jnp.log(mask.mean() + 0.01)
    return jnp.stack([jnp.broadcast_to(value, x.shape) for value in found], axis=-1)


def size_of(x: Unknowns) -> Float[Array, "batch ..."]:
    """Each sample's root mean square, to broadcast against it."""
    largest = flatten(jnp.abs(x)).max(axis=1).reshape(-1, *[1] * (x.ndim - 1)) + 1e-30
    return largest * (root_mean_square(x / largest).reshape(largest.shape) + 1e-6)


@jax.jit
def _around(known: Bootstrap, result: Result, mask: Masks) -> Result:
    assert result.samples is not None
    unit = size_of(result.x)
    each = result.x / unit, result.samples / unit[:, None], mask
    features = jax.lax.map(lambda one: ensemble_features(*one), each)
    return known.around(result, unit.ravel(), features)


def _blurred(x: Array, reach: int) -> Array:
    for axis in spatial_axes(x.shape):
        padded = jnp.pad(x, [(reach * (a == axis),) * 2 for a in range(x.ndim)], "edge")
        part = functools.partial(
            jax.lax.dynamic_slice_in_dim, padded, slice_size=x.shape[axis], axis=axis
        )
        x = sum(map(part, range(2 * reach + 1)), jnp.zeros_like(x)) / (2 * reach + 1)
    return x
