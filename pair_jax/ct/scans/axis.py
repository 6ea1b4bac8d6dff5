"""Where the rotation axis meets the detector."""

import dataclasses

import numpy as np
from jaxtyping import Float

from pair_jax.ct.geometry import Geometry

LEAST_ARC = 170.0
"""In degrees: a shorter scan can neither locate the axis nor calibrate."""


def axis_offset(sinograms: Float[np.ndarray, "rows rays angles"], geometry: Geometry) -> float:
    """`Geometry.offset`, from the sinusoid that the object's centre of mass follows.

    The object must stay within the detector.
    """
    sinogram = np.nan_to_num(sinograms).mean(axis=0)
    mass = np.maximum(sinogram - 0.05 * np.quantile(sinogram, 0.99), 0)
    seen = mass.sum(axis=0) > 0
    positions = (np.arange(geometry.rays) - (geometry.rays - 1) / 2) * geometry.ray_spacing
    centres = positions @ mass[:, seen] / mass[:, seen].sum(axis=0)
    angles = np.radians(geometry.angles)[seen]
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return -float(np.linalg.lstsq(terms, centres)[0][0])


def centre_of(geometry: Geometry) -> float:
    """The ray on which the axis lies, counted from 0."""
    return (geometry.rays - 1) / 2 - geometry.offset / geometry.ray_spacing


def with_centre(geometry: Geometry, centre: float) -> Geometry:
    if not 0 <= centre < geometry.rays:
        raise ValueError(f"--centre counts rays from 0, and the scan has {geometry.rays}.")
    offset = ((geometry.rays - 1) / 2 - centre) * geometry.ray_spacing
    return dataclasses.replace(geometry, offset=offset)
