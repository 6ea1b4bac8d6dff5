"""Variations of the training images: moved and bent, with metal in them, or unlike them."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float
from PIL import Image

Picture = Float[np.ndarray, "side side"]
Slices = Float[np.ndarray, "*depth side side"]

_UNFAMILIAR, _WITH_INSERTS, _WITH_SHEETS, _UPRIGHT = 0.08, 0.15, 0.35, 0.75
_CUPPED, _FAINTEST = 0.15, 0.05


def resized(image: Picture, side: int) -> Picture:
    """Shrinking averages, as a coarser grid of pixels would."""
    if side == len(image):
        return image
    method = Image.Resampling.BOX if side < len(image) else Image.Resampling.BICUBIC
    picture = Image.fromarray(image.astype(np.float32))
    return np.maximum(np.asarray(picture.resize((side, side), method)), 0)


def varied(image: Picture, side: int, rng: np.random.Generator, *, detail: bool) -> Picture:
    """With ``detail``, the finest texture counts for more than the outline."""
    typical = float(np.sum(image**2) / image.sum())
    if rng.random() < _UNFAMILIAR:
        return _shapes(side, rng)
    image = image[:, :: rng.choice((1, -1))] / np.float32(typical)
    if detail and side < len(image) and rng.random() < 0.5:
        image = window(image, side, rng)
    elif detail and rng.random() < 0.5:
        image = resized(image, side)
    else:
        image = _warped(image, side, rng, order=3 if detail else 1)
    if image.max() < _FAINTEST:  # the piece that was cut out is empty
        return _shapes(side, rng)
    if rng.random() < _CUPPED:
        image = _cupped(image, rng)
    for _ in range(rng.integers(1, 4) if rng.random() < _WITH_SHEETS else 0):
        image = _with_sheet(image, rng)
    for _ in range(rng.integers(1, 5) if rng.random() < _WITH_INSERTS else 0):
        centre = np.unravel_index(
            rng.choice(np.argsort(image, None)[-side * side // 4 :]), image.shape
        )
        value = np.exp(rng.uniform(np.log(2), np.log(20)))
        image = _painted(image, centre, side * np.exp(rng.uniform(-5.3, -3)), value, rng)
    return image.astype(np.float32)


def window(image: Slices, side: int, rng: np.random.Generator) -> Slices:
    """A round piece from near the middle, at the image's own resolution."""
    spare = image.shape[-1] - side
    row, column = np.clip(rng.normal(spare / 2, spare / 4, 2), 0, spare).astype(int)
    axis = np.arange(side) - (side - 1) / 2
    inside = np.clip(rng.uniform(0.44, 0.52) * side - np.hypot(axis[:, None], axis), 0, 1)
    return image[..., row : row + side, column : column + side] * inside


def _warped(image: Picture, side: int, rng: np.random.Generator, order: int) -> Picture:
    zoom = rng.uniform(0.42, 0.85) if rng.random() < 0.24 else rng.uniform(0.85, 1.15)
    image = resized(image, max(round(side * min(zoom * 1.1, len(image) / side)), 2))
    angle = rng.normal(0, 0.1) if rng.random() < _UPRIGHT else rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = np.exp(rng.normal(0, 0.07, (2, 1))) * turn / zoom
    spline = scipy.ndimage.zoom(np.eye(5), (side / 5, 1), order=3)
    places = (np.indices((side, side)) + 0.5) / side - 0.5 + rng.normal(0, 0.03, (2, 1, 1))
    places += spline @ rng.normal(0, 0.015, (2, 5, 5)) @ spline.T
    places = (np.tensordot(matrix, places, 1) + 0.5) * len(image) - 0.5
    warped = scipy.ndimage.map_coordinates(image, places, order=order, mode="grid-constant")
    return np.maximum(warped, 0)


def _cupped(image: Picture, rng: np.random.Generator) -> Picture:
    """Darker within and bright at its rim, as a hardening beam shows it."""
    reach, strength = len(image) * rng.uniform(0.01, 0.08), rng.uniform(0.1, 0.7)
    around = scipy.ndimage.uniform_filter(np.minimum(image, 1.5), round(2 * reach) | 1)
    return image * np.exp(
        strength * (0.8 - scipy.ndimage.uniform_filter(around, round(2 * reach) | 1))
    )


def _with_sheet(image: Picture, rng: np.random.Generator) -> Picture:
    """A thin, bent wall in the air, as of a table or a holder. A few images show too few kinds."""
    side = len(image)
    axis = (np.arange(side, dtype=np.float32) + 0.5) / side - 0.5
    angle = rng.normal(0, 0.05) if rng.random() < _UPRIGHT else rng.uniform(0, 2 * np.pi)
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    down, across = cos * axis[:, None] + sin * axis, cos * axis - sin * axis[:, None]
    bend = float(rng.uniform(0, 1.1) * rng.integers(0, 4).clip(0, 1))
    distance = np.abs(down + bend * across**2 - rng.uniform(0.18, 0.47)) * side
    thickness = side * float(np.exp(rng.uniform(-6.2, -4.2)))
    cover = np.clip(thickness / 2 + 0.5 - distance, 0, min(thickness, 1))
    cover *= np.hypot(down, across) < rng.uniform(0.45, 0.7)
    return image + rng.uniform(0.4, 1.6) * cover * np.clip(1 - 3 * image, 0, 1)


def _shapes(side: int, rng: np.random.Generator) -> Picture:
    """A body with flat pieces and holes of all sizes."""
    image = _painted(np.zeros((side, side)), side * rng.normal(0.5, 0.02, 2), 0.36 * side, 1, rng)
    for _ in range(int(np.exp(rng.uniform(1.5, 4.5)))):
        value = rng.choice((0, rng.uniform(0.8, 1.2), rng.uniform(0.1, 3)))
        radius = side * np.exp(rng.uniform(-4.8, -1.9))
        image = _painted(image, side * rng.uniform(0.22, 0.78, 2), radius, value, rng)
    return image.astype(np.float32)


def _painted(
    image: Picture,
    centre: tuple[np.intp, ...] | np.ndarray,
    radius: float,
    value: float,
    rng: np.random.Generator,
) -> Picture:
    """With an ellipse or a rectangle, whose edge pixels get their share of it."""
    aspect = np.exp(rng.uniform(0, 0.2 if radius > len(image) / 5 else 0.9))
    rows, columns = (
        np.flatnonzero(np.abs(np.arange(len(image)) - middle) < 1.5 * aspect * radius + 2)
        for middle in centre
    )
    local = (rows[:, None] - centre[0] + 1j * (columns - centre[1])) * np.exp(7j * rng.random())
    along, across = np.abs(local.real), np.abs(local.imag)
    if rng.random() < 0.3:
        depth = np.minimum(0.85 * radius * aspect - along, 0.85 * radius / aspect - across)
    else:
        distance = np.hypot(along / aspect, across * aspect) + 1e-9
        slope = np.hypot(along / aspect**2, across * aspect**2) / distance
        depth = (radius - distance) / (slope + 1e-9)
    image, near = np.array(image), np.ix_(rows, columns)
    image[near] += np.clip(depth + 0.5, 0, 1) * (value - image[near])
    return image
