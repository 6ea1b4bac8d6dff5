"""Random gaps to train on. They know the data's shape, and nothing of the mask to come."""

import numpy as np

from pair_jax.layers.grid import SHORTEST_AXIS
from pair_jax.numerics.arrays import Shape

# Each kind, with the range of the share that it keeps. Any first few make a fair mix.
_KINDS = (
    ("block", 0.65, 0.85),
    ("strided", 0.07, 0.2),
    ("random", 0.6, 0.9),
    ("block", 0.42, 0.6),
    ("complete", 1.0, 1.0),
    ("block", 0.6, 0.8),
    ("across", 0.75, 0.95),
    ("random", 0.06, 0.3),
    ("block", 0.35, 0.55),
    ("entries", 0.3, 0.9),
    ("block", 0.5, 0.75),
    ("strided", 0.04, 0.3),
    ("random", 0.35, 0.8),
    ("block", 0.45, 0.6),
    ("complete", 1.0, 1.0),
    ("block", 0.7, 0.92),
    ("box", 0.6, 0.9),
    ("block", 0.25, 0.5),
    ("entries", 0.08, 0.5),
    ("block", 0.5, 0.7),
)


def long_axes(shape: Shape) -> list[int]:
    """The axes that are not channels, or else the last one."""
    return [axis for axis, size in enumerate(shape) if size >= SHORTEST_AXIS] or [len(shape) - 1]


def training_mask(shape: Shape, index: int, rng: np.random.Generator) -> np.ndarray:
    """A mask of the ``index``-th kind. Most have gaps along the last axis that is not channels."""
    kind, least, most = _KINDS[index % len(_KINDS)]
    share, rank = rng.uniform(least, most), sorted(_KINDS).index((kind, least, most))
    axes = long_axes(shape)
    main, other = axes[-1], int(rng.choice(axes[:-1] or axes))

    def along(axis: int, kind: str, share: float) -> np.ndarray:
        size = shape[axis]
        kept = max(round(share * size), 1)
        if kind == "strided":
            chosen = ((np.arange(kept) + rng.random()) * size / kept).astype(int)
        elif kind == "block":
            # Golden-ratio steps spread the blocks of like width evenly, however few are drawn.
            first = size * (rank * 0.618 + index // len(_KINDS) * 0.29 + 0.1 * rng.random())
            chosen = (np.arange(kept) + int(first)) % size
        else:
            chosen = rng.choice(size, kept, replace=False)
        return np.isin(np.arange(size), chosen).reshape(-1, *[1] * (len(shape) - 1 - axis))

    if kind == "entries":
        mask = rng.random(shape) < share
        mask.flat[rng.integers(mask.size)] = True
    elif kind == "across":
        mask = along(other, "random", share)
    elif kind == "box":
        side = 1 - np.sqrt(1 - share)
        mask = along(main, "block", side) | along(other, "block", side)
    else:
        mask = along(main, kind, share)
    return np.broadcast_to(mask, shape).copy()
