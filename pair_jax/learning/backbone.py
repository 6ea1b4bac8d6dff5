"""The linear part of the default pair, in closed form: latent, prior and data decoder."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from pair_jax import sparse
from pair_jax.learning.augment import Augmenter
from pair_jax.learning.physics import Simulator, matrix_of
from pair_jax.learning.regression import is_white, regress
from pair_jax.linalg import gram, principal_axes, spd_inverse
from pair_jax.networks.hybrid import Hybrid
from pair_jax.networks.noise_probe import fit_probes
from pair_jax.pair import Gaussian, Pair, Params, Scaling, flatten, root_mean_square

_LEAST_NOISE = 5e-3  # of the data's deviation: keeps the normal matrix invertible in float32
_NO_FLOOR = -1e30


@dataclasses.dataclass(frozen=True)
class Backbone:
    """A pair without its network, and what training that network needs.

    Attributes:
        simulate: Noise-free data for any unknown, or None if only the given pairs can be trusted.
        levels: The least, usual and most noise to train for, relative to the data's norm.
    """

    pair: Pair
    simulate: Simulator | None
    levels: tuple[float, float, float]


def floor_of(x: np.ndarray) -> float | None:
    """The least value, if so many entries have it that it must be a physical bound, such as air."""
    return float(x.min()) if np.mean(x == x.min()) > 0.02 else None


def fit_backbone(
    architecture: Hybrid,
    x: np.ndarray,
    y: np.ndarray,
    held: tuple[np.ndarray, np.ndarray],
    physics: Simulator | None,
    augmenter: Augmenter | None,
    latent: int,
    rng: np.random.Generator,
) -> Backbone:
    """Fit to ``x`` and ``y``; the ``held`` pairs settle what the fit cannot judge by itself."""
    scalings = Scaling.of(x), Scaling.of(y)
    (x_shift, x_scale), (y_shift, y_scale) = ((float(s.shift), float(s.scale)) for s in scalings)
    x_mean, y_mean = (values.mean(axis=0, dtype=float).astype(x.dtype) for values in (x, y))

    def centre(values: np.ndarray) -> np.ndarray:
        return flatten(values - x_mean) / x_scale

    varied = x
    if augmenter:
        copies = int(np.clip(4 * min(x[0].size, latent) // len(x), 1, 16))
        varied = np.concatenate([x, *(augmenter(x, rng) for _ in range(copies))])
    params: Params = {"unknown_mean": (x_mean.ravel() - x_shift) / x_scale}
    basis = None
    if x[0].size > latent:
        chosen = rng.permutation(len(varied))[: 2 * latent]
        basis = params["basis"] = principal_axes(centre(varied[chosen]), latent // 2)[1]

    def encode(values: np.ndarray) -> np.ndarray:
        return centre(values) if basis is None else centre(values) @ basis.T

    if physics:
        y_mean = physics(x_mean[None])[0]
        decoder = matrix_of(physics, x.shape[1:], basis, x_scale) / y_scale
    else:
        centred = [flatten(values - y_mean) / y_scale for values in (y, held[1])]
        decoder = regress(encode(x), centred[0], encode(held[0]), centred[1])

    def linear_data(values: np.ndarray) -> np.ndarray:
        return y_mean + y_scale * (decoder @ encode(values).T).T.reshape(-1, *y.shape[1:])

    residuals = flatten(held[1] - linear_data(held[0])) / y_scale
    deviation = max(float(np.sqrt(np.mean(residuals**2))), _LEAST_NOISE)
    simulate = physics or (linear_data if is_white(residuals) else None)
    clean = (simulate or linear_data)(varied[rng.permutation(len(varied))[:512]])
    size = float(np.sqrt(np.mean((simulate or linear_data)(held[0]) ** 2))) / y_scale
    usual = deviation / size
    levels = (min(0.01, usual / 2) if simulate else usual, usual, max(0.22, 2.2 * usual))
    sizes = np.quantile(root_mean_square(clean) / y_scale, (0.1, 0.99))
    params["probes"] = fit_probes(
        (clean - y_mean) / y_scale,
        least=min(levels[0] * max(sizes[0], size / 3), deviation),
        usual=deviation,
        most=levels[2] * max(sizes[1], size),
    )

    precision = _precision(encode(varied), encode(held[0]))
    weight = architecture.prior_weight * deviation**2
    normal = gram(decoder, np.ones(decoder.shape[0], bool)) + weight * precision
    params["complete_inverse"] = spd_inverse(normal)
    params["data_mean"] = (y_mean.ravel() - y_shift) / y_scale
    floor = floor_of(x)
    params["floor"] = _NO_FLOOR if floor is None else (floor - x_shift) / x_scale
    params["blend"] = 1.0
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), params)
    if scipy.sparse.issparse(decoder):
        params["sparse_decoder"] = sparse.pack(decoder.astype(x.dtype))
    else:
        params["decoder"] = jnp.asarray(decoder, x.dtype)
    prior = Gaussian(jnp.zeros(len(precision), x.dtype), jnp.asarray(precision))
    pair = Pair(architecture, params, *scalings, jnp.asarray(deviation**2, x.dtype), {"y": prior})
    return Backbone(pair, simulate, levels)


def _precision(codes: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The inverse covariance, with the white share under which held-out codes are likeliest.

    That share is at least 1%, so that the data can speak where every example is empty.
    """
    variances, axes = scipy.linalg.eigh(codes.T @ codes / len(codes), driver="evd")
    candidates = np.maximum(variances, 0) + variances.mean() * np.logspace(-2, 0.5, 11)[:, None]
    surprise = np.log(candidates) + np.mean((held @ axes) ** 2, axis=0) / candidates
    whitened = axes / np.sqrt(candidates[np.argmin(surprise.sum(axis=1))]).astype(codes.dtype)
    return whitened @ whitened.T
