"""A pair of your own Flax networks, for a signal seen through 40 nonlinear sensors."""

import tempfile

import flax.linen as nn
import jax
import numpy as np

import pair_jax as pj


class Perceptron(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.Dense(self.outputs)(nn.tanh(nn.Dense(64)(x)))


rng = np.random.default_rng(0)
x = rng.normal(size=(1016, 3)) @ np.cos(np.outer([1, 2, 3], np.linspace(0, np.pi, 20)))
y = np.tanh(x @ rng.normal(size=(20, 40)) / 6)

networks = pj.Networks(
    encode_unknown=Perceptron(4),
    decode_unknown=Perceptron(20),
    encode_data=Perceptron(4),
    decode_data=Perceptron(40),
)
model = pj.fit(x[16:], y[16:], networks=networks, epochs=30, calibrate=False, progress=True)
with tempfile.TemporaryDirectory() as folder:
    pj.save(model, folder)
    model = pj.load(folder, networks=networks)  # a run holds weights, and never code

truth, measured = x[:16], np.arange(40) < 15
estimates = {"LSI": pj.lsi(model, y[:16], measured).x, "direct": pj.invert(model, y[:16], measured)}
for name, estimate in estimates.items():
    print(f"{name:6} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
