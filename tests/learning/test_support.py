import numpy as np
import pytest

import pair_jax as pj
from pair_jax.learning.examples import Examples
from pair_jax.learning.support import support_of

RNG = np.random.default_rng(0)


def support(x):
    return support_of(Examples(x, x, np.arange(len(x))))


def test_each_entry_of_a_vector_has_the_bounds_that_its_examples_show():
    even, normal = RNG.uniform(2, 5, 1000), RNG.normal(size=1000)
    found = support(np.stack([even, normal, np.exp(normal), normal + 20], axis=1))
    least = [2, -np.inf, np.exp(normal.min()), (normal.min() + 20) / 2]
    np.testing.assert_allclose(found.low, least, rtol=0.01)
    np.testing.assert_allclose(found.high, [5, np.inf, np.inf, np.inf], rtol=0.01)
    assert support(RNG.normal(size=(1000, 16, 16))) is None


def test_one_late_example_ends_the_classes():
    x = RNG.integers(3, size=(600, 20)).astype("f")
    assert support(x).classes.tolist() == [0, 1, 2]
    x[-1] = np.linspace(0, 2, 20)
    assert support(x).classes is None


def test_a_model_of_linear_pairs_gives_calibrated_probabilities():
    x = RNG.choice([1.0, 4.0], (1500, 6))
    y = x @ RNG.normal(size=(6, 12)) + 3 * RNG.normal(size=(1500, 12))
    model = pj.fit(x[:1000], y[:1000], preset="quick-hybrid", calibrate=False, steps=20)
    found = pj.lsi(model, y[1000:], np.arange(12) > 2)
    chances = np.asarray(found.probabilities[..., 1])
    assert found.x.min() >= 1
    assert found.x.max() <= 4
    for band in (chances < 0.2, np.abs(chances - 0.5) < 0.2, chances > 0.8):
        assert np.mean(x[1000:][band] == 4) == pytest.approx(chances[band].mean(), abs=0.1)
