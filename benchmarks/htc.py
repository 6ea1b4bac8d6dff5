"""The Helsinki Tomography Challenge 2022: a run's MCC on measured scans, beside TV's."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from skimage.filters import threshold_otsu
from skimage.transform import resize

import pair_jax as pj
from benchmarks.common import Table
from pair_jax.numerics.least_squares import LeastSquares
from pair_jax.numerics.total_variation import total_variation

WEIGHTS = (0.3, 1.0, 3.0, 10.0)


def mcc(image: np.ndarray, truth: np.ndarray) -> float:
    """The Matthews correlation, which for two binary images is Pearson's."""
    fine = resize(np.asarray(image), truth.shape, order=3)
    return float(np.corrcoef((fine > threshold_otsu(fine)).ravel(), truth.ravel())[0, 1])


def boxed_tv(run: pj.Run, scan: Path) -> np.ndarray:
    """TV between air and acrylic for each weight."""
    geometry, y = run.application.geometry, run.read(scan)[0] / run.application.scanner.density
    measured = ~np.isnan(y).all(axis=0)
    narrow = {"angles": np.array(geometry.angles)[measured]}
    scanner, y = pj.ct.projector(pj.ct.Geometry(**geometry.to_dict() | narrow)), y[:, measured]

    @jax.jit
    def solve(weight: float) -> jax.Array:
        problem = LeastSquares.of(scanner, jnp.ones_like(y))
        start = jnp.full(geometry.image_shape, 0.5)
        return total_variation(problem, y, weight, start, iterations=600, ceiling=1)[0]

    return np.array([solve(weight) for weight in WEIGHTS])


def levels(run: pj.Run, folder: Path) -> Table:
    """The score at each level. RUN is one of --phantoms discs, and FOLDER has the scans."""
    scores = []
    yield ["Disc", "PAIR + LSI", "Best TV"]
    for scan in sorted(folder.glob("htc2022_0*_limited.mat")):
        truth = pj.read(str(scan).replace("limited", "recon_fbp_seg")) > 0
        with tempfile.TemporaryDirectory() as scratch:
            run.reconstruct(scan, f"{scratch}/x.npy")
            ours = mcc(np.load(f"{scratch}/x.npy"), truth)
        scores.append((ours, max(mcc(image, truth) for image in boxed_tv(run, scan))))
        yield [scan.name.split("_")[1], *scores[-1]]
    yield ["mean", *map(float, np.mean(scores, axis=0))]
