"""The model that ships, on exact line integrals of objects that it has never seen."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import tifffile
from skimage.data import shepp_logan_phantom
from skimage.transform import downscale_local_mean, radon

import pair_jax as pj
from pair_jax.cli import main
from pair_jax.ct import retrain
from pair_jax.families.size_free import general
from pair_jax.families.size_free.lessons import climb

ANGLES = np.arange(0, 180, 2.0)
MASKS = {"full": ANGLES >= 0, "wedge": ANGLES < 135, "sparse": ANGLES % 8 == 0}


@pytest.fixture(scope="module")
def head():
    """scikit-image's phantom and projector, on a grid three times as fine as ours."""
    # 399 pixels, so that the axis is the middle of both grids.
    fine = 0.022 * shepp_logan_phantom()[1:, 1:]
    integrals = downscale_local_mean(radon(fine, ANGLES), (3, 1))
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-integrals))
    forward = pj.ct.projector(pj.ct.Geometry(size=133, rays=133, angles=ANGLES), matrix_free=True)
    return forward, 3 * downscale_local_mean(fine, 3), np.log(5000 / counts), counts**-0.5


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("mask", MASKS)
def test_it_keeps_up_with_tv_on_tvs_ideal_object_and_its_intervals_hold(head, mask):
    forward, truth, y, deviation = head
    found = pj.lsi(pj.ct.general_model(), y, MASKS[mask], forward=forward, deviation=deviation)
    tv = pj.ct.tv(forward, y, MASKS[mask], deviation=deviation, tolerance=1e-3)
    assert error(found.x, truth) < 1.2 * error(tv, truth)
    assert np.mean(((found.lower <= truth) & (truth <= found.upper))[truth > 0]) > 0.8


def with_and_without_more(forward, y, mask, deviation):
    """The answer of `lsi`, and that of one climb, which is all that sound, complete data get."""
    model, y = pj.ct.general_model().with_physics(forward), y.astype("f")
    weights, params = (mask / deviation**2).astype("f"), model.params
    once = climb(model.architecture.ladder, params.coarse, params.fine, params.levels, y, weights)
    return pj.lsi(model, y, mask, deviation=deviation).x, once.scale * once.fine[-1].answer[-1]


def test_the_second_climb_and_the_refit_find_more_of_a_wedge(head):
    forward, ratios = head[0], []
    for truth in pj.ct.phantoms(3, size=133, seed=3):
        clean = np.asarray(forward(truth))
        deviation = np.full_like(clean, 0.003 * clean.max())
        y = np.random.default_rng(0).normal(clean, deviation)
        found, once = with_and_without_more(forward, y, MASKS["wedge"], deviation)
        ratios.append(error(found, truth) / error(once, truth))
    assert np.mean(ratios) < 0.96


def test_few_views_are_fitted_again_only_if_more_than_noise_is_left(head):
    (forward, _, y, deviation), mask = head, ANGLES % 6 == 0
    assert error(*with_and_without_more(forward, y, mask, deviation)) < 0.006
    hardened = 1.5 * np.log1p(y.clip(0))
    images = with_and_without_more(forward, hardened, mask, deviation / 4)
    refitted, once = (error(np.asarray(forward(x))[:, ~mask], hardened[:, ~mask]) for x in images)
    assert refitted < 0.99 * once


def test_an_error_that_a_wedge_would_magnify_is_allowed_for(head):
    """Each view has a ripple of its own."""
    forward, truth, y, deviation = head
    phases = np.random.default_rng(0).uniform(0, 6, len(ANGLES))
    y = y + 0.15 * np.sin(np.arange(len(y))[:, None] / 3 + phases)
    found, once = with_and_without_more(forward, y, MASKS["wedge"], deviation)
    assert error(found, truth) < 0.97 * error(once, truth)


def test_a_wedge_leaves_no_grain_where_tv_would_meet_the_finest_levels_noise(tmp_path):
    pj.ct.simulate_scan(path := tmp_path / "scan.h5", size=200, rows=1)
    scan, truth = pj.ct.read_scan(path), pj.read(f"{path}:/simulation/truth")
    forward, y = pj.ct.projector(scan.geometry, matrix_free=True), scan.sinograms
    found = pj.lsi(pj.ct.general_model(), y, forward=forward, deviation=scan.deviation)
    tv = pj.ct.tv(forward, y, deviation=scan.deviation, tolerance=1e-3)
    assert error(found.x, truth) < error(tv, truth)


def test_the_archive_is_small_and_holds_the_whole_model(tmp_path):
    assert len(general.ARCHIVE.read_bytes() + general.DENOISER.read_bytes()) < 10e6
    general.pack(model := pj.ct.general_model(), tmp_path / "again.npz")
    jax.tree.map(np.testing.assert_array_equal, general.unpack(tmp_path / "again.npz"), model)


def test_training_starts_from_it_unless_told_otherwise(monkeypatch):
    monkeypatch.setattr("pair_jax.families.size_free.lessons.train", lambda _, start, *rest: start)
    given = {"forward": pj.runs.SizeFree(size=32).forward(), "calibrate": False}
    images, shipped = pj.ct.phantoms(8, size=32), pj.ct.general_model().params
    adapted = pj.fit(images, **given).with_physics(None).params
    jax.tree.map(np.testing.assert_array_equal, adapted, shipped)
    fresh = pj.fit(images, from_scratch=True, **given).params
    assert not np.allclose(*(jax.tree.leaves(p.fine)[0] for p in (fresh, shipped)))


def test_the_first_command_of_the_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pj.ct.simulate_scan("scan.h5", size=64, rows=2)
    assert main(["reconstruct", "scan.h5", "-o", "volume.tif", "--report", "scan.html"]) == 0
    said, truth = capsys.readouterr().err, pj.read("scan.h5:/simulation/truth")
    assert "dead ray" in said
    assert main(["reconstruct", "--method", "fbp", "scan.h5", "-o", "fbp.npy"]) == 0
    assert error(tifffile.imread("volume.tif"), truth) < 0.5 * error(np.load("fbp.npy"), truth)
    assert "the general model" in (tmp_path / "scan.html").read_text(encoding="utf-8")


def test_going_further_keeps_half_of_the_fine_networks_change(monkeypatch):
    shipped = pj.ct.general_model()
    moved = shipped.replace(params=jax.tree.map(lambda weights: weights + 1, shipped.params))
    monkeypatch.setattr(retrain, "fit_size_free", lambda task, from_scratch: moved)
    found = retrain._fit_general(None, from_scratch=False).params
    for name, change in ("coarse", 1), ("fine", 0.5):
        after, before = (jax.tree.leaves(params[name])[0] for params in (found, shipped.params))
        np.testing.assert_allclose(after - before, change, atol=1e-5)


def test_retraining_never_replaces_a_file(tmp_path):
    (out := tmp_path / "general.npz").write_text("mine")
    command = [sys.executable, "-m", "pair_jax.ct.retrain", out]
    assert "exists" in subprocess.run(command, capture_output=True, text=True).stderr
    assert out.read_text() == "mine"


@pytest.mark.parametrize("size", [8, 33, 96])
def test_specimens_are_objects_in_air_and_follow_their_seed(size):
    x = pj.ct.phantoms(40, size=size, kind="general", seed=2)
    assert np.isfinite(x).all()
    assert x.min() == 0
    assert np.mean(x.max(axis=(1, 2)) > 0.1) > 0.9
    np.testing.assert_array_equal(x[:3], pj.ct.phantoms(3, size=size, kind="general", seed=2))


def test_a_bubble_that_is_lighter_than_its_bath_stays_negative(head):
    forward, truth, _, deviation = head
    bubble = np.hypot(*(np.indices(truth.shape) - 66.0)) < 9
    truth = np.where(bubble, -0.01, truth)
    y = np.random.default_rng(0).normal(forward(truth), deviation)
    found = pj.lsi(pj.ct.general_model(), y, forward=forward, deviation=deviation).x
    assert np.median(found[bubble]) == pytest.approx(-0.01, rel=0.1)
    assert error(found, truth) < error(pj.ct.fbp(forward, y), truth)
