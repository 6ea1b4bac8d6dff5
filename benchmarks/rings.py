"""The rings that are left of a detector's faults, beside algotom's."""

import numpy as np
from algotom.prep import removal
from scipy import ndimage

import pair_jax as pj
from benchmarks.common import Table

RAYS, PHOTONS = 256, 20_000
FAULTS = ("none", "weak", "blurred", "broad", "strong", "dead", "all")
WINDOWS = ((21, 7), (51, 21), (61, 31))  # algotom's, for its large and its small stripes


def spoilt(counts: np.ndarray, fault: str, rng: np.random.Generator) -> np.ndarray:
    offsets = np.zeros(RAYS)
    if fault in ("weak", "all"):
        offsets += rng.normal(0, 0.01, RAYS)
    if fault == "blurred":
        offsets += ndimage.gaussian_filter(rng.normal(0, 0.02, RAYS), 1)
    if fault == "broad":
        offsets += sum(
            ndimage.gaussian_filter(rng.normal(0, 0.006 * s, RAYS), s) for s in (1, 3, 8)
        )
    if fault in ("strong", "all"):
        for ray in rng.choice(RAYS - 4, 14):
            offsets[ray : ray + rng.integers(1, 4)] += rng.choice([-1, 1]) * rng.uniform(0.03, 0.15)
    counts = counts * np.exp(-offsets)
    if fault in ("dead", "all"):
        counts[:, 70], counts[:, 150:152], counts[:, 190] = 0, 9000, 65_535
        counts[:, 100] *= rng.uniform(0.7, 1.3, len(counts))
        counts += (rng.random(counts.shape) < 1e-3) * rng.uniform(5e3, 3e4, counts.shape)
    return counts


def rings() -> Table:
    """How far FBP is from that of the same counts without the faults, relative to its norm."""
    angles, rng = np.arange(180.0), np.random.default_rng(0)
    geometry = pj.ct.Geometry(size=200, rays=RAYS, angles=angles, offset=-3.8)
    scanner = pj.ct.projector(geometry, matrix_free=True)
    y = np.asarray(scanner(pj.ct.phantoms(3, size=200, seed=11))).swapaxes(1, 2)
    clean = rng.poisson(PHOTONS * np.exp(-2 * y / y.max()))

    def images(sinograms: np.ndarray) -> np.ndarray:
        return np.asarray(pj.ct.fbp(scanner, sinograms.swapaxes(1, 2), window="ramp"))

    def integrals(transmission: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(transmission, 1 / PHOTONS))

    def error(sinograms: np.ndarray) -> float:
        return float(np.linalg.norm(images(sinograms) - reference) / np.linalg.norm(reference))

    reference = images(integrals(clean / PHOTONS))
    yield ["Fault", "Untreated", "pair-jax", "algotom"]
    for fault in FAULTS:
        counts = np.array([spoilt(one, fault, rng) for one in clean])
        ours = [pj.ct.read_scan(one, angles=angles, flats=np.full(RAYS, PHOTONS)) for one in counts]
        shares = list(np.float32(counts / PHOTONS))
        if fault in ("dead", "all"):
            shares = [removal.remove_zinger(one, 0.08) for one in shares]
        rivals = (
            integrals(np.array([removal.remove_all_stripe(one, 3, *sizes) for one in shares]))
            for sizes in WINDOWS
        )
        cleaned = np.array([scan.sinograms[0].T for scan in ours])
        yield [fault, error(integrals(counts / PHOTONS)), error(cleaned), min(map(error, rivals))]
