"""The size-free pair, trained for a moment. Most of what is tested does not depend on training."""

import html

import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.cli import main
from pair_jax.families.unrolled import calibration, fit, subjects

IMAGES = pj.ct.phantoms(32, size=32)
TINY = {"width": 8, "rounds": 2, "base": 16, "steps": 16}
FAN = {"source_distance": 9.0, "detector_distance": 4.0, "ray_spacing": 0.16, "offset": 0.05}
# Unlike any scan in training: another size, unit, detector and set of angles.
GEOMETRY = pj.ct.Geometry(size=30, rays=46, angles=np.arange(3, 360, 5), pixel_size=0.11, **FAN)


def train(**settings):
    """As the command does it."""
    forward = pj.runs.SizeFree(size=32).forward()
    return pj.fit(IMAGES, forward=forward, preset="quick", **TINY | settings)


@pytest.fixture(scope="module", autouse=True)
def one_scanner():
    """Each further one is compiled. The coarse network still meets a fan beam."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subjects, "SCANNERS", (0,))
        patch.setattr(calibration, "SCANNERS", (0,))
        yield


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("size-free")
    np.save(folder / "train.npy", IMAGES)
    np.save(folder / "test.npy", pj.ct.phantoms(2, size=32, seed=1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "PRESETS", [preset.with_settings(**TINY) for preset in fit.PRESETS])
        flags = "--size", "32", "--preset", "quick", "--out", str(folder / "run")
        assert main(["train", "size-free", "--data", str(folder), *flags]) == 0
    return pj.Run(folder / "run")


@pytest.fixture(scope="module")
def prior(run):
    return run.model


@pytest.fixture(scope="module")
def scan():
    forward, x = pj.ct.projector(GEOMETRY, matrix_free=True), pj.ct.phantoms(2, size=30, seed=5)
    x *= 3 / np.max(forward(x))
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-forward(x)))
    return forward, x, np.log(1e4 / counts), counts**-0.5


def errors(found, x):
    return np.linalg.norm(found - x, axis=(1, 2)) / np.linalg.norm(x, axis=(1, 2))


def test_a_saved_prior_beats_fbp_on_another_scanner_with_gaps(prior, scan):
    forward, x, y, deviation = scan
    mask = np.arange(72) < 28
    found = pj.lsi(prior, y, mask, forward=forward, deviation=deviation)
    assert (errors(found.x, x) < 0.7 * errors(pj.ct.fbp(forward, y, mask), x)).all()
    np.testing.assert_allclose(found.y, forward(found.x), atol=1e-4)
    assert 0.85 < np.mean((found.lower <= x) & (x <= found.upper)) < 0.97  # the air counts too
    assert np.all(np.abs(np.log(found.error / errors(found.x, x))) < np.log(3))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_answer_follows_the_units_of_the_data(prior, scan, unit):
    forward, _, y, deviation = scan
    expected = pj.lsi(prior, y, forward=forward, deviation=deviation)
    found = pj.lsi(prior, unit * y, forward=forward, deviation=unit * deviation)
    assert errors(found.x / unit, expected.x).max() < 2e-3
    np.testing.assert_allclose(found.error, expected.error, rtol=0.01)


def test_an_infinite_deviation_is_a_gap_and_samples_do_not_affect_each_other(prior, scan):
    forward, _, y, deviation = scan
    mask = np.arange(72) % 3 == 0
    expected = pj.lsi(prior, y, mask, forward=forward, deviation=deviation).x
    wild = np.where(mask, y, 1e6) * [[[1]], [[np.nan]]]
    found = pj.lsi(prior, wild, forward=forward, deviation=np.where(mask, deviation, np.inf))
    np.testing.assert_array_equal(found.x[0], expected[0])
    assert found.status.tolist() == [pj.Status.CONVERGED, pj.Status.NO_DATA]


def test_an_empty_scanner_gives_an_empty_image(prior, scan):
    forward, _, y, deviation = scan
    assert not pj.lsi(prior, 0 * y, forward=forward, deviation=deviation).x.any()


def test_members_differ_by_about_the_noise_and_bad_data_are_flagged(prior, scan):
    forward, x, y, deviation = scan
    known = {"forward": forward, "deviation": deviation}
    found = pj.lsi(prior, y, samples=3, **known)
    assert found.samples.shape == (2, 3, 30, 30)
    assert 0 < found.std.mean() < 2 * np.abs(found.x - x).mean()
    shuffled = np.random.default_rng(0).permutation(y, axis=2)
    verdict = pj.diagnose(prior, np.stack([y[0], shuffled[0]]), **known)
    assert verdict.flagged[1]
    assert verdict.metrics["misalignment"][1] > verdict.metrics["misalignment"][0] + 0.5


def test_robust_finds_wild_entries_and_dead_rays_with_the_noise_unknown(scan):
    """By the general model, since the haze that a moment's training leaves is no noise either."""
    (forward, x, y, deviation), prior = scan, pj.general_model()
    clean = errors(pj.lsi(prior, y, forward=forward, deviation=deviation).x, x)
    corrupt = np.random.default_rng(1).random(y.shape) < 0.01
    corrupt[:, 20] = True
    spoilt = np.where(corrupt, 8.0, y)
    spoilt[:, 20] = 0
    found = pj.lsi(prior, spoilt, forward=forward, robust=True)
    assert found.distrusted[corrupt].all()
    assert found.distrusted[~corrupt].mean() < 0.03
    assert (errors(found.x, x) < 1.4 * clean).all()


def test_the_edges_of_clean_data_are_not_distrusted(scan):
    (forward, _, y, _), prior = scan, pj.general_model()
    assert pj.lsi(prior, y, forward=forward, robust=True).distrusted.mean() < 0.015


@pytest.mark.slow
def test_every_round_of_every_level_learns():
    """With this base, 72 pixels have the four levels that 512 have with the default one."""
    forward = pj.runs.SizeFree(size=72).forward()
    settings = TINY | {"rounds": 1, "steps": 30, "calibrate": False}
    model = pj.fit(pj.ct.phantoms(16, size=72), forward=forward, preset="quick", **settings)
    assert [one.unknown_shape[0] for one in model.params.levels] == [72, 36, 18, 9]
    for stack in model.params.coarse, model.params.fine:
        last = np.asarray(stack["params"]["Convolution_0"]["kernel"])
        assert np.abs(np.diff(last, axis=0)).max(axis=(1, 2)).min() > 0
    x = pj.ct.phantoms(2, size=72, seed=1)
    y, mask = pj.add_noise(forward(x), 0.03), np.array(forward.geometry.angles) < 135
    found = pj.lsi(model, y, mask).x
    assert (errors(found, x) / errors(pj.ct.fbp(forward, y, mask), x)).max() < 0.75


def test_killed_training_resumes_to_the_same_weights(prior, tmp_path):
    seen = []

    def kill(history):
        seen.append(history)
        if len(seen) == 10:  # after the fine network's first round
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(checkpoints=tmp_path, on_epoch=kill)
    resumed = train(checkpoints=tmp_path, calibrate=False).with_physics(None)
    jax.tree.map(np.testing.assert_array_equal, resumed.params, prior.params)


def test_misuse_is_named(prior, scan, linear, unseen):
    forward, _, y, _ = scan
    for call, error, cause in [
        (lambda: pj.lsi(prior, y), ValueError, "forward"),
        (lambda: pj.invert(prior, y), ValueError, "with_physics"),
        (lambda: pj.lsi(prior, y, forward=lambda x: x**2), ValueError, "linear"),
        (lambda: pj.lsi(prior, y[:, :-1], forward=forward), ValueError, r"\(46, 72\)"),
        (lambda: pj.lsi(prior, y, forward=forward, prior_weight=2), ValueError, "prior_weight"),
        (lambda: pj.mlsi(prior, forward, y, start=np.zeros(3)), ValueError, "own start"),
        (lambda: linear.with_physics(forward), ValueError, "takes no forward"),
    ]:
        with pytest.raises(error, match=cause):
            call()


def test_train_ct_is_size_free_past_256_and_resumes_as_such():
    stored = pj.runs.Ct(size=512).configured()
    assert stored == pj.runs.SizeFree(size=512)
    assert pj.runs.Ct().resuming(stored) == stored
    with pytest.raises(ValueError, match="size 512, not 400"):
        pj.runs.Ct(size=400).resuming(stored)


def test_the_run_reports_simulates_and_reconstructs(run, tmp_path):
    run.evaluate()
    scores, trust = run.metrics["scores"]["test"], run.metrics["trust"]["masks"]
    assert all(row["lsi"]["rre"] < row["fbp"]["rre"] for row in scores.values())
    assert 0.84 < trust["block"]["coverage"] < 0.97
    np.save(tmp_path / "x.npy", IMAGES[:2])
    run.simulate(tmp_path / "x.npy", tmp_path / "y.npy")
    run.reconstruct(tmp_path / "y.npy", tmp_path / "found.npy", missing="10:14")
    assert errors(np.load(tmp_path / "found.npy"), IMAGES[:2]).max() < 0.3


def test_a_scans_page_scores_each_method_on_views_left_out(run, tmp_path):
    scan, page = tmp_path / "<b>y.npy", tmp_path / "scan.html"
    np.save(tmp_path / "x.npy", IMAGES[:2])
    run.simulate(tmp_path / "x.npy", scan)
    done = run.reconstruct(scan, tmp_path / "found.mrc", method="fbp", report=page)
    assert max(done.held_out["lsi"], done.held_out["tv"]) < done.held_out["fbp"] < 0.3
    text = page.read_text(encoding="utf-8")
    assert f"{done.held_out['lsi']:.2%}" in text
    assert "predicts them better than FBP" in text
    assert done.warnings
    assert all(html.escape(line) in text for line in done.warnings)
    assert "<b>y" not in text
