"""The masks and the noise on which CT is scored."""

import numpy as np

NOISE = 0.1


def standard_masks(angles: int = 181) -> dict[str, np.ndarray]:
    """Which angles each pattern measures. The gaps keep their proportions for other counts.

    Of 181 angles, ``random`` and ``random2`` lack 45 scattered ones, ``block`` lacks 60:105,
    ``block2`` 120:165 and ``half`` 45:136, and ``sparse`` keeps every tenth.
    """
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
