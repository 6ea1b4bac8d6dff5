"""What is fitted with a coarse image: the geometry, beam hardening and broad stripes."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import pair_jax as pj
from pair_jax import ct
from pair_jax.ct.scans.axis import centre_of

RAYS, FLAT = 96, 20_000
HALF, SHORT, FULL = np.arange(0, 180, 2.0), np.arange(0, 240, 3.0), np.arange(0, 360, 4.0)
ROD, TUBE = [1.5, 0, 0, 0.7, 0.7, 0], [[3, 0.01, 0, 0.7, 0.7, 0], [-2, 0.01, 0, 0.6, 0.6, 0]]


def opened(counts, angles, **options):
    return ct.open_scan(counts, angles=angles, flats=np.full(counts.shape[1:], FLAT), **options)


def hardened(y):
    return -np.log(np.exp(-1.5 * y) / 2 + np.exp(-0.6 * y) / 2)


@pytest.mark.parametrize("stated", [None, {"beam": "fan"}, {"source_distance": 260}], ids=str)
def test_a_fans_distance_and_sense_are_found_whatever_is_stated(make, stated):
    y = make.sinogram(make.ellipses(1), SHORT, axis=49.2, source=150.0)
    geometry = opened(make.counts(y), -SHORT, geometry=stated).geometry
    assert geometry.source_distance == pytest.approx(150, rel=0.03)
    assert centre_of(geometry) == pytest.approx(49.2, abs=0.1)
    np.testing.assert_allclose(geometry.angles, SHORT)


def test_a_wrong_step_is_corrected_unless_told_not_to(make):
    counts = make.counts(make.sinogram(make.ellipses(1), FULL))
    np.testing.assert_allclose(opened(counts, 0.97 * FULL).geometry.angles, FULL, rtol=1e-3)
    np.testing.assert_allclose(opened(counts, 0.97 * FULL, fit=False).geometry.angles, 0.97 * FULL)


def test_a_wrong_axis_that_was_given_stays_and_is_doubted(make):
    scan = opened(make.counts(make.sinogram(make.ellipses(1), HALF, axis=50)), HALF, centre=48.5)
    assert centre_of(scan.geometry) == 48.5
    (doubt,) = scan.decisions.doubts
    assert float(doubt.split("at ray ")[1].split()[0]) == pytest.approx(50, abs=0.15)


def test_the_axis_of_a_wide_object_is_found_under_a_wedge(make):
    angles = np.arange(0, 150, 1.5)
    counts = make.counts(make.sinogram(make.ellipses(1, 1.5), angles, axis=52), 60_000) / 3
    assert centre_of(opened(counts, angles, fit=False).geometry) == 47.5
    assert centre_of(opened(counts, angles).geometry) == pytest.approx(52, abs=0.4)


@pytest.mark.slow
def test_a_cone_needs_no_more_than_its_name_and_can_be_saved(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    from benchmarks.geometry import balls_in_a_cone

    counts = balls_in_a_cone(angles := FULL[::2], 250, 65.7, 0.8, seed=0)
    counts = counts.reshape(-1, 64, 2, 64, 2).sum(axis=(2, 4))
    told = {"axes": "angles,rows,rays", "geometry": {"beam": "cone"}}
    scan = ct.open_scan(counts, angles=-angles, **told)
    assert scan.geometry.source_distance == pytest.approx(125, rel=0.03)
    assert scan.settled["tilt_axis"] == pytest.approx(0.8, abs=0.1)
    assert centre_of(scan.geometry) == pytest.approx(32.6, abs=0.1)
    scan.save_geometry("found.toml")
    again = ct.open_scan(counts, **told | {"geometry": "found.toml", "fit": False})
    assert again.geometry == scan.geometry
    np.testing.assert_allclose(again.read().sinograms, scan.read().sinograms, atol=0.01)


def test_the_command_saves_a_geometry_but_never_over_its_input(make):
    np.savez("scan.npz", y=make.sinogram(make.ellipses(1), HALF, axis=50), angles=HALF)
    pj.runs.reconstruct("scan.npz", "x.npy", method="fbp", save_geometry="found.toml")
    saved = ct.open_scan("scan.npz", geometry="found.toml", fit=False).geometry
    assert centre_of(saved) == pytest.approx(50, abs=0.1)
    with pytest.raises(ValueError, match="also an input"):
        pj.runs.reconstruct("scan.npz", "z.npy", geometry="found.toml", save_geometry="found.toml")


@pytest.mark.parametrize(
    "shapes", [[ROD], [[3, 0.4, 0, 0.25, 0.25, 0], [3, -0.4, 0.1, 0.25, 0.25, 0]]]
)
def test_a_hard_beam_is_straightened_and_its_noise_with_it(make, shapes):
    y = make.sinogram(shapes, HALF)
    counts = make.counts(hardened(y))

    def crooked(scan):
        found = scan.sinograms[0].T
        return found - y * np.sum(found * y) / np.sum(y * y)

    fitted, plain = (opened(counts, HALF, fit=fit).read() for fit in (True, False))
    assert crooked(plain).std() > 2.2 * plain.deviation.mean()
    assert np.std(crooked(fitted) / fitted.deviation[0].T) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("angles", [HALF, FULL[::3], HALF[:50]], ids=["half", "sparse", "wedge"])
@pytest.mark.parametrize("kind", ["ellipses", "tube", "wide"])
def test_a_flawless_scan_is_the_same_with_the_fits_as_without(make, kind, angles):
    shapes = TUBE if kind == "tube" else make.ellipses(3, 0.75 if kind == "ellipses" else 1.6)
    counts = make.counts(make.sinogram(shapes, angles))
    fitted, plain = (opened(counts, angles, fit=fit).read() for fit in (True, False))
    assert fitted.geometry == plain.geometry
    np.testing.assert_array_equal(fitted.sinograms, plain.sinograms)


@pytest.mark.parametrize("angles", [HALF, FULL], ids=["half", "full"])
def test_broad_rings_go_and_a_tubes_wall_stays(make, angles):
    y = make.sinogram([*TUBE, [1, 0.2, 0.1, 0.1, 0.1, 0]], angles, 192)
    offsets = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.1, 192), 5)
    found = opened(make.counts(y + offsets), angles, centre=95.5).read().sinograms[0].T
    left = ndimage.gaussian_filter(np.mean(found - y, axis=0), 1)
    assert np.diff(left).std() < 0.5 * np.diff(offsets).std()


def test_stripes_of_a_screen_that_has_moved_go_even_under_a_wedge(make):
    y, rng = make.sinogram(TUBE, HALF[:45], 192), np.random.default_rng(0)
    screen = ndimage.gaussian_filter(rng.normal(0, 0.15, 192), 1)
    moved = ndimage.shift(screen, 0.4, mode="nearest")
    told = {"angles": HALF[:45], "centre": 95.5, "flats": FLAT * np.exp(-screen)}
    found = ct.read_scan(make.counts(y + moved), **told).sinograms[0].T
    assert np.nanmean(found - y, axis=0).std() < 0.45 * (moved - screen).std()
