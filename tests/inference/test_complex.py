"""Complex unknowns and data, against closed forms in NumPy's own complex arithmetic."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import pair_jax as pj
from pair_jax.cli import main

RNG = np.random.default_rng(0)


def normal(*shape):
    return ((RNG.normal(size=shape) + 1j * RNG.normal(size=shape)) / 2**0.5).astype(np.complex64)


A, X = normal(24, 4), normal(640, 4)
Y = X @ A.T + 0.05 * normal(640, 24)
TRUTH = normal(64, 4)
DATA = TRUTH @ A.T + 0.05 * normal(64, 24)
MASK = np.arange(24) % 3 == 0


@pytest.fixture(scope="module")
def pair():
    return pj.fit(X, Y, preset="linear", latent=8)


def relative(found, wanted):
    return np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted)


def posterior_mean(y, weights):
    normal_matrix = A.conj().T @ (weights[:, None] * A) + np.eye(4)
    return np.linalg.solve(normal_matrix, A.conj().T @ (weights * y).T).T


def test_lsi_gives_the_posterior_mean_in_the_users_shapes(pair):
    found = pj.lsi(pair, DATA, MASK)
    assert (pair.unknown_shape, pair.data_shape) == ((4,), (24,))
    assert found.x.dtype == found.y.dtype == np.complex64
    assert relative(found.x, posterior_mean(DATA, MASK / 0.05**2)) < 0.02
    assert relative(found.y, TRUTH @ A.T) < 0.05
    assert relative(pj.invert(pair, DATA), TRUTH) < 0.03
    assert relative(pj.surrogate(pair, TRUTH[0]), A @ TRUTH[0]) < 0.02
    assert relative(pair.decode_unknown(pair.encode_unknown(TRUTH)), TRUTH) < 1e-3


def test_nan_in_either_part_and_a_masked_array_are_gaps(pair):
    wanted = pj.lsi(pair, DATA, MASK).x
    for y in (
        np.where(MASK, DATA, complex(np.nan, 1e6)),
        np.where(MASK, DATA, complex(1e6, np.nan)),
        np.ma.array(np.where(MASK, DATA, 1e6), mask=~np.broadcast_to(MASK, DATA.shape)),
    ):
        assert relative(pj.lsi(pair, y).x, wanted) < 1e-4


def test_a_deviation_is_that_of_the_complex_noise(pair):
    deviation = np.linspace(0.5, 4, 24)
    y = TRUTH @ A.T + deviation * normal(64, 24)
    found = pj.lsi(pair, y, deviation=deviation, prior_weight=1.0)
    wanted, doubled = (posterior_mean(y, k / deviation**2) for k in (1, 0.5))
    assert relative(found.x, wanted) < 0.4 * relative(doubled, wanted)
    np.testing.assert_allclose(found.deviation[0], deviation, rtol=1e-5)


def test_each_part_has_its_interval_and_the_diagnosis_sees_wrong_units(pair):
    found = pj.lsi(pair, DATA, MASK, samples=5)
    assert found.samples.shape == (64, 5, 4)
    assert found.std.dtype == np.float32
    for part in (np.real, np.imag):
        inside = (part(found.lower) <= part(TRUTH)) & (part(TRUTH) <= part(found.upper))
        assert 0.8 < inside.mean() < 0.99
    assert pj.diagnose(pair, DATA, MASK, result=found).flagged.mean() < 0.2
    assert pj.diagnose(pair, 30j * DATA, MASK).flagged.all()


def test_mlsi_descends_through_complex_physics(pair):
    def physics(x):
        return jnp.asarray(A) @ (x + 0.1j * x * x.conj())

    y = np.stack([physics(x) for x in TRUTH[:2]])
    assert relative(pj.mlsi(pair, physics, y, MASK, prior_weight=0.0).x, TRUTH[:2]) < 5e-3


def test_gradients_follow_jaxs_convention(pair):
    def loss(y):
        return jnp.sum(jnp.abs(pj.lsi(pair, y, MASK).x) ** 2)

    step = 0.05 * normal(24)
    slope = (loss(DATA[0] + step) - loss(DATA[0] - step)) / 2
    assert np.real(np.sum(jax.grad(loss)(DATA[0]) * step)) == pytest.approx(float(slope), rel=0.01)


def test_a_regulariser_sees_the_complex_estimate(pair):
    found = pj.lsi(pair, DATA[0], regulariser_x=lambda x: 1e4 * jnp.sum(x.imag**2), iterations=50)
    assert np.abs(found.x.imag).max() < 0.02 < np.abs(found.x.real).max()


def test_robust_bounds_and_design_take_complex_pairs(pair):
    y = DATA[:4].copy()
    y[:, 5] += 40j
    found = pj.lsi(pair, y, robust=True)
    assert found.distrusted.shape == y.shape
    assert found.distrusted[:, 5].all()
    error = pj.bounds(pair, TRUTH, DATA, MASK, forward=lambda x: jnp.asarray(A) @ x).error
    errors = np.linalg.norm(pj.lsi(pair, DATA, MASK).x - TRUTH, axis=1)
    assert error.observed == pytest.approx(errors.max(), rel=1e-3)
    assert set(pj.design(pair, 5, axis=-1, allowed=range(8, 24))) <= set(range(8, 24))


def test_a_real_unknown_keeps_both_parts_of_its_simulated_data():
    model = pj.fit(X.real, forward=lambda x: 1j * A.real @ x, preset="linear", calibrate=False)
    found = pj.lsi(model, 1j * TRUTH.real @ A.real.T)
    assert found.x.dtype == np.float32
    assert relative(found.x, TRUTH.real) < 0.03


def test_noise_is_circular_and_of_the_size_asked_for():
    noise = pj.add_noise(np.ones((1, 4000), complex), 0.1)[0] - 1
    assert np.linalg.norm(noise) == pytest.approx(0.1 * 4000**0.5, rel=1e-4)
    assert abs(np.mean(noise**2)) < 0.1 * np.mean(np.abs(noise) ** 2)


def test_a_missing_or_surplus_part_is_named(pair):
    real = pj.linear_pair(np.eye(2), np.eye(2), np.eye(2))
    with pytest.raises(TypeError, match="Magnitudes cannot"):
        pj.lsi(pair, np.abs(DATA))
    with pytest.raises(TypeError, match="real numbers for this model"):
        pj.lsi(real, np.ma.array([1j, 1]))
    with pytest.raises(TypeError, match="forward returns complex"):
        pj.mlsi(real, jnp.fft.fft, [1, 2])
    with pytest.raises(TypeError, match="y is real"):
        pj.fit(X, np.abs(Y), forward=lambda x: A @ x)
    with pytest.raises(ValueError, match=r"shape \(24,\), or a batch of them, got \(64, 23\)"):
        pj.lsi(pair, DATA[:, 1:])


def write_records(path, values, names):
    records = np.empty(values.shape, [(name, ">f8") for name in names])
    for name in names:
        records[name] = values.real if name.lower()[0] == "r" else values.imag
    with h5py.File(path, "w") as file:
        file["data"] = records


@pytest.mark.parametrize("names", [("real", "imag"), ("r", "i"), ("Im", "Re")])
def test_hdf5_records_of_two_parts_are_complex(tmp_path, names):
    write_records(tmp_path / "y.h5", DATA, names)
    np.testing.assert_array_equal(pj.read(tmp_path / "y.h5"), DATA)


@pytest.mark.slow
def test_the_commands_take_complex_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("pairs.mat", {"x": X, "y": Y})
    write_records("y.h5", np.where(np.arange(24) < 3, np.nan, DATA), ("real", "imag"))
    np.save("x.npy", TRUTH.astype(">c16"))
    for command in (
        "train pairs --x pairs.mat --y pairs.mat --preset linear --out run",
        "reconstruct run y.h5 --missing 3:9 --samples 4 -o out.npz --report page.html",
        "reconstruct run y.h5 -o out.mat",
        "simulate run x.npy --noise 0 -o y.npy",
    ):
        assert not main(command.split())
    assert pj.Run("run").metrics["scores"]["test"]["full"]["lsi"]["rre"] < 0.03
    assert relative(np.load("out.npz")["x"], TRUTH) < 0.04 > relative(pj.read("out.mat"), TRUTH)
    assert relative(np.load("y.npy"), TRUTH @ A.T) < 0.02
    np.save("magnitudes.npy", np.abs(DATA))
    with pytest.raises(ValueError, match="holds real numbers, but this run's data are complex"):
        pj.Run("run").reconstruct("magnitudes.npy", "x.npz")
