"""Geometry from the data: on exact cone-beam scans of balls, and on a measured molar."""

import logging
import re
import time
from pathlib import Path

import numpy as np

import pair_jax as pj
from benchmarks.common import Table
from pair_jax.ct.scans.axis import centre_of

RAYS, PHOTONS = 128, 5_000


def balls_in_a_cone(
    angles: np.ndarray, distance: float, centre: float, lean: float, seed: int
) -> np.ndarray:
    """Counts ``(views, rows, rays)`` of balls in a long rod. The detector lies on the axis."""
    rng, (cos, sin) = np.random.default_rng(seed), (f(np.radians(lean)) for f in (np.cos, np.sin))
    down, right = np.mgrid[:RAYS, :RAYS] - np.array([(RAYS - 1) / 2, centre])[:, None, None]
    rays = np.stack([cos * right - sin * down, 0 * down + distance, cos * down + sin * right], -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    flat = np.linalg.norm(rays[..., :2], axis=-1)
    balls = rng.uniform([-22, -22, -60, 3], [22, 22, 60, 10], (40, 4))
    views = []
    for turn in np.exp(-1j * np.radians(angles)):
        axis = (2 + 3j) * turn + 1j * distance
        miss = (axis.real * rays[..., 1] - axis.imag * rays[..., 0]) / flat
        y = 0.016 * np.sqrt(np.maximum(44**2 - miss**2, 0)) / flat
        for x, depth, z, radius in balls:
            place = (x + 1j * depth) * turn + 1j * distance
            middle = np.array([place.real, place.imag, z])
            y += 0.04 * np.sqrt(np.maximum(radius**2 - middle @ middle + (rays @ middle) ** 2, 0))
        views.append(y)
    return rng.poisson(PHOTONS * np.exp(-np.array(views)))


def cones(*, count: int = 6) -> Table:
    """Told only that the beam is a cone. Every other scan has its angles' sign reversed."""
    yield ["Arc", "Distance", "Found", "Lean", "Found", "Axis off by", "Seconds"]
    for seed in range(count):
        rng = np.random.default_rng(seed)
        angles = np.arange(0, (360, 360, 220)[seed % 3], 2.0)
        distance, lean = round(2 ** rng.uniform(7.5, 9.5)), round(rng.uniform(-1.5, 1.5), 2)
        centre = (RAYS - 1) / 2 + rng.uniform(-5, 5)
        counts = balls_in_a_cone(angles, distance, centre, lean, seed)
        start, told = (
            time.perf_counter(),
            {"axes": "angles,rows,rays", "geometry": {"beam": "cone"}},
        )
        scan = pj.ct.open_scan(counts, angles=(-1) ** seed * angles, **told)
        seconds, said = time.perf_counter() - start, " ".join(scan.decisions.lines)
        (found,) = re.findall(r"leans by (\S+)°", said)
        assert np.allclose(scan.geometry.angles, angles)
        off = centre_of(scan.geometry) - centre
        fitted = scan.geometry.source_distance
        yield [f"{angles[-1] + 2:g}°", distance, fitted, lean, float(found), off, seconds]


def molar(data: str) -> Table:
    """A measured cone beam, against its published geometry. DATA is the cone folder."""
    logging.getLogger("pair_jax").setLevel(logging.ERROR)
    with np.load(Path(data, "molar.npz")) as stored:
        counts, angles = stored["data"], stored["angles"]
    published = Path(data, "geometry.toml")

    def fdk(**options: object) -> np.ndarray:
        scan = pj.ct.read_scan(counts, **options)
        return scan.cropped(pj.ct.fdk(pj.ct.projector(scan.geometry), scan.sinograms)).ravel()

    yield ["Told", "Figure", "Value"]
    found = fdk(angles=-angles, geometry={"beam": "cone"})
    for fit, name in (True, "with"), (False, "without"):
        known = fdk(angles=angles, geometry=published, fit=fit)
        figure = f"FDK's correlation with the published geometry's, {name} hardening undone"
        yield ["a cone, and reversed angles", figure, f"{np.corrcoef(found, known)[0, 1]:.4f}"]
    whole = centre_of(pj.ct.open_scan(counts, angles=angles, geometry=published).geometry)
    for first in 0, 66, 132:
        part = slice(first, first + 168)
        scan = pj.ct.open_scan(counts[part], angles=angles[part], geometry=published)
        told = f"the geometry, and 134° from {angles[first]:.0f}°"
        yield [told, "rays that the axis is off", centre_of(scan.geometry) - whole]
