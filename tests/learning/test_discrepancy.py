"""Measurements with a gain, a drift and an error of one shape, which the simulations lack."""

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.learning.discrepancy import Discrepancy
from pair_jax.learning.examples import Examples

RNG = np.random.default_rng(0)
MATRIX, USUAL = RNG.normal(size=(4, 60)), RNG.normal(0, 5, 60)
FAULT = MATRIX[0] + RNG.normal(0, 0.3, 60)  # which looks much like the first unknown
X = RNG.normal(size=(1000, 4))


def forward(x):
    return USUAL + np.asarray(x) @ MATRIX


def measure(x, gain=1.2, drift=-0.1, fault=1.0):
    rng = np.random.default_rng(len(x))
    errors = fault * rng.normal(size=(len(x), 1)) * FAULT + rng.normal(0, 0.02, (len(x), 60))
    return (1 + drift) * USUAL + gain * x @ MATRIX + errors


def test_gain_and_drift_are_found_also_with_gaps():
    y = np.where(RNG.random((5, 60)) < 0.2, np.nan, measure(X[:5], fault=0))
    found = Discrepancy.of(Examples(X, forward(X), np.arange(1000)), y, X[:5], forward(X[:5]))
    np.testing.assert_allclose(found.weights.mean(axis=0), [0.2, -0.1], atol=0.01)


@pytest.mark.parametrize("known", ["forward", "pairs"])
def test_a_few_measured_pairs_teach_a_model_to_see_past_the_difference(known):
    given = {"forward": forward} if known == "forward" else {"y": forward(X)}
    new, settings = X[-50:], {"preset": "linear", "calibrate": False}
    plain = pj.fit(X, forward=forward, noise=0.01, **settings)
    taught = pj.fit(X, **given, measured=(X[:8], measure(X[:8])), **settings)
    errors = [np.linalg.norm(pj.lsi(model, measure(new)).x - new) for model in (taught, plain)]
    assert errors[0] < 0.6 * errors[1]


def test_data_alone_show_a_drift():
    new, settings = X[-50:], {"preset": "linear", "calibrate": False}
    y, real = forward(X) + RNG.normal(0, 0.02, (1000, 60)), measure(new, 1, -0.3, 0)
    models = pj.fit(X, y, measured=real[:4], **settings), pj.fit(X, y, **settings)
    errors = [np.linalg.norm(pj.lsi(model, real, np.arange(60) < 12).x - new) for model in models]
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        (np.ones((3, 59)), "measured data of shape"),
        ((X[:2], np.ones((3, 60))), "2 unknowns but 3"),
        ((np.ones((3, 5)), np.ones((3, 60))), "measured unknowns of shape"),
        (np.full((3, 60), np.nan), "some finite entries"),
    ],
)
def test_wrong_measurements_are_refused(measured, message):
    with pytest.raises(ValueError, match=message):
        pj.fit(X, forward(X), measured=measured)
