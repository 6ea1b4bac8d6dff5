"""Random phantoms in the manner of 2DeteCT: trail mix in a cardboard tube."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from pair_jax import limits
from pair_jax.ct.synthetic.discs import disc
from pair_jax.ct.synthetic.specimens import specimen

_OVERSAMPLING = 2
_DRAWN = {"discs": disc, "general": specimen}


class _Ingredient(NamedTuple):
    """Lengths are in radii of the image, and densities relative to water."""

    radius: float
    aspect: float
    density: float
    texture: float
    lobes: int = 3
    roughness: float = 0.08
    core: float = 1.0  # the density of the inner half, relative to the rest
    corners: float = 2.0  # the exponent of a superellipse


_MIXES = {
    "mix": (
        _Ingredient(0.17, 0.55, 0.95, 0.03),  # almond
        _Ingredient(0.24, 0.8, 0.85, 0.12, lobes=5, roughness=0.16, core=0.45),  # walnut
        _Ingredient(0.11, 0.7, 1.3, 0.06, roughness=0.15),  # raisin
        _Ingredient(0.27, 0.4, 1.15, 0.15),  # dried fruit
        _Ingredient(0.1, 0.75, 0.6, 0.05, lobes=2),  # coffee bean
        _Ingredient(0.1, 0.85, 2.2, 0.25, lobes=4, roughness=0.2),  # stone
    ),
    "other": (
        _Ingredient(0.36, 0.9, 1.05, 0.3, core=0.75),  # fig
        _Ingredient(0.15, 0.95, 1.5, 0.02, core=0.5, roughness=0.02),  # hazelnut in its shell
        _Ingredient(0.4, 0.14, 1.4, 0.02, roughness=0, corners=6),  # pasta
        _Ingredient(0.14, 1.0, 1.6, 0.03, roughness=0, corners=6),  # sugar cube
        _Ingredient(0.05, 1.0, 3.0, 0.0, roughness=0),  # metal bead
    ),
}


def phantoms(count: int, *, size: int = 52, kind: str = "mix", seed: int = 0) -> np.ndarray:
    """``(count, size, size)`` images of textured pieces in a cylinder, with water at 1.

    Args:
        kind: ``"mix"``; ``"other"`` for different ingredients, to use as unfamiliar objects;
            ``"discs"`` of one material, with holes; or ``"general"`` for the foams, grains, fibres
            and nested bodies that the general model learned from.
    """
    kinds = [*_MIXES, *_DRAWN]
    if kind not in kinds:
        raise ValueError(f"kind must be one of {', '.join(kinds)}, got {kind!r}.")
    limits.check("count", count)
    limits.check("size", size)
    limits.require_memory(
        4 * count * size**2, f"{count:,} phantoms", "Ask for fewer or smaller ones"
    )
    images = np.empty((count, size, size), np.float32)
    for index in range(count):
        rng = np.random.default_rng([seed, kinds.index(kind), index])
        if kind in _DRAWN:
            images[index] = _DRAWN[kind](size, rng)
            continue
        fine = _phantom(size * _OVERSAMPLING, _MIXES[kind], rng)
        images[index] = fine.reshape(size, _OVERSAMPLING, size, _OVERSAMPLING).mean(axis=(1, 3))
    return images


def _phantom(size: int, mix: tuple[_Ingredient, ...], rng: np.random.Generator) -> np.ndarray:
    axis = ((np.arange(size) + 0.5) / size * 2 - 1).astype(np.float32)
    plane = axis[None, :] + 1j * axis[:, None] - complex(*rng.uniform(-0.02, 0.02, 2))
    grain = scipy.ndimage.gaussian_filter(rng.standard_normal((size, size), np.float32), size / 70)
    grain /= grain.std()
    taken = np.abs(plane) > 0.88
    image = np.where(taken, 0.7 * (np.abs(plane) < 0.94), rng.uniform(0.1, 0.25) * (1 + grain / 5))
    for _ in range(rng.integers(20, 45)):
        piece = mix[rng.integers(len(mix))]
        radius = piece.radius * rng.uniform(0.75, 1.25)
        centre = (0.88 - radius * piece.aspect) * rng.random() ** 0.5 * _turn(rng)
        near = np.ix_(*(np.abs(axis - c) < 1.45 * radius for c in (centre.imag, centre.real)))
        if taken[near].size == 0 or taken[near][tuple(n // 2 for n in taken[near].shape)]:
            continue
        local = (plane[near] - centre) * _turn(rng) / radius
        distance = np.abs(local.real) ** piece.corners
        distance += np.abs(local.imag / piece.aspect) ** piece.corners
        outline = 1 + piece.roughness * np.cos(piece.lobes * np.angle(local * _turn(rng)))
        distance = distance ** (1 / piece.corners) / outline
        inside = distance < 1
        if (inside & taken[near]).any():
            continue
        density = piece.density * rng.uniform(0.9, 1.1) * np.where(distance < 0.55, piece.core, 1)
        image[near] = np.where(inside, density * (1 + piece.texture * grain[near]), image[near])
        taken[near] |= inside
    return np.maximum(image, 0)


def _turn(rng: np.random.Generator) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))
