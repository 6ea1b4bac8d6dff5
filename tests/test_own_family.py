"""A family from outside the package is fitted, saved, loaded and reconstructs like any other."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax import registry


class Gain(pj.Record):
    matrix: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Toy(pj.Family[Gain]):
    """Both latents are the unknown, and the data are a matrix times it."""

    note: object = ((1, 2), "nested")

    family = "toy"
    params_type = Gain
    iterations = 30

    def encode_unknown(self, params, x):
        return x

    decode_unknown = latent_forward = latent_inverse = encode_unknown

    def encode_data(self, params, y):
        return y @ jax.numpy.linalg.pinv(params.matrix)

    def decode_data(self, params, z):
        return z @ params.matrix


def fit_toy(task, *, repeats: int = 1):
    x, y = task.examples.pairs()
    family = Toy(unknown_shape=x.shape[1:], data_shape=y.shape[1:])
    return pj.Pair.fitted(family, Gain(matrix=np.linalg.lstsq(x, y)[0]), x, y)


MATRIX = np.random.default_rng(0).normal(size=(3, 8))
X = np.random.default_rng(1).normal(size=(200, 3))
Y = X @ MATRIX + 0.01 * np.random.default_rng(2).normal(size=(200, 8))


@pytest.fixture(autouse=True)
def nothing_registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


def test_it_is_fitted_saved_loaded_and_reconstructs(tmp_path):
    pj.register_family(Toy, pj.Preset("toy", fit_toy, brief=True))
    model = pj.fit(X, Y, preset="toy", repeats=2)
    pj.save(model, tmp_path)
    loaded = pj.load(tmp_path)
    chex.assert_trees_all_equal(loaded, model)
    truth = np.random.default_rng(3).normal(size=(16, 3))
    result = pj.lsi(loaded, truth @ MATRIX, np.arange(8) > 1, samples=4)
    np.testing.assert_allclose(result.x, truth, atol=0.02)
    assert np.all(result.lower < result.upper)
    assert pj.diagnose(loaded, 50 * truth @ MATRIX).flagged.all()


def test_it_is_neither_saved_nor_loaded_unless_registered(tmp_path):
    model = pj.fit(X, Y, preset=pj.Preset("toy", fit_toy), calibrate=False)
    with pytest.raises(ValueError, match="register_family"):
        pj.save(model, tmp_path)
    pj.register_family(Toy)
    pj.save(model, tmp_path)
    registry._registered.clear()
    with pytest.raises(ValueError, match="'toy'.*register_family"):
        pj.load(tmp_path)


def test_settings_that_would_not_load_are_not_saved(tmp_path):
    pj.register_family(Toy)
    model = pj.fit(X, Y, preset=pj.Preset("toy", fit_toy), calibrate=False)
    odd = model.replace(architecture=dataclasses.replace(model.architecture, note=abs))
    with pytest.raises(ValueError, match="would not load"):
        pj.save(odd, tmp_path)


def test_built_in_names_are_kept():
    with pytest.raises(ValueError, match="built-in family"):
        pj.register_family(type("Other", (Toy,), {"family": "hybrid"}))
    with pytest.raises(ValueError, match="already a preset 'quick'"):
        pj.register_family(Toy, pj.Preset("quick", fit_toy))
