"""Random discs of one material with holes, in the manner of the Helsinki Tomography Challenge."""

import numpy as np
import scipy.ndimage


def disc(size: int, rng: np.random.Generator) -> np.ndarray:
    """Each hole lies within its own Voronoi cell. Lengths are in radii of the image."""
    axis = ((np.arange(size) + 0.5) / size * 2 - 1).astype(np.float32)
    plane = (
        axis[None, :] + 1j * axis[:, None] - complex(*np.clip(rng.normal(0, 0.025, 2), -0.06, 0.06))
    )
    depth = rng.uniform(0.905, 0.93) - np.abs(plane)
    warp = _field(size, rng) + 1j * _field(size, rng)
    warped = plane + float(rng.choice((0, 0.015, 0.04)) * rng.random() ** 0.5) * warp
    seeds = _seeds(rng)
    squares = np.abs(warped - seeds[:, None, None]) ** 2
    cell = squares.argmin(axis=0)
    apart = np.abs(seeds[:, None] - seeds) + np.float32(1e-9)
    walls = (squares - squares.min(axis=0)) / (2 * apart[:, cell])
    np.put_along_axis(walls, cell[None], (depth - rng.uniform(0.02, 0.13))[None], axis=0)
    # A soft minimum rounds the cell's corners.
    rounding = rng.uniform(0.006, 0.035)
    room = -rounding * np.log(np.exp(np.clip(-walls / rounding, -60, 60)).sum(axis=0))
    hole = room - rng.uniform(0.012, 0.045)
    if rng.random() > 0.25:
        hole = np.minimum(hole, _shapes(warped - seeds[cell], cell, len(seeds), rng))
    hole[(rng.random(len(seeds)) < rng.choice((0, 0.1, 0.25)))[cell]] = -1
    # Signed distances give each edge pixel its share of material.
    share = np.clip(0.5 + depth * size / 2, 0, 1) * np.clip(0.5 - hole * size / 2, 0, 1)
    return share * (rng.normal(1, 0.015) + rng.normal(0, 0.012) * (0.5 - np.abs(plane) ** 2))


def _field(size: int, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise with a deviation of about 1."""
    knots = int(rng.integers(5, 12))
    spline = scipy.ndimage.zoom(np.eye(knots, dtype=np.float32), (size / knots, 1), order=3)
    return spline @ rng.standard_normal((knots, knots), np.float32) @ spline.T


def _seeds(rng: np.random.Generator) -> np.ndarray:
    count = int(rng.integers(4, 22))
    least = rng.uniform(0.75, 1.2) / np.sqrt(count)
    darts = (
        rng.uniform(0.55, 0.75) * np.sqrt(rng.random(120)) * np.exp(2j * np.pi * rng.random(120))
    )
    seeds = [darts[0]]
    for dart in darts:
        if len(seeds) < count and np.abs(np.array(seeds) - dart).min() > least:
            seeds.append(dart)
    return np.array(seeds, np.complex64)


def _shapes(
    local: np.ndarray, cell: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """How deep each pixel lies within its cell's shape. The shapes of one disc are related."""

    def each(low: float, high: float) -> np.ndarray:
        related = rng.uniform(low, high) + rng.choice((0.1, 0.4)) * (high - low) * rng.normal(
            size=count
        )
        return np.clip(related, low, high).astype(np.float32)[cell]

    turns = 2 * np.pi * (rng.random() + rng.choice((0.02, 1, 1)) * rng.random(count))
    local = local * np.exp(1j * turns).astype(np.complex64)[cell]
    radius, aspect = each(0.3, 0.65) / max(count, 7) ** 0.5, each(1, 1.6)
    u, v = local.real / aspect, local.imag * aspect
    kind = rng.choice(("ellipse", "polygon", "blob", "cross"), p=(0.15, 0.3, 0.35, 0.2))
    if kind == "polygon":
        sides = int(rng.integers(3, 7))
        normals = (
            2 * np.pi * (np.arange(sides)[:, None] + rng.normal(0, 0.13, (sides, count))) / sides
        )
        cos, sin = (part(normals).astype(np.float32)[:, cell] for part in (np.cos, np.sin))
        return (0.8 * radius - (u * cos + v * sin).max(axis=0)) / aspect**0.5
    if kind == "cross":
        across, along = np.sort(np.abs([local.real, local.imag]), axis=0)
        return np.minimum(1.2 * radius - along, each(0.25, 0.55) * radius - across)
    outline, direction = 1.0, np.arctan2(v, u)
    for lobes in range(2, 7) if kind == "blob" else ():
        outline += each(0, 0.22) * np.cos(lobes * direction + each(0, 2 * np.pi))
    return (radius * outline - np.hypot(u, v)) / aspect**0.5
