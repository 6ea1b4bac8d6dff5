"""The seismic presets and commands, on a small survey."""

import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.families.traces.fit import _ridge
from pair_jax.families.traces.spectra import log_spectra
from pair_jax.report.metrics import rre
from pair_jax.seismic.presets import _symmetries

pytest.importorskip("deepwave")


def test_lsi_makes_up_for_missing_receivers(run):
    errors = json.loads((run / "metrics.json").read_text())["ensembles"]["errors"]["missing75"]
    assert errors["lsi"] < 0.6 * min(errors["pair"], 1)
    assert errors["completed"] < 0.1
    assert "Member 2" in (run / "report.html").read_text(encoding="utf-8")


def test_mlsi_lowers_the_misfit_of_lsis_answer(run, survey, pairs):
    model, y, mask = pj.load(run), pairs[1][0], pj.seismic.receiver_mask(0.75, survey)
    forward = pj.seismic.forward(survey)
    before, after = (pj.mlsi(model, forward, y, mask, start="lsi", iterations=n) for n in (0, 5))
    np.testing.assert_allclose(before.x, np.clip(pj.lsi(model, y, mask).x, 1500, 3500), rtol=1e-4)
    assert after.misfit < 0.7 * before.misfit


def test_the_papers_ensemble_and_the_linear_solve_agree(run, survey, pairs):
    model, y, mask = pj.load(run), pairs[1][:1], pj.seismic.receiver_mask(0.25, survey)
    ensemble = pj.lsi(model, y, mask, samples=4, perturb=False, iterations=200)
    assert rre(ensemble.y_mean, np.asarray(pj.lsi(model, y, mask).y)) < 0.01
    assert ensemble.std.min() > 0
    assert ensemble.lower is None


def test_a_run_reconstructs_without_deepwave(run, pairs, tmp_path):
    np.save(tmp_path / "y.npy", pairs[1][0])
    script = """
import sys
sys.modules["torch"] = sys.modules["deepwave"] = None
from pair_jax.cli import main
assert main(sys.argv[1:]) == 0
assert main([*sys.argv[1:], "--method", "mlsi"]) == 2
"""
    flags = ["reconstruct", run, tmp_path / "y.npy", "--missing", "2:6", "-o", tmp_path / "x.npy"]
    done = subprocess.run([sys.executable, "-c", script, *flags], capture_output=True, text=True)
    assert (done.returncode, ".[seismic]" in done.stderr) == (0, True), done.stderr
    assert rre(np.load(tmp_path / "x.npy")[None], pairs[0][:1]) < 0.1


def test_mirrored_pairs_are_true_pairs(survey, pairs):
    symmetries = _symmetries(survey, pj.seismic.velocity_models(200, survey))
    assert len(symmetries) == 3
    for symmetry in symmetries:
        x, y = symmetry(*pairs)
        assert rre(y, pj.seismic.simulate(x, survey)) < 0.02
    graded = 1600 + 100 * np.arange(16.0)[:, None] + pj.seismic.velocity_models(200, survey) / 10
    assert len(_symmetries(survey, graded)) == 1
    assert not _symmetries(dataclasses.replace(survey, wells=(10, 170)), graded)


@pytest.mark.slow
def test_the_papers_networks_overfit_a_tiny_set(survey, pairs):
    x, y = (array[:4] for array in pairs)
    small = {"width": 16, "levels": 2, "layers": 1, "latent_channels": 2, "learning_rate": 3e-3}
    model = pj.seismic.fit(
        x, y, survey=survey, preset="paper", epochs=250, calibrate=False, **small
    )
    assert rre(pj.invert(model, y), x) < 0.4 * rre(np.broadcast_to(x.mean(axis=0), x.shape), x)


def test_a_delay_is_linear_in_the_log_spectrum():
    survey = pj.seismic.Survey()
    wavelets = [dataclasses.replace(survey, peak_time=t).wavelet() for t in (0.17, 0.4)]
    (change,) = np.diff(log_spectra(np.float32(wavelets), np.zeros(6, np.float32)), axis=0)
    frequencies = np.arange(1, 7) / (80 * 0.008)
    np.testing.assert_allclose(
        change, np.r_[np.zeros(6), -2 * np.pi * frequencies * 0.23], atol=1e-3
    )


@pytest.mark.parametrize("columns", [5, 30])
def test_left_out_estimates_equal_a_refit(monkeypatch, columns):
    monkeypatch.setattr("pair_jax.families.traces.fit._RIDGE_WEIGHTS", (2.0,))
    a, b = np.hsplit(np.random.default_rng(0).normal(size=(12, columns + 3)), [columns])
    refit = np.linalg.solve(a[2:].T @ a[2:] + 2 * np.eye(columns), a[2:].T @ b[2:])
    np.testing.assert_allclose(_ridge(a, b, 2)[1][:2], a[:2] @ refit)


def test_the_narrow_networks_take_sides_that_are_no_multiple_of_their_patch(survey, pairs):
    x, y = (array[:4] for array in pairs)
    small = {"width": 16, "levels": 1, "layers": 1, "latent_channels": 8, "symmetries": ()}
    model = pj.seismic.fit(
        x, y, survey=survey, preset="narrow", epochs=150, calibrate=False, **small
    )
    assert rre(pj.invert(model, y), x) < 0.6 * rre(np.broadcast_to(x.mean(axis=0), x.shape), x)
