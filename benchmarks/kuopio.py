"""The Kuopio Tomography Challenge 2023: measured voltages of a tank that loses its electrodes."""

import time
from pathlib import Path

import numpy as np
from skimage.transform import resize

import pair_jax as pj
from benchmarks.common import Table
from examples.eit.tank import Tank, inclusions

_VALUES = np.array([0, -1, 1])  # of the challenge's labels: water, resistive and conductive


def score(found: np.ndarray, truth: np.ndarray) -> float:
    """The challenge's own: the mean SSIM of the resistive and of the conductive pixels."""
    apart = np.abs(np.arange(len(truth))[:, None] - np.arange(len(truth)))
    window = np.exp(-(apart**2) / (2 * 80**2)) * (apart <= 160)
    window /= window.sum(axis=1, keepdims=True)
    scores = []
    for a, b in ((sign * found > 0.5, sign * truth > 0.5) for sign in (-1, 1)):
        m, n, both = (window @ image @ window.T for image in (a, b, a & b))
        means = (2 * m * n + 1e-4) / (m**2 + n**2 + 1e-4)
        scores.append(means * (2 * (both - m * n) + 9e-4) / (m - m**2 + n - n**2 + 9e-4))
    return float(np.mean(scores))


def trained(folder: Path, count: int, size: int, steps: int, checkpoints: str | None) -> pj.Pair:
    """On simulations, and on how the four training targets differ from theirs."""
    setup, targets = np.load(folder / "tank.npz"), np.load(folder / "train.npz")
    tank = Tank(setup["currents"], setup["differences"], size)
    offset = setup["water"] - tank(np.zeros((size, size)))
    x = resize(
        _VALUES[targets["truth"]], (len(targets["truth"]), size, size), 0, anti_aliasing=False
    )
    return pj.fit(
        inclusions(count, size),
        forward=lambda x: tank(x) + offset,
        measured=(x, targets["voltages"]),
        steps=steps,
        checkpoints=checkpoints,
        progress=True,
    )


def from_pairs(folder: Path, count: int = 6000) -> pj.Pair:
    """`fit(x, y)` with no setting, on coarse pairs with a guessed gain, drift and noise."""
    setup, rng = np.load(folder / "tank.npz"), np.random.default_rng(0)
    tank, x = Tank(setup["currents"], setup["differences"], 128), inclusions(count, 128, seed=3)
    water = tank(np.zeros(x.shape[1:]))
    y = np.array([tank(image.astype(float)) - water for image in x])
    y = y * rng.uniform(0.95, 1.2, (count, 1, 1)) + rng.uniform(-0.09, 0.02, (count, 1, 1)) * water
    return pj.fit(x[:, 2::4, 2::4].astype("f"), np.asarray(pj.add_noise(y, 0.03), "f"))


def levels(
    folder: Path,
    *,
    count: int = 48_000,
    size: int = 128,
    steps: int = 9000,
    pairs: bool = False,
    run: str = "",
) -> Table:
    """Each target in FOLDER's test.npz, by one model. It is kept in --run, if that is given.

    With --pairs, the model sees 6,000 bare pairs, and neither the simulator nor a measurement.
    """
    start, saved = time.perf_counter(), Path(run, "model")
    if run and saved.is_dir():
        model = pj.load(saved)
    else:
        checkpoints = f"{run}/training" if run else None
        model = from_pairs(folder) if pairs else trained(folder, count, size, steps, checkpoints)
        if run:
            pj.save(model, saved)
    title, test = f"Level (after {time.perf_counter() - start:.0f} s)", np.load(folder / "test.npz")
    y = test["voltages"] - pairs * np.load(folder / "tank.npz")["water"]
    found, truths = pj.lsi(model, y, samples=4), _VALUES[test["truth"]]
    x = resize(np.asarray(found.x), truths.shape, 1)
    lower, upper = (resize(np.asarray(end), truths.shape, 0) for end in (found.lower, found.upper))
    covered, inside = (lower <= truths + 1e-4) & (truths - 1e-4 <= upper), truths != 0
    scores = [score(*both) for both in zip(x, truths, strict=True)]
    yield [title, "Score", "Inclusions covered"]
    for index, level in enumerate(test["level"]):
        yield [str(level), scores[index], f"{covered[index][inside[index]].mean():.0%}"]
    yield [f"all {len(scores)}", sum(scores), f"{covered[inside].mean():.0%}"]
