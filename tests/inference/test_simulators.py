"""Physics in NumPy or SciPy: simulating with it, and solving through it."""

import logging
import os
import threading

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse

import pair_jax as pj
from pair_jax.learning import simulation

MATRIX = np.random.default_rng(0).normal(size=(12, 3))
X = np.random.default_rng(1).normal(0, 0.4, (80, 3))


def physics(x):
    return np.sinh(np.asarray(x) @ MATRIX.T)


def jacobian(x):
    return np.cosh(MATRIX @ x)[:, None] * MATRIX


@pytest.fixture(scope="module")
def model():
    return pj.fit(X, forward=physics, noise=0.01, preset="linear", calibrate=False)


def test_fit_simulates_as_the_user_would(model):
    own = pj.fit(X, pj.add_noise(physics(X), 0.01), preset="linear", calibrate=False)
    np.testing.assert_allclose(pj.lsi(model, physics(X)).x, pj.lsi(own, physics(X)).x, atol=1e-4)


@pytest.mark.parametrize(
    "forward",
    [
        physics,
        pj.Simulator(physics, jacobian=lambda x: sparse.csr_array(jacobian(x))),
        pj.Simulator(physics, adjoint=lambda x, w: w @ jacobian(x)),
    ],
    ids=["differences", "jacobian", "adjoint"],
)
def test_mlsi_finds_what_scipy_does(model, forward):
    y, mask = pj.add_noise(physics(X[:1]), 0.05)[0], np.arange(12) > 2
    best = scipy.optimize.least_squares(lambda x: (physics(x) - y)[mask], np.zeros(3)).x
    found = pj.mlsi(model, forward, y, mask, prior_weight=0)
    np.testing.assert_allclose(found.x, best, atol=2e-3)
    np.testing.assert_allclose(found.y, physics(found.x), atol=1e-5)


def test_mlsi_steps_back_from_a_solve_that_fails(model):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) in (3, 6):  # after the trial and the start
            raise ArithmeticError
        return physics(x)

    forward, truth = pj.Simulator(fragile, jacobian), np.array([0.2, -0.2, 0.1])
    found = pj.mlsi(model, forward, physics(truth), prior_weight=0)
    assert len(calls) > 6
    np.testing.assert_allclose(found.x, truth, atol=2e-3)


def test_the_misfit_is_the_answers_own(model):
    y, mask = physics(2 * X[:4]), np.arange(12) > 7
    found, plain = pj.lsi(model, y, mask, forward=physics), pj.lsi(model, y, mask)
    expected = np.linalg.norm((physics(found.x) - y)[:, mask], axis=1)
    np.testing.assert_allclose(found.misfit, expected / np.linalg.norm(y[:, mask], axis=1), 1e-3)
    np.testing.assert_array_equal(found.x, plain.x)


def test_failed_solves_are_left_out_and_a_broken_solver_is_named(caplog, model):
    def fragile(x):
        if np.asarray(x)[0] > 0.5:
            raise ArithmeticError("singular")
        return physics(x) * (np.nan if x[1] > 0.6 else 1)

    failed = np.sum((X[:, 0] > 0.5) | (X[:, 1] > 0.6))
    with caplog.at_level(logging.WARNING):
        fitted = pj.fit(
            X, forward=fragile, noise=0.01, preset="linear", subjects=np.arange(80) // 2
        )
    assert f"{failed} of 80 solves failed" in caplog.text
    assert "singular" in caplog.text
    np.testing.assert_allclose(pj.lsi(fitted, physics(X[0] / 3)).x, X[0] / 3, atol=0.05)
    with pytest.raises(ValueError, match=r"failed on each.*IndexError"):
        pj.fit(X, forward=lambda x: np.asarray(x)[7], preset="linear")
    with pytest.raises(ValueError, match="derivative failed"):
        pj.mlsi(model, pj.Simulator(physics, lambda x: MATRIX.T), physics(X[0]))


def test_simulation_resumes_unless_the_function_has_changed(tmp_path):
    calls = []

    def run(gain, stop=None):
        def counted(x):
            if len(calls) == stop:
                raise KeyboardInterrupt
            calls.append(x)
            return gain * physics(x)

        calls.clear()
        return simulation.simulate_all(pj.Simulator(counted), X, tmp_path, progress=False)

    with pytest.raises(KeyboardInterrupt):
        run(1, stop=40)
    np.testing.assert_allclose(run(1), physics(X), 1e-6)
    assert len(calls) == 1 + 80 - 32
    np.testing.assert_allclose(run(2), 2 * physics(X), 1e-6)


@pytest.mark.parametrize("held", [None, threading.Lock()], ids=["plain", "cannot be copied"])
def test_simulation_takes_other_processes_if_it_can(monkeypatch, held):
    monkeypatch.setattr(simulation, "_WORTH_SHARING", 0)
    monkeypatch.setattr(simulation, "core_count", lambda: 2)
    forward = pj.Simulator(lambda x: np.r_[x, os.getpid(), held is None])
    y = simulation.simulate_all(forward, X, None, progress=False)
    np.testing.assert_allclose(y[:, :3], X, 1e-6)
    assert (os.getpid() in y[:, 3]) == (held is not None)
