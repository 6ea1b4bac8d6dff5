"""Scans made from the exact line integrals of ellipses and balls, with no projector of ours."""

from types import SimpleNamespace

import numpy as np
import pytest


def ellipses(seed=0, radius=0.8, count=12):
    """A body with parts in it, as (value, x, y, a, b, tilt), in units of half the detector."""
    rng = np.random.default_rng(seed)
    body = [0.6, *rng.uniform(-0.08, 0.08, 2), 0.9, 0.72, rng.uniform(0, 3)]
    low, high = [-0.4, -0.45, -0.45, 0.03, 0.03, 0], [0.9, 0.45, 0.45, 0.16, 0.16, 3]
    parts = rng.uniform(low, high, (count, 6))
    return np.vstack([body, parts]) * [1 / radius, radius, radius, radius, radius, 1]


def sinogram(shapes, angles, rays=96, axis=None, source=np.inf):
    """``(angles, rays)``, averaged over each ray's width. ``source`` is in rays from the axis."""
    axis = (rays - 1) / 2 if axis is None else axis
    along = (np.arange(4 * rays) + 0.5) / 4 - 0.5 - axis
    fan = np.arctan(along / source)
    s, t, total = along * np.cos(fan) / (rays / 2), np.radians(angles)[:, None] - fan, 0
    for value, x, y, a, b, tilt in shapes:
        reach = (a * np.cos(t - tilt)) ** 2 + (b * np.sin(t - tilt)) ** 2
        lag = s - x * np.cos(t) - y * np.sin(t)
        total = total + 2 * value * a * b / reach * np.sqrt(np.maximum(reach - lag**2, 0))
    return total.reshape(len(angles), rays, 4).mean(axis=2)


def image(shapes, size, rays=96):
    """The attenuation over one pixel, of which there is one for each ray."""
    grid, total = ((np.arange(4 * size) + 0.5) / 4 - size / 2) / (rays / 2), 0
    for value, x, y, a, b, tilt in shapes:
        turned = (grid - x - 1j * (grid[:, None] + y)) * np.exp(-1j * tilt)
        total = total + value * (np.hypot(turned.real / a, turned.imag / b) <= 1)
    return total.reshape(size, 4, size, 4).mean(axis=(1, 3)) / (rays / 2)


def counts(y, photons=20_000, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-y)).astype(np.uint16)


def tilt_series(angles, shifts, direction, side=48, slab=False, seed=0):
    """Images of Gaussian balls, about an axis ``direction`` degrees anticlockwise from upright."""
    rng = np.random.default_rng(seed)
    extent = [0.7, 0.9, 0.08] if slab else [0.26, 0.16, 0.16]
    places = rng.uniform(-1, 1, (250 if slab else 25, 3)) * extent * side
    widths = rng.uniform(0.025, 0.05, len(places)) * side
    down, right = np.mgrid[:side, :side] - (side - 1) / 2
    cos, sin = np.cos(np.radians(direction)), np.sin(np.radians(direction))
    along, across = cos * down + sin * right, cos * right - sin * down
    images = np.zeros((len(angles), side, side))
    for view, t, (up, aside) in zip(images, np.radians(angles), shifts, strict=True):
        for (z, x, y), width in zip(places, widths, strict=True):
            lags = along - up - z, across - aside - x * np.cos(t) - y * np.sin(t)
            view += np.exp(-(lags[0] ** 2 + lags[1] ** 2) / (2 * width**2))
    return images


@pytest.fixture(scope="session")
def make():
    return SimpleNamespace(
        ellipses=ellipses, sinogram=sinogram, image=image, counts=counts, tilt_series=tilt_series
    )


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
