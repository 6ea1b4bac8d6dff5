"""The model that ships, on exact line integrals of objects that it has never seen."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from skimage.transform import downscale_local_mean, radon

import pair_jax as pj
from pair_jax import general
from pair_jax.cli import main
from pair_jax.families.unrolled.multigrid import Stop
from pair_jax.families.unrolled.slices import Unrolled
from pair_jax.families.unrolled.training import Trainer
from pair_jax.inference.left_out import check_slab
from pair_jax.retraining.command import main as retrain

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
    # With all views of so few flat regions, TV is the true prior and wins by a tenth.
    assert error(found.x, truth) < (1.13 if mask == "full" else 1) * error(tv, truth)
    assert np.mean(((found.lower <= truth) & (truth <= found.upper))[truth > 0]) > 0.85


@pytest.fixture(scope="module")
def specimens(head):
    """Objects of the kind that it was calibrated on, with new seeds, at 20,000 photons."""
    x = pj.ct.phantoms(12, size=133, kind="general", seed=11)
    x[:, np.hypot(*(np.indices((133, 133)) - 66)) > 66] = 0
    x *= 4 / np.max(head[0](x), axis=(1, 2), keepdims=True)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-head[0](x)))
    return x, np.log(2e4 / counts), counts**-0.5


@pytest.mark.parametrize("mask", MASKS)
def test_it_beats_tv_on_specimens_and_a_90_percent_interval_holds_about_90(head, specimens, mask):
    forward, (x, y, deviation) = head[0], specimens
    found = pj.lsi(pj.ct.general_model(), y, MASKS[mask], forward=forward, deviation=deviation)
    tv = pj.ct.tv(forward, y[:4], MASKS[mask], deviation=deviation[:4], tolerance=1e-3)
    assert error(found.x[:4], x[:4]) < error(tv, x[:4])
    inside = pj.ct.general_model().calibration.inside(x)
    assert 0.85 < np.mean(((found.lower <= x) & (x <= found.upper))[inside]) < 0.96
    errors = np.array([error(*pair) for pair in zip(found.x, x, strict=True)])
    assert 2 / 3 < np.median(found.error / errors) < 3 / 2


@pytest.mark.slow
def test_training_sees_the_rounds_that_lsi_runs_at_every_level(head):
    """With a base of 32, these 133 pixels have the coarse, middle and finest levels of 512."""
    forward, truth, y, deviation = head
    model = pj.ct.general_model()
    model = model.replace(architecture=dataclasses.replace(model.architecture, base=32))
    model = model.with_physics(forward)
    multigrid, deviation = model.architecture.multigrid, np.where(MASKS["wedge"], deviation, np.inf)
    unrolled, mask = Unrolled(model.params, multigrid), MASKS["wedge"]
    _, whole = unrolled.until(y, deviation, None)
    assert [len(level.answer) for level in whole.coarse + whole.fine] == [1, 3, 2]
    assert (
        error(unrolled.start(y[None], deviation[None], np.zeros(1, y.dtype)).x[0], whole.x) < 1e-3
    )
    found = pj.lsi(model, y, deviation=deviation).x
    assert error(found, truth) < 0.7 * error(pj.ct.fbp(forward, y, mask), truth)
    first, second = unrolled.until(y, deviation, Stop("fine", 0))[1].fine[0].answer
    assert error(first, whole.fine[0].answer[0]) < 1e-3
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_a_wedge_leaves_no_grain_where_tv_would_meet_the_finest_levels_noise(tmp_path):
    pj.ct.simulate_scan(path := tmp_path / "scan.h5", size=200, rows=1)
    scan, truth = pj.ct.read_scan(path), pj.read(f"{path}:/simulation/truth")
    forward, y = pj.ct.projector(scan.geometry, matrix_free=True), scan.sinograms
    found = pj.lsi(pj.ct.general_model(), y, forward=forward, deviation=scan.deviation)
    tv = pj.ct.tv(forward, y, deviation=scan.deviation, tolerance=1e-3)
    assert error(found.x, truth) < error(tv, truth)


def test_the_archive_is_small_and_holds_the_whole_model(tmp_path):
    assert sum(path.stat().st_size for path in Path(general.__file__).parent.glob("*.npz")) < 12e6
    general.pack(model := pj.ct.general_model(), tmp_path / "again.npz")
    jax.tree.map(
        np.testing.assert_array_equal, general.unpack(tmp_path / "again.npz", "size-free"), model
    )


def test_training_starts_from_it_unless_told_otherwise(monkeypatch):
    monkeypatch.setattr("pair_jax.learning.stages.train", lambda _, start, *rest: start)
    given = {"forward": pj.runs.SizeFree(size=32).forward(), "calibrate": False}
    images, shipped = pj.ct.phantoms(8, size=32), pj.ct.general_model().params
    adapted = pj.fit(images, **given).with_physics(None).params
    jax.tree.map(np.testing.assert_array_equal, adapted, shipped)
    fresh = pj.fit(images, from_scratch=True, **given).params
    assert not np.allclose(*(jax.tree.leaves(p.fine)[0] for p in (fresh, shipped)))


@pytest.mark.slow
def test_the_first_command_of_the_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pj.ct.simulate_scan("scan.h5", size=64, rows=2)
    assert main(["reconstruct", "scan.h5", "-o", "volume.tif", "--report", "scan.html"]) == 0
    said, truth = capsys.readouterr().err, pj.read("scan.h5:/simulation/truth")
    assert "dead ray" in said
    assert main(["reconstruct", "--method", "fbp", "scan.h5", "-o", "fbp.npy"]) == 0
    assert error(tifffile.imread("volume.tif"), truth) < 0.5 * error(np.load("fbp.npy"), truth)
    assert "the general model" in (tmp_path / "scan.html").read_text(encoding="utf-8")


def test_retraining_never_replaces_a_file(tmp_path):
    (out := tmp_path / "general.npz").write_text("mine")
    command = [sys.executable, "-m", "pair_jax.ct.retrain", out]
    assert "exists" in subprocess.run(command, capture_output=True, text=True).stderr
    assert out.read_text() == "mine"


@pytest.mark.slow
def test_retraining_fills_its_budget_and_resumes_to_the_same_archive(tmp_path, monkeypatch):
    monkeypatch.setattr("pair_jax.families.unrolled.subjects.SLAB_SCANNERS", (0,))
    monkeypatch.setattr("pair_jax.retraining.size_free._SCANS", 12)
    monkeypatch.setattr(Trainer, "timed", lambda *_: (1.0, 4.0))
    command = [
        str(out := tmp_path / "new.npz"),
        "--volumes",
        "--size=32",
        "--minutes=1",
        "--epochs=1",
    ]
    retrain(command)
    # The rounds have 1.9 times these steps, which take four fifths of the minute.
    assert json.loads((tmp_path / "new.checkpoints/pace.json").read_text())["steps"] == 6
    new, shipped = general.unpack(out, "size-free"), pj.general_model()
    jax.tree.map(np.testing.assert_array_equal, new.params.coarse, shipped.params.coarse)
    assert not np.array_equal(*(jax.tree.leaves(m.params.volume)[0] for m in (new, shipped)))
    out.unlink()
    monkeypatch.setattr(Trainer, "timed", None)
    retrain(command)
    jax.tree.map(np.testing.assert_array_equal, general.unpack(out, "size-free").params, new.params)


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


@pytest.mark.slow
def test_a_lower_floor_is_tried_if_fbp_wins_and_kept_only_if_it_predicts_better(head):
    forward, truth, y, deviation = head
    rng, model = np.random.default_rng(0), pj.ct.general_model().with_physics(forward)
    fringes = ndimage.gaussian_filter(rng.normal(size=truth.shape), 1.5)
    fringed = truth + truth.std() * fringes / fringes.std() * (truth > 0)
    told = {"scored": True, "robust": False, "classical": 0.0}
    assert check_slab(model, y[None], deviation, **told).pedestal == 0
    y, deviation = rng.normal(forward(fringed), deviation / 4), deviation / 20
    checked = check_slab(model, y[None], deviation, **told)
    found = pj.lsi(model, y, deviation=deviation, check=checked).x
    assert checked.pedestal > 0
    assert error(found, fringed) < 0.8 * error(np.maximum(fringed, 0), fringed)
