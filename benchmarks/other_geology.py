"""Write layered models that share no code with the built-in ones, for ``train seismic --data``.

Each interface wanders on its own, so layers swell and pinch out, and faults are curved.
"""

import argparse

import numpy as np
import scipy.ndimage

ROWS, COLUMNS, MARGIN = 64, 80, 40  # cells of 10 m


def wander(rng: np.random.Generator, length: float, height: float) -> np.ndarray:
    noise = rng.normal(size=COLUMNS + 2 * MARGIN)
    smooth = scipy.ndimage.gaussian_filter1d(noise, length, mode="wrap")[MARGIN:-MARGIN]
    return height * np.sqrt(2 * np.sqrt(np.pi) * length) * smooth


def model(rng: np.random.Generator) -> np.ndarray:
    rows, columns = np.indices((ROWS, COLUMNS))
    fold = wander(rng, rng.uniform(8, 25), rng.uniform(1, 6))
    tops = np.cumsum(rng.uniform(6, 20, 24)) - MARGIN
    interfaces = np.array([top + fold + wander(rng, 12, 1) for top in tops])
    for _ in range(rng.integers(3)):
        slope, bend = rng.uniform(-0.8, 0.8), rng.uniform(-0.006, 0.006)
        below = np.arange(ROWS)[:, None] - ROWS / 2
        side = columns > rng.uniform(10, 70) + slope * below + bend * below**2
        rows = rows + side * rng.uniform(-10, 10)
    return rng.uniform(2000, 3200, len(tops) + 1)[(rows > interfaces[:, None]).sum(axis=0)]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("out", help="a .npy file")
    rng = np.random.default_rng(0)
    np.save(arguments.parse_args().out, np.array([model(rng) for _ in range(2100)], np.float32))
