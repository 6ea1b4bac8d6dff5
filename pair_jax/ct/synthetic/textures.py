"""What real samples are made of, in three dimensions: pores, grains, fibres and walls.

Each texture fills a box with densities near 1. A box may be a thin slab of a larger sample.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from pair_jax.ct.synthetic.materials import Rng, Shape, cover, log_uniform

Volume = Float[np.ndarray, "depth height width"]
Texture = Callable[[Shape, Rng], Volume]

_MOST_PARTICLES = 4000


def field(shape: Shape, scale: float, rng: Rng, metric: np.ndarray | None = None) -> Volume:
    """Gaussian noise of variance 1, smooth within ``scale`` voxels times the matrix ``metric``.

    It is drawn on a grid as coarse as that allows, which reaches past a thin box.
    """
    metric = np.eye(3) if metric is None else metric
    step = max(scale / 1.3, 1)
    more = min(4 * scale * np.linalg.norm(metric, 2) / step, 12) + 4
    grid = [scipy.fft.next_fast_len(int(side / step + more), real=True) for side in shape]
    waves = np.ix_(*map(np.fft.fftfreq, grid[:2]), np.fft.rfftfreq(grid[2]))
    squares = sum(_along(row, waves) ** 2 for row in 2 * np.pi * scale / step * metric)
    noise = scipy.fft.rfftn(rng.standard_normal(grid, np.float32))
    values = scipy.fft.irfftn(noise * np.exp(-np.minimum(squares, 60) / 2), grid)
    values /= np.sqrt(np.mean(values**2))
    if step == 1:
        return np.asarray(values[tuple(map(slice, shape))])
    for side in shape:
        lags = np.abs(np.arange(side) / step + 1 - np.arange(len(values))[:, None])
        spline = (np.maximum(2 - lags, 0) ** 3 - 4 * np.maximum(1 - lags, 0) ** 3) / 6
        values = np.tensordot(values, spline.astype(np.float32), (0, 0))
    return np.asarray(values)


def _along(direction: np.ndarray, axes: tuple[np.ndarray, ...]) -> Volume:
    terms = (float(d) * axis.astype(np.float32) for d, axis in zip(direction, axes, strict=True))
    return np.asarray(sum(terms))


def depth_of(level: Volume) -> Volume:
    """About how many voxels each lies inside the region where ``level`` is positive."""
    return np.asarray(level / np.sqrt(sum(step**2 for step in np.gradient(level)) + 1e-18))


def _turn(rng: Rng) -> np.ndarray:
    """Samples are often mounted along their grain."""
    is_upright = rng.random() < 0.3
    return np.eye(3)[rng.permutation(3)] if is_upright else Rotation.random(1, rng).as_matrix()[0]


def _metric(rng: Rng, most: float = 4) -> np.ndarray:
    stretch = log_uniform(1, most, rng) if rng.random() < 0.45 else 1
    return np.asarray(np.diag([stretch, stretch ** rng.choice((0, 0, 1)), 1]) @ _turn(rng))


def _rough(shape: Shape, scale: float, rng: Rng, metric: np.ndarray) -> Volume:
    """A `field` with finer ones on top."""
    level, share = field(shape, scale, rng, metric), rng.uniform(0, 0.55)
    for octave in range(1, 4 if rng.random() < 0.7 else 1):
        if scale / 2**octave > 0.7:
            level += share**octave * field(shape, scale / 2**octave, rng, metric)
    return level


def _phase(rng: Rng) -> float:
    """The density of a second phase: a pore, or a material more or less like its host."""
    kind = rng.random()
    if kind < 0.3:
        return 0.0 if kind < 0.2 else rng.uniform(0, 0.4)
    return float(np.exp(rng.choice((-1, 1)) * log_uniform(0.06, 1, rng)))


def _mixed(host: Volume | float, share: Volume | float, value: Volume | float) -> Volume:
    return np.asarray(host + share * (value - host), np.float32)


def clouds(shape: Shape, rng: Rng) -> Volume:
    """Detail at every scale, with no edges."""
    level = _rough(shape, log_uniform(1, 14, rng), rng, _metric(rng))
    return np.exp(log_uniform(0.03, 0.45, rng) * level)


def phases(shape: Shape, rng: Rng) -> Volume:
    """Patches of up to three further materials, each at a scale of its own."""
    density, metric = np.ones(shape, np.float32), _metric(rng)
    for _ in range(rng.integers(1, 4)):
        level = _rough(shape, log_uniform(1, 14, rng), rng, metric) - rng.uniform(-0.2, 1.7)
        density = _mixed(density, cover(depth_of(level)), _phase(rng))
    return density


def sponge(shape: Shape, rng: Rng) -> Volume:
    """Plates and struts around open pores, as in bone or a sinter."""
    scale, metric = log_uniform(1.5, 14, rng), _metric(rng, 3)
    level, other = _rough(shape, scale, rng, metric), field(shape, scale, rng, metric)
    if rng.random() < 0.5:
        solid = depth_of(level - rng.uniform(-0.6, 1))
    else:
        half = log_uniform(0.4, 0.5 + scale / 2, rng) * (1 + rng.uniform(0, 0.7) * other)
        solid = half - np.abs(depth_of(level - rng.uniform(0, 0.7)))
    return _mixed(0.0 if rng.random() < 0.55 else rng.uniform(0, 0.6), cover(solid), 1)


def fibres(shape: Shape, rng: Rng) -> Volume:
    """Tubes along the lines where two fields vanish: tangled, or stretched into a bundle."""
    scale = log_uniform(1.8, 10, rng)
    metric = np.diag([log_uniform(1, 12, rng), 1, 1]) @ _turn(rng)
    distance = np.hypot(*(field(shape, scale, rng, metric) for _ in range(2))) * scale * 1.4
    share, value = cover(log_uniform(0.6, 0.9 * scale, rng) - distance), _phase(rng)
    return _mixed(1, share, value) if rng.random() < 0.5 else _mixed(min(value, 0.8), share, 1)


def cells(shape: Shape, rng: Rng) -> Volume:
    """Voronoi cells: the walls of a foam, or crystals of a few kinds."""
    pitch, squeeze = log_uniform(5, 45, rng), np.linalg.inv(_metric(rng, 3)).T
    box = np.array(shape) + 3 * pitch
    seeds = rng.random((int(box.prod() / pitch**3) + 2, 3)) * box - 1.5 * pitch
    places = np.indices(shape, np.float32).reshape(3, -1).T
    places[:, 1:] += rng.uniform(0, 0.15) * pitch * field(shape, pitch / 3, rng).reshape(-1, 1)
    distances, nearest = KDTree(seeds @ squeeze).query(places @ squeeze, 2)
    first, second = distances.T.reshape(2, *shape).astype(np.float32)
    draws = rng.random(len(seeds), np.float32)[nearest[:, 0]].reshape(shape)
    radius = pitch * rng.uniform(0.4, 1.3) * (1 - rng.uniform(0, 0.7) * draws)
    wall = log_uniform(0.3, 0.4 + pitch / 10, rng)
    inside = cover(np.minimum((second - first) / 2 - wall, radius - first))
    if rng.random() < 0.5:
        return 1 - inside
    kinds = np.exp(rng.normal(0, log_uniform(0.05, 0.6, rng), rng.integers(1, 7)))
    return _mixed(min(_phase(rng), 1.2), inside, kinds[(draws * 997).astype(int) % len(kinds)])


def particles(shape: Shape, rng: Rng) -> Volume:
    """Bubbles and grains of many sizes, round or angular, the smaller on top."""
    largest = log_uniform(2.5, max(shape) / 6 + 3, rng)
    least, power = max(largest / log_uniform(1.2, 20, rng), 0.9), rng.uniform(1.2, 3)
    spare = 1 - (least / largest) ** power
    radii = least * (1 - spare * rng.random(_MOST_PARTICLES)) ** (-1 / power)
    filled = np.cumsum(4 * radii**3 / np.prod(np.add.outer(2 * radii, shape), axis=1))
    radii = radii[: np.searchsorted(filled, log_uniform(0.04, 1.2, rng)) + 1]
    kinds, scatter = [_phase(rng) for _ in range(rng.integers(1, 5))], rng.choice((0, 0.15, 0.35))
    angular, density = rng.choice((0, 0.5, 1)), np.ones(shape, np.float32)
    turns = Rotation.random(len(radii), rng).as_matrix()
    for radius, turn in zip(np.sort(radii)[::-1], turns, strict=True):
        centre, reach = rng.uniform(-radius, np.add(shape, radius)), radius * (1 + 2 * scatter) + 2
        ends = np.clip([centre - reach, centre + reach + 1], 0, shape).astype(int)
        window = tuple(map(slice, *ends))
        offsets = tuple(axis - c for axis, c in zip(np.ogrid[window], centre, strict=True))
        axes = turn * np.exp(rng.normal(0, scatter, (3, 1)).clip(-scatter, 2 * scatter))
        distance = np.sqrt(sum(_along(axis, offsets) ** 2 for axis in axes))
        for normal in rng.normal(0, 0.9, (8 * (rng.random() < angular), 3)):
            distance = np.maximum(distance, _along(normal, offsets))
        value = kinds[rng.integers(len(kinds))]
        density[window] = _mixed(density[window], cover(radius - distance), value)
    return density


TEXTURES: dict[Texture, float] = {
    clouds: 1,
    phases: 2.5,
    sponge: 2.5,
    fibres: 1.2,
    cells: 1.2,
    particles: 3,
}
"""With how often each is drawn."""


def textured(shape: Shape, rng: Rng) -> Volume:
    """One of `TEXTURES`, whose material often has a fainter one within it."""
    chances = np.array(list(TEXTURES.values()))
    density = list(TEXTURES)[rng.choice(len(chances), p=chances / chances.sum())](shape, rng)
    if rng.random() < 0.55:
        within = (clouds, phases, particles)[rng.integers(3)](shape, rng)
        density = density * _mixed(1, log_uniform(0.15, 1, rng), within)
    return density.astype(np.float32)
