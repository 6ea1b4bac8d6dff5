"""Recordings with a known nuisance, which NumPy and SciPy put there."""

import shutil

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import segyio

import pair_jax as pj
from pair_jax.cli import main
from pair_jax.report.metrics import rre


@pytest.fixture(scope="module")
def model(run):
    return pj.load(run)


@pytest.fixture(scope="module")
def clean(model, pairs):
    return pj.lsi(model, pairs[1], nuisance=False)


def with_gains(y, deviation=0.4):
    rng, (_, sources, receivers, _) = np.random.default_rng(0), y.shape
    logs = [rng.normal(0, deviation, shape) for shape in ((sources,), (2, receivers))]
    shots, wells = (np.exp(values - values.mean()) for values in logs)
    gains = shots[:, None] * np.repeat(wells, sources // 2, axis=0)
    return (y * gains[..., None]).astype(np.float32), gains


def turned(y, angle):
    padded = np.pad(y, [(0, 0)] * (y.ndim - 1) + [(0, 200)])
    return (scipy.signal.hilbert(padded) * np.exp(1j * angle)).real[..., : y.shape[-1]].astype("f4")


def test_clean_data_keep_their_answer(model, pairs, clean):
    found = pj.lsi(model, pairs[1])
    assert rre(found.x, pairs[0]) < 1.03 * rre(clean.x, pairs[0])
    assert not found.distrusted.any()
    assert np.median(found.nuisance.scale) == 1
    assert clean.nuisance is None


@pytest.mark.parametrize("unit", [1e-12, 30.0, -1e9])
def test_any_unit_serves(model, pairs, clean, unit):
    found = pj.lsi(model, np.float32(unit) * pairs[1])
    np.testing.assert_allclose(found.nuisance.scale, unit, rtol=0.25)
    assert rre(found.x, pairs[0]) < 1.1 * rre(clean.x, pairs[0])
    assert rre(np.asarray(found.y) / unit, pairs[1]) < 0.05


def test_gains_are_found(model, pairs, clean):
    y, gains = with_gains(pairs[1])
    found = pj.lsi(model, y)
    shots, wells = found.nuisance.source_gains, found.nuisance.receiver_gains
    assert np.std(np.log(shots[..., None] * np.repeat(wells, 3, axis=1) / gains)) < 0.06
    assert rre(found.x, pairs[0]) < 1.25 * rre(clean.x, pairs[0])
    assert found.misfit.mean() < 0.3 * pj.lsi(model, y, nuisance=False).misfit.mean()


def test_a_mistimed_shot_is_found(model, pairs):
    y = pairs[1].copy()
    y[:, 1] = scipy.ndimage.shift(y[:, 1], (0, 0, 1.5), order=5, mode="nearest")
    shifts = np.asarray(pj.lsi(model, y).nuisance.shifts)
    assert np.median(shifts[:, 1] - np.median(shifts, axis=1)) == pytest.approx(1.5, abs=0.4)


def test_the_wavelet_is_found(model, survey, pairs):
    taps = np.asarray(pj.lsi(model, turned(pairs[1], 0.5)).nuisance.filter)
    found = np.stack([scipy.ndimage.convolve1d(survey.wavelet(), one) for one in taps])
    assert rre(found, np.broadcast_to(turned(survey.wavelet(), 0.5), found.shape)) < 0.2


def test_bad_traces_are_named_and_do_no_harm(model, pairs, clean):
    y, rng = pairs[1].copy(), np.random.default_rng(0)
    y[:, 0, 3] *= -1
    y[:, 3:, 7] *= -1
    y[:, 2, 5] = 0
    y[:, 4, 1] = 5 * y.std() * rng.normal(size=y[:, 4, 1].shape)
    found = pj.lsi(model, y)
    expected = {"reversed": [[0, 3], [3, 7], [4, 7], [5, 7]], "dead": [[2, 5]], "wild": [[4, 1]]}
    for name, traces in expected.items():
        for one in getattr(found.nuisance, name):
            assert np.argwhere(one).tolist() == traces
    assert rre(found.x, pairs[0]) < 1.05 * rre(clean.x, pairs[0])


def test_a_recording_is_not_strange_and_is_covered(model, survey, pairs):
    y = pj.add_noise(1e5 * with_gains(turned(pairs[1], 0.3), 0.25)[0], 0.1)
    mask = pj.seismic.receiver_mask(0.5, survey)
    found = pj.lsi(model, y, mask, samples=4)
    assert pj.diagnose(model, y, mask, result=found).flagged.mean() < 0.25
    assert 0.8 < np.mean((found.lower <= pairs[0]) & (pairs[0] <= found.upper)) < 0.97
    assert np.median(found.noise) == pytest.approx(0.1, abs=0.03)


def test_a_sample_does_not_depend_on_its_batch_or_on_jit(model, pairs):
    y = np.stack([pj.add_noise(with_gains(pairs[1])[0], 0.2)[0], pairs[1][1], np.nan * pairs[1][2]])
    together = pj.lsi(model, y)
    assert together.ok.tolist() == [True, True, False]
    for index in range(2):
        np.testing.assert_allclose(pj.lsi(model, y[index]).x, together.x[index], rtol=1e-3)
    np.testing.assert_allclose(jax.jit(lambda y: pj.lsi(model, y).x)(y), together.x, rtol=5e-3)


def test_mlsi_estimates_its_source(model, survey, pairs):
    y, forward = 1e4 * turned(pairs[1][0], 0.4), pj.seismic.forward(survey)
    found = pj.mlsi(model, forward, y, start="lsi", iterations=5)
    assert float(found.nuisance.scale) == pytest.approx(1e4, rel=0.15)
    assert found.misfit < 0.1
    assert rre(np.asarray(found.y)[None], y[None]) == pytest.approx(float(found.misfit), abs=0.02)


@pytest.mark.slow
def test_any_preset_finds_the_nuisance_unasked(survey, pairs):
    x = pj.seismic.velocity_models(100, survey, seed=5).clip(*survey.velocity_range)
    linear = pj.seismic.fit(x, survey=survey, preset="linear", calibrate=False)
    plain = rre(pj.lsi(linear, pairs[1], nuisance=False).x, pairs[0])
    assert rre(pj.lsi(linear, pairs[1]).x, pairs[0]) < 1.05 * plain
    y = 1e3 * with_gains(pairs[1])[0]
    assert rre(pj.lsi(linear, y).x, pairs[0]) < 1.5 * plain
    assert rre(pj.lsi(linear, y, nuisance=False).x, pairs[0]) > 10 * plain


def test_a_run_without_one_says_how_to_learn_it(run, model, pairs, clean, tmp_path, capsys):
    older = shutil.copytree(run, tmp_path / "older")
    pj.save(model.replace(acquisition=None), older, overwrite=True)
    y = 1e3 * pairs[1][0]
    y[2, 5] = 0
    np.save(tmp_path / "y.npy", y)
    command = ["reconstruct", str(older), str(tmp_path / "y.npy"), "-o"]
    assert main([*command, str(tmp_path / "plain.npy")]) == 0
    assert "--nuisance" in capsys.readouterr().err
    assert main([*command, str(tmp_path / "found.npz"), "--nuisance"]) == 0
    with np.load(tmp_path / "found.npz") as found:
        assert found["scale"] == pytest.approx(1e3, rel=0.25)
        assert np.argwhere(found["dead"]).tolist() == [[2, 5]]
        assert rre(found["x"][None], np.asarray(clean.x[:1])) < 0.02


def test_only_a_calibrated_model_of_time_traces_has_a_nuisance():
    x = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.raises(ValueError, match="time traces"):
        pj.lsi(pj.fit(x, x.repeat(3, axis=1), preset="linear"), np.ones(6), nuisance=True)
    with pytest.raises(ValueError, match="calibrated model"):
        pj.lsi(pj.linear_pair(np.eye(2), np.eye(2), np.eye(2)), [1, 2], nuisance=True)


def test_segy_goes_in_at_its_own_interval_and_comes_out(run, survey, pairs, clean, tmp_path):
    paths = [str(tmp_path / name) for name in ("field.sgy", "found.sgy", "page.html")]
    y = 3e4 * scipy.signal.resample_poly(pairs[1][0], 4, 1, axis=-1)
    y[1, 2] *= -1
    segyio.tools.from_array2D(paths[0], y.reshape(-1, y.shape[-1]).astype("f4"), dt=2000)
    assert main(["reconstruct", str(run), paths[0], "-o", paths[1], "--report", paths[2]]) == 0
    with segyio.open(paths[1], ignore_geometry=True) as file:
        velocities, depths = file.trace.raw[:].T, file.samples
    np.testing.assert_allclose(depths, survey.spacing * np.arange(survey.model_shape[0]))
    assert rre(velocities[None], np.asarray(clean.x[:1])) < 0.02
    np.testing.assert_array_equal(pj.read(paths[1]), velocities)
    assert "polarity reversed (source 1, receiver 2)" in (tmp_path / "page.html").read_text("utf-8")


def test_simulated_gathers_come_back_from_segy(run, survey, pairs, tmp_path):
    np.save(tmp_path / "x.npy", pairs[0][0])
    assert main(["simulate", str(run), str(tmp_path / "x.npy"), "-o", str(tmp_path / "y.sgy")]) == 0
    found = pj.seismic.read_gathers(tmp_path / "y.sgy", survey)
    assert rre(found[None], pairs[1][:1]) < 1e-5
    with segyio.open(tmp_path / "y.sgy", ignore_geometry=True) as file:
        counts = file.bin[segyio.BinField.Traces], file.bin[segyio.BinField.AuxTraces]
    assert counts == (found.shape[1], 0)
