"""Cleaning takes away faults, and nothing of an object that looks like one."""

import numpy as np
import pytest

from pair_jax import ct

RAYS = 64
SCANS = [np.arange(0, 180, 2.0), np.arange(0, 180, 4.0), np.arange(0, 360, 4.0)]


def disc(value, x, y, radius):
    return [value, x, y, radius, radius, 0]


def specimen(kind, rng, rows):
    """The ellipses of each row. Most lie on or near the axis, where they make stripes."""
    x, y = rng.choice([0, 0.01, 0.06]) * rng.uniform(-1, 1, 2)
    radius, value = rng.uniform(0.45, 0.75), rng.uniform(0.5, 1.5)
    rod, grain = disc(value, x, y, radius), disc(value / 2, *rng.uniform(-0.2, 0.2, 2), 0.1)
    if kind == "ball":
        heights = (np.arange(rows) - 0.5) / (RAYS / 2)
        return [[disc(2 * value, x, y, np.sqrt((radius / 3) ** 2 - h**2))] for h in heights]
    tilt = np.radians(rng.choice([0, 90, 36, rng.uniform(0, 180)]))
    shapes = {
        "rod": [rod, grain],
        "wire": [rod, disc(10 * value, x, y, 0.04)],
        "tube": [rod, rod, disc(-2 * value, x, y, radius - rng.uniform(0.03, 0.15)), grain],
        "slab": [[value, x, y, 0.8, rng.uniform(0.04, 0.2), tilt], grain],
        "crack": [rod, [-value, *rng.uniform(-0.1, 0.1, 2), radius / 2, 0.012, tilt]],
    }
    return [shapes[kind]] * rows


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["rod", "wire", "tube", "ball", "slab", "crack"])
def test_cleaning_a_flawless_scan_costs_at_most_a_twentieth(make, kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    angles, photons = SCANS[rng.integers(3)], rng.choice([2e3, 2e4, 1e6])
    axis, objects = 31.5 + rng.choice([0, 0.5, -1.3]), specimen(kind, rng, rng.choice([1, 2, 4]))
    y = np.stack([make.sinogram(shapes, angles, RAYS, axis) for shapes in objects], axis=1)
    counts, flats = rng.poisson(photons * np.exp(-y)), rng.poisson(photons, (20, *y.shape[1:]))
    truth = np.array([make.image(shapes, RAYS, RAYS) for shapes in objects])

    def errors(clean):
        options = {"angles": angles, "flats": flats, "axes": "angles,rows,rays", "centre": axis}
        scan = ct.read_scan(counts, clean=clean, fit=clean, **options)
        assert scan.mask.all()
        images = scan.cropped(ct.fbp(ct.projector(scan.geometry), scan.sinograms))
        return np.linalg.norm(images - truth), np.linalg.norm(scan.sinograms - y.transpose(1, 2, 0))

    np.testing.assert_array_less(errors(True), 1.05 * np.array(errors(False)))


def test_the_rim_of_a_rod_whose_skin_varies_is_no_dead_ray():
    places, turn = np.abs(np.arange(RAYS) - 31.5), np.radians(SCANS[1])[:, None]
    skin = 1 + np.sin(turn + np.where(np.arange(RAYS) < 32, 0, 2.5))
    y = 0.1 * skin * np.clip(26.5 - places, 0, 6)
    y += np.random.default_rng(0).normal(0, 0.003, y.shape)
    assert ct.read_scan(y, angles=SCANS[1], centre=31.5).mask.all()


def test_a_zinger_is_masked_and_the_crack_beside_it_is_not(make):
    angles = SCANS[1]
    cracked = [disc(1, 0, 0, 0.7), [-1, 0.1, 0, 0.5, 0.012, np.radians(angles[10] + 90)]]
    counts = make.counts(np.stack([make.sinogram(cracked, angles, RAYS)] * 4, axis=1))
    counts[30, 2, 25] *= 2
    scan = ct.read_scan(counts, angles=angles, flats=np.full((4, RAYS), 20_000))
    assert np.argwhere(~scan.mask).tolist() == [[2, 25, 30]]


@pytest.mark.parametrize("depth", [0.15, 1.0])
def test_what_the_flats_show_the_outer_rays_to_lose_is_matter(make, depth):
    y = make.sinogram([disc(depth / 12, 0, 0, 6), disc(2, 0.1, 0.2, 0.3)], SCANS[0], RAYS)
    scan = ct.read_scan(make.counts(y), angles=SCANS[0], flats=np.full(RAYS, 20_000))
    assert np.mean(scan.sinograms[0].T - y) == pytest.approx(0, abs=0.002)


def test_a_holder_that_covers_some_rows_is_not_the_open_beam(make):
    y = np.stack([make.sinogram([disc(1, 0.1, 0, 0.5)], SCANS[0], RAYS)] * 5, axis=1)
    y[:, 2:] += 0.1
    scan = ct.read_scan(make.counts(y), angles=SCANS[0], axes="angles,rows,rays", clean=False)
    assert np.mean(scan.sinograms - y.transpose(1, 2, 0)) == pytest.approx(0, abs=0.002)


def test_a_very_wide_object_is_said_to_have_too_high_a_level(make):
    y = make.sinogram([disc(0.1, 0, 0, 7), disc(0.2, 0.1, 0, 0.3)], SCANS[0], RAYS)
    scan = ct.open_scan(make.counts(y), angles=SCANS[0], flats=np.full(RAYS, 20_000), centre=31.5)
    assert any("level is likely too high" in line for line in scan.decisions.doubts)
