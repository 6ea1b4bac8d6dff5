"""Users' Flax modules are told when they train, however their switch is spelt."""

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax import nnx

import pair_jax as pj
from pair_jax.layers.own_networks import call, in_mode

X = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
Y = X @ np.tri(3, 5, 1, np.float32)


def drop(x, deterministic):
    return nn.Dropout(0.5, deterministic=deterministic)(x)


class Train(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return drop(x, not train)


class Training(nn.Module):
    @nn.compact
    def __call__(self, x, gain=1, *, training=True):
        return gain * drop(x, not training)


class Deterministic(nn.Module):
    deterministic: bool | None = None

    @nn.compact
    def __call__(self, x, deterministic=None):
        return drop(x, nn.merge_param("deterministic", self.deterministic, deterministic))


class Attribute(nn.Module):
    train: bool = False

    @nn.compact
    def __call__(self, x):
        return drop(x, not self.train)


MODULES = [
    Train(),
    Training(),
    Deterministic(),
    Deterministic(False),
    Attribute(),
    nn.remat(Train, static_argnums=(2,))(),
    nn.Sequential([abs, nn.Dropout(0.5)]),
    nn.Sequential([abs, nn.Sequential([Train()])]),
]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: type(module).__name__)
@pytest.mark.parametrize("training", [True, False])
def test_dropout_is_on_in_training_and_only_then(module, training):
    keys, ones = {"dropout": jax.random.key(0)}, np.ones((1, 64), np.float32)
    found = in_mode(module, training).apply({}, ones, training, rngs=keys, method=call)
    assert set(np.unique(found)) == ({0, 2} if training else {1})


def test_batch_statistics_are_learned_and_then_fixed(tmp_path):
    def network(outputs):
        return nn.Sequential([nn.Dense(4), nn.BatchNorm(), Train(), nn.Dense(outputs)])

    networks = pj.Networks(network(2), network(3), network(2), network(5))
    model = pj.fit(X, Y, networks=networks, epochs=1, calibrate=False)
    assert np.all(model.params["batch_stats"]["encode_data"]["layers_1"]["mean"] != 0)
    pj.save(model, tmp_path)
    again = pj.load(tmp_path, networks=networks)
    np.testing.assert_allclose(pj.invert(again, Y[:2]), pj.invert(model, Y)[:2], atol=1e-5)


@pytest.mark.parametrize(
    ("module", "cause"),
    [(nnx.Dropout(0.5), "flax.nnx module"), (nn.Dense, "is a class"), (abs, "flax.linen")],
)
def test_what_is_no_linen_module_is_refused_by_name(module, cause):
    with pytest.raises(TypeError, match=f"decode_data .*{cause}"):
        pj.fit(X, Y, networks=pj.Networks(*[nn.Dense(3)] * 3, module))
