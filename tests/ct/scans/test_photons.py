"""Line integrals from few photons, against the means of Poisson's distribution."""

import numpy as np
import pytest

from pair_jax import ct

RAYS = np.arange(96) - 47.5
CHORDS = np.sqrt(np.maximum(36**2 - RAYS**2, 0)) / 24


@pytest.mark.parametrize(("photons", "gain"), [(10, 1), (10, 40), (40, 1), (300, 1)])
def test_the_weighted_mean_of_a_ray_is_its_line_integral(photons, gain):
    counts = gain * np.random.default_rng(0).poisson(photons * np.exp(-CHORDS), (720, 3, 96))
    flats = np.full((1, 3, 96), gain * photons)
    scan = ct.read_scan(counts, angles=np.arange(720) / 4, flats=flats, centre=47.5)
    weights = scan.deviation**-2.0
    found = np.sum(np.nan_to_num(scan.sinograms) * weights, (0, 2)) / weights.sum((0, 2))
    assert found.sum() == pytest.approx(CHORDS.sum(), rel=0.015)
    scores = (scan.sinograms - CHORDS[:, None]) / scan.deviation
    assert np.nanstd(scores) == pytest.approx(1, abs=0.12)


def test_a_wire_keeps_its_depth_among_dim_rays():
    expected = np.where(np.abs(RAYS) < 1, 4.0, 70.0)
    counts = np.random.default_rng(0).poisson(expected, (360, 1, 96))
    known = {"angles": np.arange(360) / 2, "flats": np.full((1, 1, 96), 70), "clean": False}
    found = np.nanmean(ct.read_scan(counts, centre=47.5, **known).sinograms[0, 47:49])
    assert found == pytest.approx(np.log(70 / 4), rel=0.05)
