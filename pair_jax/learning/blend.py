"""How much of a network's change to keep: on few pairs it may have learned them by heart."""

import numpy as np
from numpy.typing import ArrayLike


def best_blend(linear: ArrayLike, refined: ArrayLike, truth: ArrayLike) -> float:
    """The share from 0 to 1 with the least squared error, on examples that were set aside.

    >>> best_blend(linear=[0.0, 0.0], refined=[4.0, 4.0], truth=[1.0, 1.0])
    0.25
    """
    change, wanted = (np.subtract(other, linear, dtype=float) for other in (refined, truth))
    return float(np.clip(np.sum(change * wanted) / (np.sum(change**2) + 1e-30), 0, 1))
