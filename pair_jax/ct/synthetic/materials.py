"""What generated specimens are made of. Each material fills a window with densities near 1."""

from collections.abc import Callable

import numpy as np
import scipy.fft
from jaxtyping import Float
from PIL import Image, ImageDraw

Window = Float[np.ndarray, "rows columns"]
Shape = tuple[int, ...]
Rng = np.random.Generator
Material = Callable[[Shape, Rng], Window]

_OVERSAMPLING = 3  # of drawn lines


def log_uniform(low: float, high: float, rng: Rng) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def field(shape: Shape, scale: float, rng: Rng, *, stretch: float = 1, slope: float = 0) -> Window:
    """Gaussian noise of variance 1, smooth within ``scale`` pixels.

    Args:
        stretch: How much smoother it is along one random direction.
        slope: Its amplitude falls as this power of the frequency.
    """
    padded = [scipy.fft.next_fast_len(side + 2) for side in shape]
    waves = np.fft.fftfreq(padded[0])[:, None] + 1j * np.fft.rfftfreq(padded[1])
    waves = waves.astype(np.complex64) * complex(np.exp(7j * rng.random()))
    squares = (stretch * waves.real) ** 2 + waves.imag**2
    amplitude = np.exp(-np.minimum(20 * scale**2 * squares, 30))
    amplitude *= (squares + max(shape) ** -2.0) ** (-slope / 2)
    amplitude[0, 0] = 0
    noise = scipy.fft.rfft2(rng.standard_normal(padded, np.float32))
    values = scipy.fft.irfft2(noise * amplitude, padded)[: shape[0], : shape[1]]
    return values / (values.std() + np.float32(1e-30))


def depth_of(level: Window) -> Window:
    """About how many pixels each lies inside the region where ``level`` is positive."""
    return level / (np.hypot(*np.gradient(level)) + np.float32(1e-9))


def cover(depth: Window) -> Window:
    """Each pixel's share of a region."""
    return np.clip(depth + 0.5, 0, 1)


def _stretch(rng: Rng) -> float:
    return 1.0 if rng.random() < 0.6 else log_uniform(1.2, 6, rng)


def _feature(shape: Shape, least: float, rng: Rng) -> float:
    """A size in pixels, of which several fit into the window."""
    return log_uniform(least, max(max(shape) / 9, 1.5 * least), rng)


def flat(shape: Shape, rng: Rng) -> Window:
    return np.ones(shape, np.float32)


def smooth(shape: Shape, rng: Rng) -> Window:
    scale = max(shape) * log_uniform(0.03, 0.25, rng)
    return np.exp(log_uniform(0.01, 0.3, rng) * field(shape, scale, rng))


def texture(shape: Shape, rng: Rng) -> Window:
    """Clouds with detail at every scale."""
    options = {"stretch": _stretch(rng), "slope": rng.uniform(0.3, 1.6)}
    return np.exp(
        log_uniform(0.02, 0.4, rng) * field(shape, log_uniform(0.5, 3, rng), rng, **options)
    )


def marble(shape: Shape, rng: Rng) -> Window:
    """Two phases, as patches or as veins."""
    options = {"stretch": _stretch(rng), "slope": rng.uniform(0, 1.5)}
    level = field(shape, _feature(shape, 1.5, rng) / 2, rng, **options)
    if rng.random() < 0.35:
        second = cover(depth_of(level + 0.3)) - cover(depth_of(level - rng.uniform(-0.2, 0.2)))
    else:
        second = cover(depth_of(level - rng.uniform(0, 1.4)))
    contrast = -1 if rng.random() < 0.2 else log_uniform(0.04, 0.9, rng) * rng.choice((-1, 1))
    return 1 + float(contrast) * second


def layers(shape: Shape, rng: Rng) -> Window:
    """Folded strata."""
    rows, columns = np.indices(shape, np.float32)
    angle, thickness = 7 * rng.random(), _feature(shape, 2.5, rng)
    height = float(np.cos(angle)) * rows + float(np.sin(angle)) * columns
    height += rng.uniform(0, 0.06) * max(shape) * field(shape, max(shape) / 7, rng)
    tops = np.cumsum(thickness * (0.4 + rng.exponential(0.6, int(8 * max(shape) / thickness) + 2)))
    values = np.exp(rng.normal(0, log_uniform(0.05, 0.6, rng), len(tops)))
    edges = np.stack([tops - 0.5, tops + 0.5], axis=1).ravel()
    return np.interp(height - height.min(), edges, np.roll(values.repeat(2), -1)).astype(np.float32)


def _cells(shape: Shape, rng: Rng) -> tuple[Window, Window, Window, float]:
    """Voronoi cells: each pixel's distance to a wall and to a seed, a number in 0..1 for each."""
    pitch = _feature(shape, 7, rng)
    rows, columns = (np.arange(side, dtype=np.float32) / pitch + 1 for side in shape)
    counts = int(rows[-1]) + 2, int(columns[-1]) + 2
    seeds, draws = rng.random((2, *counts), np.float32), rng.random(counts, np.float32)
    first, second, label = np.full((3, *shape), 9, np.float32)
    for i, j in np.ndindex(3, 3):
        down, across = rows.astype(int) + i - 1, columns.astype(int) + j - 1
        at = [plane[down][:, across] for plane in (*seeds, draws)]
        squares = (at[0] + (down - rows).astype(np.float32)[:, None]) ** 2
        squares += (at[1] + (across - columns).astype(np.float32)) ** 2
        label = np.where(squares < first, at[2], label)
        first, second = np.minimum(first, squares), np.minimum(second, np.maximum(first, squares))
    return pitch * (np.sqrt(second) - np.sqrt(first)) / 2, pitch * np.sqrt(first), label, pitch


def foam(shape: Shape, rng: Rng) -> Window:
    """Bubbles, from a few round ones to cells with thin walls."""
    wall, distance, label, pitch = _cells(shape, rng)
    radius = pitch * rng.uniform(0.25, 1.1) * (1 - rng.uniform(0, 0.9) * label)
    return 1 - cover(np.minimum(wall - log_uniform(0.4, 0.4 + pitch / 8, rng), radius - distance))


def grains(shape: Shape, rng: Rng) -> Window:
    """Crystals or packed beads of a few kinds, in a binder or in air."""
    wall, distance, label, pitch = _cells(shape, rng)
    kinds = np.exp(rng.normal(0, log_uniform(0.05, 0.6, rng), rng.integers(1, 7)))
    values = kinds.astype(np.float32)[(label * 997).astype(int) % len(kinds)]
    depth = np.minimum(wall - rng.uniform(0, 1.5), pitch * rng.uniform(0.35, 1) - distance)
    binder = 0.0 if rng.random() < 0.3 else rng.uniform(0.3, 1.2)
    return binder + cover(depth) * (values - binder)


def strands(shape: Shape, rng: Rng) -> Window:
    """The cover of fibres that bend, fork and leave the slice, or cross it as dots."""
    canvas = Image.new("L", (_OVERSAMPLING * shape[1], _OVERSAMPLING * shape[0]))
    pen, thickest = ImageDraw.Draw(canvas), log_uniform(1.5, 2 + max(shape) / 25, rng)
    direction, scatter = 7 * rng.random(), rng.choice((0.15, 3, 3))
    length, forks = log_uniform(1.5, 25, rng), rng.uniform(0, 0.3)
    area = shape[0] * shape[1] * log_uniform(0.02, 0.3, rng)
    pending: list[tuple[complex, float, float, int]] = []
    for _ in range(1500):
        if not pending:
            width = 1 / rng.uniform(1 / thickest, 1 / max(thickest / 7, 0.8))
            start = complex(rng.uniform(0, shape[1]), rng.uniform(0, shape[0]))
            shade = min(int(rng.uniform(90, 350) + 25 * width), 255)
            pending.append((start, rng.normal(direction, scatter), width, shade))
        place, angle, width, shade = pending.pop()
        steps = min(int(rng.exponential(length / 2)), 40)
        angles = angle + np.cumsum(rng.normal(0, 0.12, steps + 1))
        path = place + 2 * width * np.cumsum(np.r_[0, np.exp(1j * angles[:steps])])
        points = [(_OVERSAMPLING * p.real, _OVERSAMPLING * p.imag) for p in path]
        pen.line(points, shade, round(_OVERSAMPLING * width))
        for end in (points[0], points[-1]):
            pen.circle(end, _OVERSAMPLING * width / 2, shade)
        if steps and width > 1 and rng.random() < 2 * forks:
            pending += [(path[-1], angles[-1] + turn, 0.7 * width, shade) for turn in (-0.5, 0.5)]
        if (area := area - width**2 * (2 * steps + 1)) < 0:
            break
    return np.asarray(canvas.reduce(_OVERSAMPLING), np.float32) / 255


def fibres(shape: Shape, rng: Rng) -> Window:
    """In a matrix of about their own density."""
    return 1 + float(log_uniform(0.08, 1, rng) * rng.choice((-1, 1, 1))) * strands(shape, rng)


def felt(shape: Shape, rng: Rng) -> Window:
    """Fibres in something light, or in nothing."""
    light = 0.0 if rng.random() < 0.25 else log_uniform(0.04, 0.35, rng)
    between = light * texture(shape, rng) ** 1.5
    return between + (1 - between) * strands(shape, rng)
