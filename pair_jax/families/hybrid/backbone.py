"""The linear part of the default pair, in closed form: latent, prior and data decoder."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from pair_jax.core.pair import Pair
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.families.hybrid.coverage import footprints
from pair_jax.families.hybrid.model import Hybrid
from pair_jax.families.hybrid.noise_probe import fit_probes
from pair_jax.families.hybrid.params import HybridParams
from pair_jax.families.hybrid.regression import is_white, regress
from pair_jax.layers.grid import is_image
from pair_jax.learning.augment import Augmenter
from pair_jax.learning.examples import Examples, chunks, floor_of
from pair_jax.learning.physics import Physics, matrix_of
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import Data, Unknowns, flatten, root_mean_square
from pair_jax.numerics.linalg import spd_inverse

_LEAST_NOISE = 5e-3  # of the data's deviation: keeps the normal matrix invertible in float32
_NO_FLOOR = -1e30


@dataclasses.dataclass(frozen=True)
class Backbone:
    """A pair without its network, and what training that network needs.

    Attributes:
        simulate: Noise-free data for any unknown, or None if only the given pairs can be trusted.
        levels: The least, usual and most noise to train for, relative to the data's norm.
    """

    pair: Pair[HybridParams]
    simulate: Callable[[Unknowns], Data] | None
    levels: tuple[float, float, float]


def fit_backbone(
    architecture: Hybrid,
    examples: Examples,
    held: tuple[np.ndarray, np.ndarray],
    physics: Physics | None,
    augmenter: Augmenter | None,
    latent: int,
    rng: np.random.Generator,
) -> Backbone:
    """Fit to ``examples``; the ``held`` pairs settle what the fit cannot judge by itself."""
    x, y = examples.sample(512 if physics else None).pairs()
    data_scaling = Scaling.of(y)
    x = examples.sample().unknowns() if physics else x
    scalings = Scaling.of(x), data_scaling
    (x_shift, x_scale), (y_shift, y_scale) = ((float(s.shift), float(s.scale)) for s in scalings)
    x_mean, y_mean = (values.mean(axis=0, dtype=float).astype(x.dtype) for values in (x, y))

    def centre(values: np.ndarray) -> np.ndarray:
        return flatten(values - x_mean) / x_scale

    def varied(count: int) -> np.ndarray:
        chosen = x[rng.permutation(len(x))[:count]]
        return augmenter(chosen, rng) if augmenter else chosen

    def draw(count: int) -> np.ndarray:
        return centre(varied(count))

    basis = architecture.fit_basis(draw, latent)

    def encode(values: np.ndarray) -> np.ndarray:
        return architecture.host_codes(centre(values), basis)

    if physics is None:
        centred = [flatten(values - y_mean) / y_scale for values in (y, held[1])]
        decoder = regress(encode(x), centred[0], encode(held[0]), centred[1])
    else:
        y_mean = physics.simulate(x_mean[None])[0]
        if physics.matrix is not None and basis is None:
            decoder = physics.matrix * x.dtype.type(x_scale / y_scale)
        else:
            decoder = matrix_of(physics.simulate, x.shape[1:], basis, x_scale) / y_scale

    def linear_data(values: np.ndarray) -> np.ndarray:
        codes = centre(values) if basis is None else encode(values)
        return y_mean + y_scale * (decoder @ codes.T).T.reshape(-1, *y_mean.shape)

    predicted = linear_data(held[0])
    residuals = flatten(held[1] - predicted) / y_scale
    deviation = max(float(np.sqrt(np.mean(residuals**2))), _LEAST_NOISE)
    can_simulate = physics is not None or is_white(residuals)
    clean = (physics.simulate if physics else linear_data)(varied(512))
    size = float(np.sqrt(np.mean(predicted**2))) / y_scale
    usual = deviation / size
    levels = (min(0.01, usual / 2) if can_simulate else usual, usual, max(0.22, 2.2 * usual))
    sizes = np.quantile(root_mean_square(clean) / y_scale, (0.1, 0.99))
    probes = fit_probes(
        (clean - y_mean) / y_scale,
        least=min(levels[0] * max(sizes[0], size / 3), deviation),
        usual=deviation,
        most=levels[2] * max(sizes[1], size),
        dtype=x.dtype,
    )

    held_codes = encode(held[0])
    wanted = np.clip(4 * held_codes.shape[1], len(x), 16 * len(x)) if augmenter else 0
    codes = [encode(part) for part in chunks(x)]
    codes += [encode(varied(256)) for _ in range(-(-wanted // min(256, len(x))))]
    precision = _precision(np.concatenate(codes), held_codes)
    weight = architecture.prior_weight * deviation**2
    fine_gain = architecture.fit_fine_gain(decoder, draw, weight, rng)
    floor, is_sparse = floor_of(x), scipy.sparse.issparse(decoder)
    directed = basis is None and is_image(x.shape[1:])
    params = HybridParams.on_device(
        x.dtype,
        unknown_mean=(x_mean.ravel() - x_shift) / x_scale,
        data_mean=(y_mean.ravel() - y_shift) / y_scale,
        complete_inverse=None,
        probes=probes,
        floor=_NO_FLOOR if floor is None else (floor - x_shift) / x_scale,
        blend=1.0,
        decoder=None if is_sparse else decoder,
        basis=basis,
        footprints=footprints(decoder, *x.shape[1:]) if directed else None,
        fine_gain=fine_gain,
    )
    if is_sparse:
        params = params.replace(sparse_decoder=sparse.pack(decoder.astype(x.dtype)))
    information = architecture.information(params, "y", np.ones(y_mean.shape, bool))
    inverse = spd_inverse(information + weight * precision)
    params = params.replace(complete_inverse=jnp.asarray(inverse))
    prior = Gaussian(jnp.zeros(len(precision), x.dtype), jnp.asarray(precision))
    variance = jnp.asarray(deviation**2, x.dtype)
    pair = Pair(architecture, params, scalings[0], data_scaling, variance, priors={"y": prior})
    simulate = physics.batched if physics else jax.tree_util.Partial(_regressed, pair)
    return Backbone(pair, simulate if can_simulate else None, levels)


def _regressed(pair: Pair, x: Unknowns) -> Data:
    return pair.decode_data(pair.encode_unknown(x))


def _precision(codes: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The inverse covariance, with the white share under which held-out codes are likeliest.

    That share is at least 1%, so that the data can speak where every example is empty.
    """
    variances, axes = scipy.linalg.eigh(codes.T @ codes / len(codes), driver="evd")
    candidates = np.maximum(variances, 0) + variances.mean() * np.logspace(-2, 0.5, 11)[:, None]
    surprise = np.log(candidates) + np.mean((held @ axes) ** 2, axis=0) / candidates
    whitened = axes / np.sqrt(candidates[np.argmin(surprise.sum(axis=1))]).astype(codes.dtype)
    return whitened @ whitened.T
