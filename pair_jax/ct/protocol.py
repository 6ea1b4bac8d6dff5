"""The masks and the noise on which CT is scored."""

from collections.abc import Callable

import numpy as np

from pair_jax import limits
from pair_jax.ct.geometry import Geometry
from pair_jax.learning.masks import training_mask

NOISE = 0.1


def arc_gaps(geometry: Geometry) -> Callable[[int, np.random.Generator], np.ndarray]:
    """Training masks for a full turn, half of which is complete data: mostly narrow arcs."""
    angles = np.array(geometry.angles)

    def draw(index: int, rng: np.random.Generator) -> np.ndarray:
        if index % 10 == 4:
            return np.broadcast_to(
                training_mask(geometry.sinogram_shape, index // 10 * 3 + 1, rng),
                geometry.sinogram_shape,
            )
        # Two irrational steps spread the widths and the starts evenly, however few are drawn.
        width = (
            28 * (95 / 28) ** ((index * 0.7549) % 1) ** 1.3
            if index % 20 != 19
            else rng.uniform(100, 240)
        )
        return (angles - 360 * (index * 0.5698 + 0.02 * rng.random())) % 360 <= width

    return draw


def standard_masks(angles: int = 181) -> dict[str, np.ndarray]:
    """Which angles each pattern measures. The gaps keep their proportions for other counts.

    Of 181 angles, ``random`` and ``random2`` lack 45 scattered ones, ``block`` lacks 60:105,
    ``block2`` 120:165 and ``half`` 45:136, and ``sparse`` keeps every tenth.
    """
    limits.check("angles", angles)
    index = np.arange(angles)

    def scattered(seed: int) -> np.ndarray:
        return ~np.isin(index, np.random.default_rng(seed).choice(angles, angles // 4, False))

    def block(start: int, stop: int) -> np.ndarray:
        return (index < round(start * angles / 181)) | (index >= round(stop * angles / 181))

    return {
        "full": np.ones(angles, bool),
        "random": scattered(0),
        "random2": scattered(1),
        "block": block(60, 105),
        "block2": block(120, 165),
        "half": block(45, 136),
        "sparse": index % 10 == 0,
    }
