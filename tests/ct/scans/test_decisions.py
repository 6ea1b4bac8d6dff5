"""The axis, the detector's faults, the noise, wide objects and alignment, against known truths."""

import numpy as np
import pytest

from pair_jax import ct
from pair_jax.ct.scans.alignment import axis_direction, find_shifts, jitter, turned
from pair_jax.ct.scans.axis import centre_of

HALF, FULL, RAYS, FLAT = np.arange(0, 180, 1.5), np.arange(0, 360, 3.0), 96, 20_000


def opened(counts, angles=HALF, **options):
    return ct.open_scan(counts, angles=angles, flats=np.full(RAYS, FLAT), **options)


@pytest.mark.parametrize(
    ("angles", "radius", "axis", "source"),
    [
        (HALF, 0.7, 52.3, np.inf),
        (HALF[::6], 0.7, 43.8, np.inf),
        (np.delete(HALF, range(40, 70)), 0.7, 52.3, np.inf),
        (HALF[:90], 0.7, 52.3, np.inf),
        (HALF, 2.0, 52.3, np.inf),
        (FULL, 1.5, 9.4, np.inf),
        (FULL[::-1] - 180, 1.5, 85.2, np.inf),
        (FULL, 1.3, 14.7, 250.0),
    ],
    ids=["half", "sparse", "gap", "wedge", "wide", "offset", "backwards", "offset fan"],
)
def test_the_axis_is_found_to_a_quarter_of_a_ray(make, angles, radius, axis, source):
    y = make.sinogram(make.ellipses(1, radius), angles, axis=axis, source=source)
    geometry = {"source_distance": source} if source < np.inf else None
    scan = opened(make.counts(y), angles, geometry=geometry)
    assert centre_of(scan.geometry) == pytest.approx(axis, abs=0.25)
    assert not scan.decisions.doubts


def test_an_axis_that_nothing_shows_is_doubted(make):
    y = make.sinogram(make.ellipses(1, 2.0), HALF[:80], axis=55)
    (doubt,) = opened(make.counts(y), HALF[:80]).decisions.doubts
    assert "axis" in doubt
    assert "--centre" in doubt


@pytest.mark.slow
def test_an_axis_that_leans_is_set_upright_after_cleaning(make):
    shapes, angles = make.ellipses(1, 0.6), HALF[::2]
    rows = [make.sinogram(shapes, angles, axis=46 + row / 10) for row in range(32)]
    frames = make.counts(np.stack(rows, axis=1))
    frames[20, 16, 40] = 60_000
    scan = ct.open_scan(frames, angles=angles)
    (line,) = (line for line in scan.decisions.lines if "leans" in line)
    lean = float(line.split("by ")[1].split("°")[0])
    assert lean == pytest.approx(np.degrees(np.arctan(0.1)), abs=0.3)
    assert not scan.decisions.doubts
    upright = make.sinogram(shapes, angles, axis=centre_of(scan.geometry)).T
    for found in scan.read(), ct.read_scan(frames, angles=angles, tilt_axis=lean):
        assert np.nanmax(np.abs(found.sinograms[6:26] - upright)) < 0.1
        assert np.nanstd(found.sinograms[6:26] - upright) < 0.015


@pytest.mark.parametrize("rings", [False, True])
def test_a_faultless_scan_is_left_as_it_is(make, rings):
    tube = [[0.6, 0, 0, 0.7, 0.7, 0], [-0.6, 0, 0, 0.64, 0.64, 0], [2, 0, 0, 0.05, 0.05, 0]]
    counts = make.counts(make.sinogram(tube if rings else make.ellipses(), HALF))
    scan = opened(counts).read()
    np.testing.assert_allclose(scan.sinograms[0].T, np.log(FLAT / counts), atol=3e-3)
    np.testing.assert_allclose(scan.deviation[0].T, counts**-0.5, rtol=1e-5)
    assert (scan.geometry.offset, scan.geometry.size) == (0, RAYS)


def test_detail_as_fine_as_the_rays_is_neither_stripes_nor_noise():
    geometry = ct.Geometry(size=32, rays=48, angles=HALF[::2], offset=2.5)
    y = np.asarray(ct.projector(geometry)(0.1 * ct.phantoms(4, size=32)))
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-y))
    scan = ct.read_scan(counts, angles=geometry.angles)
    assert scan.margin == 0
    assert np.abs(np.nanmean(scan.sinograms - y, axis=2)).max() < 0.015
    np.testing.assert_allclose(scan.deviation[scan.mask], counts[scan.mask] ** -0.5, rtol=1e-3)


def test_bad_pixels_are_masked_and_no_others(make):
    counts = make.counts(make.sinogram(make.ellipses(), HALF, axis=50)).astype(float)
    bad = np.zeros(counts.shape, bool)
    flicker = counts[:, 40] * np.random.default_rng(0).uniform(0.6, 1.4, len(HALF))
    faults = [(np.s_[:, 20], 0), (np.s_[:, 30:32], 9000), (np.s_[:, 40], flicker)]
    faults += [(np.s_[:, 75], 65535), (np.s_[7, 55], 30_000), (np.s_[90, 5:7], 40_000)]
    faults += [(np.s_[30 + 4 * ray, ray], 40_000) for ray in (0, 1, 2, -2, -1)]
    for place, value in [*faults, (np.s_[50, 60], 0)]:
        counts[place], bad[place] = value, True
    scan = opened(counts).read()
    np.testing.assert_array_equal(scan.mask[0].T, ~bad)
    np.testing.assert_array_equal(np.isinf(scan.deviation[0].T), bad)


def test_starved_rays_show_that_the_object_is_dense(make):
    y = 6 * make.sinogram(make.ellipses(), HALF)
    counts = make.counts(y, photons=FLAT // 20)
    scan = ct.read_scan(counts, angles=HALF, flats=np.full(RAYS, FLAT // 20), clean=False)
    assert (counts == 0).sum() > 100
    found, is_dim = scan.sinograms[0].T, (FLAT // 20 * np.exp(-y) < 3)
    assert np.isfinite(found).all()
    assert found[is_dim].mean() == pytest.approx(y[is_dim].mean(), rel=0.02)


def test_stripes_and_a_flickering_beam_are_subtracted(make):
    counts, rng = (
        make.counts(make.sinogram(make.ellipses(), HALF, axis=50)),
        np.random.default_rng(1),
    )
    stripes, flicker = rng.normal(0, 0.01, RAYS), rng.normal(0, 0.03, (len(HALF), 1))
    stripes[[25, 26, 61]] += [0.1, 0.1, -0.15]
    found = opened(counts * np.exp(-stripes - flicker)).read().sinograms[0].T
    left = found - np.log(FLAT / counts)
    assert np.diff(left.mean(axis=0)).std() < 0.4 * np.diff(stripes).std()
    assert left.mean(axis=1).std() < 0.2 * flicker.std()


@pytest.mark.parametrize("gain", [0.2, 12.0, None], ids=["small gain", "large gain", "no counts"])
def test_the_deviation_is_that_of_the_noise(make, gain):
    y = make.sinogram(make.ellipses(), HALF)
    counts = make.counts(y, photons=1000)
    scan = ct.read_scan(gain * counts if gain else np.log(1000 / counts), angles=HALF, clean=False)
    assert np.std((scan.sinograms[0].T - y) / scan.deviation[0].T) == pytest.approx(1, abs=0.2)


def fbp(scan):
    wider = scan.extended()
    return scan.cropped(
        np.asarray(ct.fbp(ct.projector(wider.geometry, matrix_free=True), wider.sinograms))
    )[0]


def test_a_wide_object_is_not_cupped(make):
    shapes = make.ellipses(1, 1.7)
    scan = opened(make.counts(make.sinogram(shapes, HALF))).read()
    assert scan.geometry.size > 1.4 * RAYS
    radius = np.hypot(*np.indices((RAYS, RAYS)) - (RAYS - 1) / 2)
    truth = make.image(shapes, RAYS)
    misses = (fbp(scan) - truth) / truth.mean()
    assert abs(misses[(radius > 40) & (radius < 46)].mean() - misses[radius < 20].mean()) < 0.08
    assert abs(misses[radius < 46].mean()) < 0.1


def test_an_offset_detector_gives_the_whole_object(make):
    shapes = make.ellipses(1, 1.5)
    image = fbp(opened(make.counts(make.sinogram(shapes, FULL, axis=9.4)), FULL).read())
    truth = make.image(shapes, len(image))
    assert len(image) == 174
    assert np.linalg.norm(image - truth) < 0.15 * np.linalg.norm(truth)


TILTS = np.arange(-60.0, 61, 6)
SHIFTS = np.random.default_rng(0).uniform(-3, 3, (len(TILTS), 2))


@pytest.mark.parametrize("direction", [0, 90, 25])
def test_a_tilt_series_is_aligned_whichever_way_its_axis_lies(make, direction):
    images = make.tilt_series(TILTS, SHIFTS, direction) - 500
    scan = ct.open_scan(images, angles=TILTS, align=True)
    mirror = [1, -1 if direction > 45 else 1]  # It is transposed, and not turned.
    assert jitter(scan.shifts - SHIFTS * mirror, TILTS) < 0.1
    whole = scan.read().sinograms
    masses = np.nansum(whole, axis=1)  # of each slice, which every view must agree on
    assert masses.std(axis=1).max() < 0.02 * masses.max()
    np.testing.assert_allclose(scan.read(slice(20, 22)).sinograms, whole[20:22], atol=1e-4)


def test_an_aligned_series_is_not_resampled(make):
    images = make.tilt_series(TILTS, 0 * SHIFTS + [0, 2.5], 0)
    scan = ct.open_scan(images, angles=TILTS, align=True, clean=False)
    np.testing.assert_allclose(scan.read().sinograms, images.transpose(1, 2, 0), atol=1e-5)
    assert centre_of(scan.geometry) == pytest.approx(26, abs=0.1)


def test_a_slab_that_fills_the_view_is_aligned(make):
    images = make.tilt_series(TILTS, SHIFTS, 12, side=40, slab=True)
    direction, _ = axis_direction(images, TILTS)
    assert direction == pytest.approx(12, abs=1.5)
    shifts, _ = find_shifts(turned(images, 12), TILTS)
    assert jitter(shifts - SHIFTS, TILTS) < 0.3


def test_an_object_of_one_row_among_many_decides_the_axis(make):
    y = np.zeros((len(HALF), 40, RAYS))
    y[:, 4] = make.sinogram(make.ellipses(), HALF, axis=52.3)
    assert centre_of(ct.open_scan(make.counts(y), angles=HALF).geometry) == pytest.approx(
        52.3, abs=0.25
    )
    assert "Cannot find" in opened(make.counts(y[:, 0])).decisions.doubts[0]


def test_a_beam_that_is_weaker_than_the_flats_is_no_wide_object(make):
    y, fading = make.sinogram(make.ellipses(), HALF), np.linspace(0.5, 0.8, len(HALF))[:, None]
    scan = opened(make.counts(y + fading)).read()
    assert scan.geometry.size == RAYS
    assert np.abs(np.mean(scan.sinograms[0].T - y, axis=1)).max() < 0.02


@pytest.mark.parametrize("radius", [0.7, 2.0])
def test_a_first_view_that_is_out_of_place_does_not_move_the_axis(make, radius):
    shapes = make.ellipses(1, radius)
    y = make.sinogram(shapes, HALF, axis=52)
    y[0] = make.sinogram(shapes, HALF[:1], axis=51)
    assert centre_of(opened(make.counts(y)).geometry) == pytest.approx(52, abs=0.25)
