"""What a real scanner does that the projector does not, estimated from one complete scan."""

import dataclasses

import numpy as np
import scipy.ndimage
from skimage.filters import threshold_otsu

from pair_jax.ct.fbp import fbp
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.projector import projector
from pair_jax.ct.resampling import resample
from pair_jax.numerics.noise import mad

_LEAST_NOISE = 0.01
_CALIBRATION_SIZE = 256
_CALIBRATION_ANGLES = 24


@dataclasses.dataclass(frozen=True)
class Response:
    """How a scanner's values relate to those of the training images.

    Attributes:
        density: The attenuation of the scanned object's main material.
        noise: Relative to the data's norm, with what the calibration leaves unexplained.
        polynomial: From a measured value to a line integral, highest power first.
        rays: Of the detector.
        offset: Of the axis, for later scans that are too short to show it.
    """

    density: float
    noise: float
    polynomial: tuple[float, ...] = (1.0, 0.0)
    rays: int = 0
    offset: float = 0.0

    def __post_init__(self) -> None:
        for name in ("density", "noise", "offset"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "polynomial", tuple(map(float, self.polynomial)))


def matched_geometry(scan: Geometry, field: float, size: int) -> Geometry:
    """A centred geometry that has about one ray to a pixel, and no more angles than that needs."""
    pixel = field / size
    spacing = max(pixel * scan.magnification, scan.ray_spacing)
    angles = np.unique(scan.angles)
    angles = angles[angles < angles[0] + 360 - 1e-6]
    gap = np.median(np.diff(angles)) if len(angles) > 1 else 360
    return dataclasses.replace(
        scan,
        size=size,
        pixel_size=pixel,
        rays=round(scan.rays * scan.ray_spacing / spacing),
        ray_spacing=spacing,
        angles=tuple(angles[:: max(round(np.degrees(2 / size) / gap), 1)]),
        offset=0.0,
    )


def measure_response(
    sinogram: np.ndarray, scan: Geometry, target: Geometry, *, one_material: bool
) -> Response:
    """With ``one_material``, beam hardening too: the values against the path lengths they cross."""
    field = target.size * target.pixel_size
    fine = matched_geometry(scan, field, _CALIBRATION_SIZE)
    fine = dataclasses.replace(fine, angles=fine.angles[:: -(-len(fine.angles) // 360)])
    image = np.asarray(fbp(projector(fine), resample(sinogram, scan, fine)))
    inside = image > threshold_otsu(image)
    density = float(np.median(image[inside]))
    measured = resample(sinogram, scan, target)
    if not one_material:
        noise = mad(measured, 2) / np.sqrt(np.nanmean(measured**2))
        return Response(density, max(2 * noise, _LEAST_NOISE), rays=scan.rays, offset=scan.offset)

    # Hardening brightens the rim, so an edge lies halfway up to the material beside it.
    core = scipy.ndimage.binary_erosion(inside, iterations=2)
    nearest = scipy.ndimage.distance_transform_edt(~core, return_indices=True)[1]
    material = (
        scipy.ndimage.zoom(
            image / image[tuple(nearest)], 2, order=1, grid_mode=True, mode="nearest"
        )
        > 0.5
    )
    step = -(-len(target.angles) // _CALIBRATION_ANGLES)
    size = 2 * _CALIBRATION_SIZE
    views = dataclasses.replace(
        scan, size=size, pixel_size=field / size, angles=target.angles[::step]
    )
    binned = dataclasses.replace(target, angles=views.angles)
    lengths = resample(projector(views)(material), views, binned)
    known = ~np.isnan(lengths + measured[:, ::step])
    values, integrals = measured[:, ::step][known], density * lengths[known]
    polynomial = np.polyfit(values, integrals, 3)
    noise = np.linalg.norm(np.polyval(polynomial, values) - integrals) / np.linalg.norm(integrals)
    return Response(
        density, max(float(noise), _LEAST_NOISE), tuple(polynomial), scan.rays, scan.offset
    )
