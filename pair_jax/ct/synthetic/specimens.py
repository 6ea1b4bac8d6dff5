"""Random specimens of no particular kind, from which the general model learns.

A specimen is bodies within bodies. Each has an outline, a material, and perhaps a rind.
"""

import numpy as np
import scipy.ndimage

from pair_jax.ct.synthetic import materials
from pair_jax.ct.synthetic.materials import (
    Material,
    Rng,
    Window,
    cover,
    depth_of,
    field,
    log_uniform,
)

_MATERIALS: dict[Material, float] = {
    materials.flat: 7,
    materials.smooth: 2,
    materials.texture: 2,
    materials.marble: 4,
    materials.layers: 0.5,
    materials.foam: 1,
    materials.grains: 1.2,
    materials.fibres: 1,
    materials.felt: 0.5,
}
_LAYOUTS = {"one": 0.72, "several": 0.1, "heap": 0.08, "slab": 0.1}
_PLAIN = 5  # the radius in pixels below which a body is of one density


def specimen(size: int, rng: Rng) -> Window:
    """A slice with air at 0 and most of the object near 1."""
    image = np.zeros((size, size), np.float32)
    middle, everywhere = size * complex(*rng.normal(0.5, 0.03, 2)), np.ones_like(image)
    layout = rng.choice(list(_LAYOUTS), p=list(_LAYOUTS.values()))
    if layout == "one":
        radius = size * (rng.uniform(0.3, 0.44) if rng.random() < 0.8 else rng.uniform(0.15, 0.6))
        _body(image, everywhere, middle, radius, 1, 0, rng)
    elif layout == "slab":
        _fill(image, everywhere, _slab(size, rng), size / 3, 1, 0, rng)
    else:
        count = rng.integers(2, 6) if layout == "several" else rng.integers(10, 120)
        for _ in range(count):
            place = middle + 0.33 * size * rng.random() ** 0.5 * _turn(rng)
            radius = size * rng.uniform(0.1, 0.35) / count**0.5
            _body(image, everywhere, place, radius, np.exp(rng.normal(0, 0.3)), 1, rng)
    return _imaged(image, rng)


def _turn(rng: Rng) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))


def _plane(rows: np.ndarray, columns: np.ndarray, centre: complex) -> np.ndarray:
    return (rows[:, None] + 1j * columns - centre).astype(np.complex64)


def _slab(size: int, rng: Rng) -> Window:
    """The depth within a sheet that leaves the image."""
    axis = np.arange(size)
    height = (_plane(axis, axis, size * (0.5 + 0.5j)) * _turn(rng)).real
    height += size * rng.uniform(0, 0.02) * field(height.shape, size / 12, rng)
    return size * rng.uniform(0.06, 0.3) - np.abs(height)


def _outline(plane: np.ndarray, radius: float, aspect: float, rng: Rng) -> Window:
    """The depth within a circle, a polygon or a blob of about this radius."""
    kind, local = rng.random(), plane * _turn(rng)
    if kind < 0.12:
        return radius - np.abs(local)
    along, across = local.real / (radius * aspect), local.imag * (aspect / radius)
    if kind < 0.26:
        sides = rng.choice((3, 4, 4, 4, 5, 6, 8))
        angles = (np.arange(sides) + rng.normal(0, rng.choice((0, 0.12)), sides)) / sides
        reach = [(float(np.cos(a)) * along + float(np.sin(a)) * across) for a in 2 * np.pi * angles]
        return depth_of(0.8 - np.max(reach, axis=0))
    corners = 2.0 if rng.random() < 0.4 else rng.uniform(1.8, 3.2)
    distance = (np.abs(along) ** corners + np.abs(across) ** corners) ** (1 / corners)
    orders, around = np.arange(2, 14), np.linspace(-np.pi, np.pi, 721)
    lobes = rng.normal(0, log_uniform(0.01, 0.16, rng), 12) * (2 / orders) ** rng.uniform(1, 2.5)
    wobble = np.exp(lobes @ np.cos(orders[:, None] * around + rng.uniform(0, 7, (12, 1))))
    reach = np.interp(np.arctan2(across, along), around, wobble).astype(np.float32)
    depth = depth_of(reach - distance)
    # Near the centre the outline's direction changes too fast for its slope to mean anything.
    return np.maximum(depth, (reach - distance).clip(0) * radius / aspect / 2 - 1e9 * (depth < 0))


def _body(
    image: Window, room: Window, centre: complex, radius: float, value: float, level: int, rng: Rng
) -> None:
    """Paints one, within the cover ``room``. ``level`` counts the bodies around it."""
    aspect = log_uniform(1, 1.35 if level == 0 or rng.random() < 0.5 else 2.4, rng)
    rows, columns = (
        np.flatnonzero(np.abs(np.arange(side) - middle) < 1.45 * aspect * radius + 3)
        for side, middle in zip(image.shape, (centre.real, centre.imag), strict=True)
    )
    if min(len(rows), len(columns)) > 1:
        window = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        depth = _outline(_plane(rows, columns, centre), radius, aspect, rng)
        _fill(image[window], room[window], depth, radius, float(value), level, rng)


def _fill(
    image: Window, room: Window, depth: Window, radius: float, value: float, level: int, rng: Rng
) -> None:
    inside, shape = room * cover(depth), image.shape
    density = np.full(shape, value, np.float32)
    if radius > _PLAIN and value > 0.4:
        chances = np.array(list(_MATERIALS.values()))
        material = list(_MATERIALS)[rng.choice(len(chances), p=chances / chances.sum())]
        density *= material(shape, rng)
    elif radius > 3 * _PLAIN and value > 0:
        density = materials.felt(shape, rng) if rng.random() < 0.7 else density
    rinds = rng.choice(4, p=(0.5, 0.3, 0.14, 0.06)) if radius > _PLAIN and value > 0.4 else 0
    for thickness in sorted(log_uniform(1, 1 + radius / 5, rng) for _ in range(rinds))[::-1]:
        uneven = np.exp(rng.uniform(0, 0.5) * field(shape, radius / 4, rng))
        contrast = log_uniform(0.04, 1 if level else 0.5, rng) * rng.choice((-0.6, 1, 1))
        rind = cover(thickness * uneven - depth)
        density += rind * (value * float(1 + contrast) - density)
    image += inside * (density - image)
    if radius > 3 * _PLAIN and value > 0.4 and level < 2 and rng.random() < (0.92, 0.4)[level]:
        margin = radius * rng.uniform(0.02, 0.25) if rng.random() < 0.85 else 0
        uneven = np.exp(rng.uniform(0, 0.3) * field(shape, radius / 4, rng))
        _contents(image, room * cover(depth - margin * uneven), radius, value, level + 1, rng)


def _contents(
    image: Window, room: Window, radius: float, host: float, level: int, rng: Rng
) -> None:
    """Bodies of all sizes, the smaller on top: holes, light and dense ones, and faint ones."""
    places = np.argwhere(room > 0.5)
    if not len(places):
        return
    count = int(log_uniform(*((4, 110) if level == 1 else (1, 12)), rng))
    largest = radius * (rng.uniform(0.35, 0.65) if rng.random() < 0.65 else rng.uniform(0.06, 0.35))
    radii = largest * (np.arange(count) / 1.5 + 1) ** -rng.uniform(0.35, 0.9)
    taste, dense = rng.dirichlet((0.5, 0.7, 1.5, 1)), log_uniform(1.15, 2.5, rng)
    for size in radii * rng.uniform(0.7, 1.15, count):
        # Large bodies are more often light, as cavities are.
        chances = taste + np.array([0.2, 1, 0, 0]) * (size > radius / 4)
        values = 0, 0.2, 1 + rng.normal(0, 0.08), dense * np.exp(rng.normal(0, 0.12))
        value = host * rng.choice(values, p=chances / chances.sum())
        centre = complex(*places[rng.integers(len(places))] + rng.random(2))
        _body(image, room, centre, max(size, 0.8), value, level, rng)


def _imaged(image: Window, rng: Rng) -> Window:
    """As a scanner could show it at best: within its view, a little blurred, with a fine grain."""
    size = len(image)
    if rng.random() < 0.12:  # what the specimen is embedded in
        image = np.maximum(image, log_uniform(0.01, 0.4, rng) * materials.smooth(image.shape, rng))
        view = rng.uniform(0.4, 0.5)
    else:
        view = rng.uniform(0.47, 0.52) if rng.random() < 0.6 else 1
    if rng.random() < 0.75:
        blur = rng.uniform(0.4, 1.2) if rng.random() < 0.85 else rng.uniform(1.2, 3)
        image = scipy.ndimage.gaussian_filter(image, blur)
    if rng.random() < 0.65:
        grain = field(image.shape, rng.uniform(0.5, 1.2), rng) * log_uniform(0.003, 0.05, rng)
        image = image + grain * np.clip(5 * image, rng.choice((0, 0.4)), 1)
    axis = np.arange(size)
    within = cover(view * size - np.abs(_plane(axis, axis, (size - 1) * (0.5 + 0.5j))))
    return (np.maximum(image, 0) * within).astype(np.float32)
