"""A batch in which every sample has its own gaps, solved in one call and under ``jax.jit``."""

import jax
import numpy as np

import pair_jax as pj

# Smooth signals and their blurs. With known moments, the linear pair needs no training.
lags = np.subtract.outer(np.arange(64), np.arange(64))
covariance, blur = np.exp(-np.abs(lags) / 20), np.exp(-(lags**2) / 8) / 5
model = pj.linear_pair(blur, covariance, 0.01**2 * np.eye(64))

rng = np.random.default_rng(0)
truth = rng.multivariate_normal(np.zeros(64), covariance, 256)
data = truth @ blur.T + 0.01 * rng.normal(size=truth.shape)
data[rng.random(data.shape) < 0.6] = np.nan
data[7] = np.nan  # one empty sample does not spoil the rest

result = jax.jit(pj.lsi)(model, data)
print("Sample 7:", pj.Status(int(result.status[7])).name)

solved = np.asarray(result.ok)
truth, estimates = (
    truth[solved],
    {"LSI": result.x[solved], "direct": pj.invert(model, data[solved])},
)
for name, estimate in estimates.items():
    print(f"{name:6} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
