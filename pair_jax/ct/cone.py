"""A circular cone beam: its geometry, and its projector with an exact adjoint and no matrix.

Each view samples its rays on planes parallel to the detector, a voxel apart. All rays of a
detector's column then share their places in a slice, and all of a plane share one magnification. So
the first interpolation moves whole lines of voxels, and the second is one small matrix. That costs
most, so a slab of planes shares it, as far as no ray strays by a quarter of a voxel.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float, Int

from pair_jax import limits
from pair_jax.ct.geometry import Geometry
from pair_jax.numerics.arrays import matmul
from pair_jax.numerics.devices import is_accelerated
from pair_jax.numerics.linear_maps import LinearMap, line_integrals

Volume = Float[Array, "slices size size"]
Projections = Float[Array, "rows rays angles"]

_THICKEST_SLAB = 4  # planes
_REACH = math.sqrt(2)  # voxels, from a sample to the furthest that it touches


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cone(Geometry):
    """A circular cone-beam scan with a flat detector, whose plane of the orbit is a fan `Geometry`.

    Voxels are cubes of ``pixel_size``. The volume is ``(slices, size, size)``, and the data are
    ``(rows, rays, angles)``. Slices and rows count the same way.

    Attributes:
        rows: Of the detector. By default as many as it has rays.
        slices: Of the volume. By default ``size``.
        row_spacing: The distance between rows on the detector. By default ``ray_spacing``.
        row_offset: How far the detector's centre lies from the plane of the orbit.
        slice_offset: Likewise, the volume's centre.

    Examples:
        >>> cone = Cone(size=32, rays=48, rows=40, source_distance=100, detector_distance=50)
        >>> cone.volume_shape, cone.projections_shape
        ((32, 32, 32), (40, 48, 181))
    """

    rows: int = 0
    slices: int = 0
    row_spacing: float = 0.0
    row_offset: float = 0.0
    slice_offset: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.source_distance is None:
            raise ValueError("A cone beam needs a source_distance.")
        for name, count in ("rows", self.rays), ("slices", self.size):
            limits.check(name, getattr(self, name) or count)
            object.__setattr__(self, name, int(getattr(self, name) or count))
        for name, default in (
            ("row_spacing", self.ray_spacing),
            ("row_offset", 0),
            ("slice_offset", 0),
        ):
            value = getattr(self, name) or default
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, got {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.row_spacing <= 0:
            raise ValueError(f"row_spacing must be positive, got {self.row_spacing}.")

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return (self.slices, self.size, self.size)

    @property
    def projections_shape(self) -> tuple[int, int, int]:
        return (self.rows, *self.sinogram_shape)

    def row_positions(self) -> np.ndarray:
        """Where each row's middle ray crosses the axis."""
        places = (np.arange(self.rows) - (self.rows - 1) / 2) * self.row_spacing + self.row_offset
        return places / self.magnification

    def slice_positions(self) -> np.ndarray:
        return (
            np.arange(self.slices) - (self.slices - 1) / 2
        ) * self.pixel_size + self.slice_offset

    @property
    def fan(self) -> Geometry:
        """The plane of the orbit."""
        return Geometry(**{f.name: getattr(self, f.name) for f in dataclasses.fields(Geometry)})

    def shares(self) -> Float[np.ndarray, "slices rows"]:
        """Each slice's share of the rows at its height. Those past the last row take that row."""
        rows, step = self.row_positions(), self.row_spacing / self.magnification
        lags = np.abs(self.slice_positions().clip(rows[0], rows[-1])[:, None] - rows)
        width = max(step, self.pixel_size)
        return (np.maximum(1 - lags / width, 0) * self.pixel_size / width).astype(np.float32)


class ConeProjector(struct.PyTreeNode):
    """Line integrals through a volume. Make one with `projector`, from a `Cone`.

    It takes any leading axes, and works under ``jax.jit``, ``jax.vmap`` and ``jax.grad``.
    """

    geometry: Cone = struct.field(pytree_node=False)
    is_cone: ClassVar[bool] = True

    @property
    def unknown_shape(self) -> tuple[int, int, int]:
        return self.geometry.volume_shape

    @property
    def data_shape(self) -> tuple[int, int, int]:
        return self.geometry.projections_shape

    @property
    def linear_map(self) -> LinearMap:
        """The same physics, for a pair that knows nothing of CT."""
        return line_integrals(self, ConeProjector.adjoint, self.unknown_shape, self.data_shape)

    def __call__(
        self, volumes: Float[ArrayLike, "*batch slices size size"]
    ) -> Float[Array, "*batch rows rays angles"]:
        """Volumes to projections."""
        return _each(_project, self.geometry, volumes, self.unknown_shape)

    def adjoint(
        self, projections: Float[ArrayLike, "*batch rows rays angles"]
    ) -> Float[Array, "*batch slices size size"]:
        """The exact transpose: projections to volumes."""
        return _each(_backproject, self.geometry, projections, self.data_shape)


def _each(
    apply: jax.stages.Wrapped, cone: Cone, values: ArrayLike, shape: tuple[int, ...]
) -> Array:
    if np.shape(values)[-3:] != shape:
        raise ValueError(f"Expected an array ending in shape {shape}, got {np.shape(values)}.")
    array = jnp.asarray(values, jnp.float32)
    if array.ndim == 3:
        return jnp.asarray(apply(cone, array))
    found: Array = jax.lax.map(functools.partial(apply, cone), array.reshape(-1, *shape))
    return found.reshape(*array.shape[:-3], *found.shape[1:])


class _Slab(NamedTuple):
    """The samples at a few neighbouring depths, of all views.

    Attributes:
        pixels: At each depth, the four around each ray's sample within a slice.
        to_rows: Interpolates between the slices.
    """

    pixels: Int[Array, "taps rays*angles"]
    weights: Float[Array, "taps rays*angles 1"]
    to_rows: Float[Array, "slices rows"]

    @classmethod
    def at(cls, cone: Cone, depths: Float[Array, " planes"]) -> "_Slab":
        """``depths`` are in voxels, from the axis towards the detector."""
        depth, middle = depths[:, None, None], (cone.size - 1) / 2
        across = _spread(cone, depth) * cone.ray_positions().astype(np.float32)[:, None]
        cos, sin = (f(np.radians(cone.angles)).astype(np.float32) for f in (np.cos, np.sin))
        rows, down = _taps((middle - sin * across - cos * depth).ravel(), cone.size)
        columns, along = _taps((middle + cos * across - sin * depth).ravel(), cone.size)
        return cls(
            (rows[:, None] * cone.size + columns).reshape(4 * len(depths), -1),
            (down[:, None] * along).reshape(4 * len(depths), -1, 1),
            _to_rows(cone, depths),
        )


def _spread(cone: Cone, depths: Array) -> Array:
    """The voxels at these depths for each unit of length at the axis."""
    assert cone.source_distance
    return 1 / cone.pixel_size + depths / cone.source_distance


def _to_rows(cone: Cone, depths: Float[Array, " planes"]) -> Float[Array, "slices rows"]:
    heights = _spread(cone, depths).mean() * cone.row_positions().astype(np.float32)
    heights += (cone.slices - 1) / 2 - cone.slice_offset / cone.pixel_size
    return _hat(heights - jnp.arange(cone.slices)[:, None])


def _hat(lags: Array) -> Array:
    return jnp.maximum(1 - jnp.abs(lags), 0)


def _taps(
    places: Array | np.ndarray, count: int
) -> tuple[Int[Array, "2 places"], Float[Array, "2 places"]]:
    """For linear interpolation, with zeros beyond the ends."""
    both = jnp.floor(places) + jnp.arange(2)[:, None]
    weights = (1 - jnp.abs(places - both)) * ((both >= 0) & (both < count))
    return jnp.clip(both, 0, count - 1).astype(jnp.int32), weights


def _depths(cone: Cone) -> Float[Array, "slabs planes"]:
    assert cone.source_distance
    slope = np.abs(cone.row_positions()).max() / cone.source_distance
    planes = int(min(1 + 0.5 / (slope + 1e-9), _THICKEST_SLAB))
    slabs = math.ceil((cone.size * math.sqrt(2) + 2) / planes)
    # Along an axis, the planes meet the voxels' centres.
    first = (cone.size - slabs * planes) // 2 - (cone.size - 1) / 2
    return first + jnp.arange(slabs * planes, dtype=jnp.float32).reshape(slabs, planes)


def _through_slabs(cone: Cone, add: Callable[[Array, _Slab], Array], total: Array) -> Array:
    depths = _depths(cone)

    # Each slab is made a step ahead, or XLA would compute it again for every slice.
    def step(state: tuple[Array, _Slab], some: Array) -> tuple[tuple[Array, _Slab], None]:
        return (add(*state), _Slab.at(cone, some + len(some))), None

    return jax.lax.scan(step, (total, _Slab.at(cone, depths[0])), depths)[0][0]


def _lengths(cone: Cone) -> Float[np.ndarray, "rows rays 1"]:
    """Of each ray between two planes."""
    slopes = np.hypot(cone.row_positions()[:, None], cone.ray_positions()) / cone.source_distance
    return (cone.pixel_size * np.hypot(1, slopes)).astype(np.float32)[..., None]


@functools.partial(jax.jit, static_argnums=0)
def _project(cone: Cone, volume: Volume) -> Projections:
    columns = volume.reshape(cone.slices, -1).T

    def add(total: Array, slab: _Slab) -> Array:
        samples = (
            columns.at[slab.pixels[k]].get(mode="promise_in_bounds") * slab.weights[k]
            for k in range(len(slab.pixels))
        )
        return total + matmul(functools.reduce(jnp.add, samples), slab.to_rows)

    blank = jnp.zeros((math.prod(cone.sinogram_shape), cone.rows), jnp.float32)
    return _through_slabs(cone, add, blank).T.reshape(cone.projections_shape) * _lengths(cone)


@functools.partial(jax.jit, static_argnums=0)
def _backproject(cone: Cone, projections: Projections) -> Volume:
    sums = _gathered if is_accelerated() else _scattered
    return sums(cone, projections * _lengths(cone)).T.reshape(cone.volume_shape)


def _scattered(cone: Cone, projections: Projections) -> Float[Array, "pixels slices"]:
    lines = projections.reshape(cone.rows, -1).T

    def add(total: Array, slab: _Slab) -> Array:
        samples = matmul(lines, slab.to_rows.T)
        for k in range(len(slab.pixels)):
            total = total.at[slab.pixels[k]].add(
                samples * slab.weights[k], mode="promise_in_bounds"
            )
        return total

    return _through_slabs(cone, add, jnp.zeros((cone.size**2, cone.slices), jnp.float32))


def _gathered(cone: Cone, projections: Projections) -> Float[Array, "pixels slices"]:
    """The same sums with no collisions: view by view, each pixel fetches the samples near it."""
    assert cone.source_distance
    depths, pitch = _depths(cone), cone.ray_spacing / cone.magnification
    to_rows = jax.vmap(functools.partial(_to_rows, cone))(depths)
    first_ray = float(cone.ray_positions()[0])
    # Rays lie closest together at the corner nearest the source.
    closest = pitch * (1 / cone.pixel_size - (cone.size + 1) / _REACH / cone.source_distance)
    count = min(int(2 * _REACH / max(closest, 1e-9)) + 1, cone.rays)
    row, column = jnp.indices(cone.image_shape).reshape(2, -1) - (cone.size - 1) / 2

    def add(total: Array, view: tuple[Array, Array, Array]) -> tuple[Array, None]:
        image, cos, sin = view
        samples = jnp.einsum("ur,szr->suz", image, to_rows, precision="highest")
        across, along = cos * column - sin * row, -cos * row - sin * column
        plane = jnp.rint(along - depths[0, 0]).astype(jnp.int32) + jnp.arange(-1, 2)[:, None, None]
        spread = _spread(cone, depth := depths[0, 0] + plane)
        start = jnp.ceil(((across - _REACH) / spread - first_ray) / pitch).astype(jnp.int32)
        ray = jnp.clip(start, 0, cone.rays - count) + jnp.arange(count)[:, None]
        aside, beyond = spread * (first_ray + pitch * ray) - across, depth - along
        weights = _hat(sin * aside + cos * beyond) * _hat(cos * aside - sin * beyond)
        weights *= (plane >= 0) & (plane < depths.size)
        near = samples.at[plane // depths.shape[1], ray].get(mode="clip")
        return total + jnp.sum(weights[..., None] * near, axis=(0, 1)), None

    cos, sin = (jnp.asarray(f(np.radians(cone.angles)), jnp.float32) for f in (np.cos, np.sin))
    blank = jnp.zeros((cone.size**2, cone.slices), jnp.float32)
    return jax.lax.scan(add, blank, (projections.T, cos, sin))[0]
