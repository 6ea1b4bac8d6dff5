"""A way in from tomosipo, which is never imported here: its objects are only asked questions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.numerics.arrays import Array


def from_tomosipo(volume: Any, projection: Any) -> Geometry:
    """The geometry of one centred, square slice under a circular scan with one detector row.

    tomosipo's rows run upwards and ours downwards, so its volume ``v`` is our image ``v[0, ::-1]``.
    Its projections ``p`` are our sinogram ``p[0].T``.
    """
    (slices, height, width), (rows, rays) = volume.shape, projection.det_shape
    pixel = volume.voxel_size[1:]
    if slices != 1 or rows != 1:
        raise ValueError(f"Expected one slice and one detector row, got {slices} and {rows}.")
    if height != width or not np.isclose(*pixel):
        raise ValueError("The slice and its pixels must be square.")
    scan, centre = projection.to_vec(), np.ravel(volume.pos)
    spacing = float(np.linalg.norm(scan.det_u[0]))
    across = scan.det_u / spacing  # all in the order (z, y, x)
    along = np.stack([np.zeros(len(across)), across[:, 2], -across[:, 1]], axis=1)

    def constant(points: np.ndarray, direction: np.ndarray, unit: float) -> float:
        values = np.sum(points * direction, axis=1)
        if np.ptp(values) > 1e-3 * unit:
            raise ValueError("The detector and the source must turn about the slice's centre.")
        return float(values.mean())

    detector, fan = scan.det_pos - centre, {}
    if scan.is_cone:
        source = scan.src_pos - centre
        tilt = constant(source, across, spacing) / spacing
        fan["source_distance"] = -constant(source, along, spacing)
        fan["detector_distance"] = constant(detector, along, spacing)
    else:
        tilt = constant(scan.ray_dir, across, 1)
    if abs(tilt) > 1e-3 or np.abs(across[:, 0]).max() > 1e-6:
        raise ValueError("The central ray must meet the axis and the detector at right angles.")
    angles = np.degrees(np.unwrap(np.arctan2(across[:, 1], across[:, 2])) - _turn_of(volume))
    return Geometry(
        size=int(height),
        rays=int(rays),
        angles=tuple(np.round(angles, 9)),
        pixel_size=float(pixel[0]),
        ray_spacing=spacing,
        offset=constant(detector, across, spacing),
        **fan,
    )


def _turn_of(volume: Any) -> float:
    """The radians by which the volume's own axes are turned about the scan's."""
    axes = volume.to_vec()
    u, v = (np.ravel(axis) / np.linalg.norm(axis) for axis in (axes.u, axes.v))
    if u.shape != (3,) or not np.allclose([*v, u[0]], [0, u[2], -u[1], 0], atol=1e-6):
        raise ValueError("The volume moves, is mirrored, or is rotated out of the slice's plane.")
    return float(np.arctan2(u[1], u[2]))


def tomosipo_forward(operator: Any) -> Callable[[Array], Array]:
    """A tomosipo operator as a JAX function from our image to our sinogram. It needs CUDA.

    The gradient is ASTRA's backprojection, which is close to the transpose but not equal to it.
    """
    geometry = from_tomosipo(operator.domain, operator.range)

    def call(function: Callable[[np.ndarray], np.ndarray], values: Array, shape: Any) -> Array:
        def on_host(array: Any) -> np.ndarray:
            return function(np.ascontiguousarray(array, np.float32)[None])[0].astype(values.dtype)

        result = jax.ShapeDtypeStruct(shape, values.dtype)
        return jax.pure_callback(on_host, result, values, vmap_method="sequential")

    @jax.custom_vjp
    def project(image: Array) -> Array:
        return call(operator, jnp.asarray(image)[::-1], geometry.sinogram_shape[::-1]).T

    project.defvjp(
        lambda image: (project(image), None),
        lambda _, sinogram: (call(operator.T, sinogram.T, geometry.image_shape)[::-1],),
    )
    return project
