"""The general model on other physics than CT, and the pair that `fit` makes for large operators."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import scipy.ndimage
from skimage import data, restoration, transform

import pair_jax as pj
from pair_jax.families.plug_and_play import fit as plug_and_play
from pair_jax.general import shipped

TRUTH = transform.downscale_local_mean(data.camera()[64:320, 128:384], 4).astype("f")
KERNEL = np.outer(*[np.array([1, 4, 6, 4, 1], "f") / 16] * 2)


def blur(x):
    return jax.scipy.signal.convolve2d(x, KERNEL, "same")


def error(found, truth=TRUTH):
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def photo():
    y = pj.add_noise(scipy.ndimage.convolve(TRUTH, KERNEL, mode="constant")[None], 0.02)[0]
    return y, pj.lsi(pj.general_model(), y, forward=blur, samples=4)


def test_deblurring_beats_the_best_wiener_filter_and_bounds_the_noise(photo):
    y, found = photo
    padded = np.pad(y, 8)
    filtered = (restoration.wiener(padded, KERNEL, k, clip=False) for k in np.logspace(-3, 0, 10))
    assert error(found.x) < 0.7 * min(error(x[8:-8, 8:-8]) for x in filtered)
    assert 0.02 <= found.noise < 0.03
    assert 0.85 < np.mean((found.lower <= TRUTH) & (found.upper >= TRUTH)) < 0.95


def test_pixels_left_out_are_predicted_to_their_noise_but_say_nothing_of_fine_detail(photo):
    found = photo[1].left_out
    assert 0.018 < found.error < min(0.03, found.classical)
    assert 0.1 < found.untested < 0.8  # the share of frequencies at which the kernel is near 0


def test_data_of_another_physics_are_flagged(photo):
    y = photo[0]
    known = {"forward": blur, "deviation": 0.02 * np.sqrt(np.mean(y**2))}
    verdict = pj.diagnose(
        pj.general_model(), np.stack([y, y * (1 + np.arange(64) // 4 % 2)]), **known
    )
    assert verdict.flagged[1]
    assert verdict.p_value[1] < verdict.p_value[0]


@pytest.mark.slow
def test_a_denoiser_learns_from_random_weights():
    x = pj.ct.phantoms(34, size=24)
    y, physics = pj.add_noise(x[32:], 0.2), pj.operator(jnp.positive, (24, 24))
    settings = {"forward": physics, "preset": "quick-plug-and-play", "width": 8, "calibrate": False}
    untrained, trained = (
        error(pj.lsi(pj.fit(x[:32], steps=400, learning_rate=rate, **settings), y).x, x[32:])
        for rate in (1e-9, 0.008)
    )
    assert trained < 0.92 * untrained


@pytest.mark.slow
def test_fit_weighs_the_prior_by_the_examples_set_aside(monkeypatch):
    weak = plug_and_play.GENERAL.schedule.weighted(1 / 16)
    monkeypatch.setattr(
        plug_and_play, "PlugAndPlay", functools.partial(plug_and_play.PlugAndPlay, schedule=weak)
    )
    general = shipped("plug-and-play")
    monkeypatch.setattr(plug_and_play, "train_denoiser", lambda *_, **__: general.params.network)
    x = pj.ct.phantoms(36, size=32)
    model = pj.fit(x[:32], forward=blur, noise=0.05, preset="plug-and-play", calibrate=False)
    factor = model.architecture.schedule.weight / weak.weight
    y = pj.add_noise(np.stack([blur(one) for one in x[32:]]), 0.05)
    chosen, unchosen = (error(pj.lsi(model, y, prior_weight=w).x, x[32:]) for w in (1, 1 / factor))
    assert chosen < 0.9 * unchosen


def test_units_and_a_bad_neighbour_change_nothing(photo):
    y, alone = photo
    found = pj.lsi(pj.general_model(), [1e-9 * y, 1e9 * y, np.nan * y], forward=blur)
    assert error(1e9 * found.x[0], alone.x) < 5e-3 > error(1e-9 * found.x[1], alone.x)
    assert found.ok.tolist() == [True, True, False]


def test_negative_values_are_kept(photo):
    shift = np.full_like(TRUTH, 150)
    found = pj.lsi(pj.general_model(), photo[0] - blur(shift), forward=blur)
    assert error(found.x + shift) < 1.15 * error(photo[1].x)


def test_robust_drops_wild_entries(photo):
    wild = np.random.default_rng(0).random(TRUTH.shape) < 0.01
    found = pj.lsi(pj.general_model(), photo[0] + 200 * wild, forward=blur, robust=True)
    assert found.distrusted[wild].all()
    assert found.distrusted[~wild].mean() < 0.01
    assert error(found.x) < 1.1 * error(photo[1].x)


def test_an_operator_of_pylops_gives_the_same(photo):
    theirs = pylops.signalprocessing.Convolve2D(TRUTH.shape, KERNEL, offset=(2, 2))
    assert error(pj.lsi(pj.general_model(), photo[0], forward=theirs).x, photo[1].x) < 5e-3


def test_mri_keeps_the_phase_and_a_users_preconditioner_agrees():
    truth = TRUTH * np.exp(1j * np.linspace(-2, 3, 64)).astype("F")
    lines = (np.random.default_rng(0).random(64) < 0.35) | (np.abs(np.fft.fftfreq(64)) < 0.07)
    y = pj.add_noise(np.fft.fft2(truth)[None], 0.03)[0]
    found = pj.lsi(pj.general_model(), y, lines, forward=jnp.fft.fft2)
    assert error(found.x, truth) < 0.7 * error(np.fft.ifft2(y * lines), truth)

    def inverse(x, shift):
        return jnp.fft.ifft2(jnp.fft.fft2(x) / (64**2 * lines + shift))

    physics = pj.operator(jnp.fft.fft2, (64, 64), dtype=complex, preconditioner=inverse)
    assert error(pj.lsi(pj.general_model(), y, lines, forward=physics).x, found.x) < 0.01


def test_a_volume_gains_from_its_neighbouring_slices():
    truth = pj.ct.solids(1, size=24, seed=7)
    y = pj.add_noise(truth, 0.4)[0]
    whole, apart = (
        pj.lsi(
            pj.general_model(),
            y,
            forward=pj.operator(jnp.positive, shape),
            deviation=(y - truth).std(),
        )
        for shape in (y.shape, y.shape[1:])
    )
    assert error(whole.x, truth[0]) < 0.92 * error(apart.x, truth[0])


@pytest.mark.slow
def test_fit_builds_no_matrix_and_the_run_holds_its_physics(tmp_path):
    x = pj.ct.phantoms(10, size=132)
    model = pj.fit(x[:8], forward=blur, noise=0.03, preset="quick", steps=2, calibrate=False)
    assert model.architecture.family == "plug-and-play"
    y = pj.add_noise(np.stack([blur(one) for one in x[8:]]), 0.03)
    found = pj.lsi(model, y)
    assert error(found.x, x[8:]) < 0.7 * error(y, x[8:])
    assert found.x.min() >= 0
    assert error(pj.mlsi(model, blur, y, limits=(0, 0.3)).x, np.minimum(found.x, 0.3)) < 1e-3
    pj.save(model, tmp_path)
    assert error(pj.lsi(loaded := pj.load(tmp_path), y).x, found.x) < 1e-3
    assert error(pj.surrogate(loaded, x[:2]), np.stack([blur(one) for one in x[:2]])) < 1e-5


@pytest.mark.slow
def test_volumes_train_with_their_physics_or_from_pairs():
    def smear(volume):
        return (volume + jnp.roll(volume, 1, axis=0)) / 2

    x = pj.ct.solids(7, size=26)
    model = pj.fit(x[:6], forward=smear, noise=0.2, preset="quick", steps=2, calibrate=False)
    y = pj.add_noise(smear(x[6])[None], 0.2)
    assert error(pj.lsi(model, y).x, x[6:]) < 0.7 * error(y, x[6:])

    x = pj.ct.solids(304, size=8)
    y = pj.add_noise(np.stack([smear(one) for one in x]), 0.05)
    model = pj.fit(x[4:], y[4:], preset="quick", steps=20, calibrate=False)
    assert error(pj.lsi(model, y[:4]).x, x[:4]) < 0.7 * error(y[:4], x[:4])
