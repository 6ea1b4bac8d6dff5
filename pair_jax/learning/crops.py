"""Random crops, for networks that are local."""

from collections.abc import Callable, Sequence

import numpy as np

from pair_jax.numerics.arrays import Shape

Window = tuple[slice, ...]


def random_window(
    shape: Shape,
    sizes: Sequence[int],
    interest: Callable[[Window], float],
    rng: np.random.Generator,
    candidates: int = 2,
) -> Window:
    """One of a few random windows, with a chance in proportion to its ``interest``.

    They often touch the border, which few windows would otherwise hold.
    """
    size, spare = np.array(sizes), np.subtract(shape, sizes)
    corners = rng.integers(-size // 4, spare + size // 4 + 1, (candidates, len(size)))
    windows = [tuple(map(slice, corner, corner + size)) for corner in corners.clip(0, spare)]
    weights = np.array([interest(window) for window in windows], float) + 1e-9
    return windows[rng.choice(candidates, p=weights / weights.sum())]


def random_mirror(axes: int, rng: np.random.Generator) -> Window:
    return tuple(slice(None, None, sign) for sign in rng.choice((1, -1), axes))
