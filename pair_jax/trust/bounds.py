"""The paper's bounds on LSI's residual and error (section 3.2), beside what is observed."""

import dataclasses
import functools

import jax
import numpy as np
from jax.typing import ArrayLike

from pair_jax.core.observations import as_batch, as_mask
from pair_jax.core.pair import Pair
from pair_jax.inference.complex import data_in_parts, unknowns_in_parts
from pair_jax.inference.lsi import lsi
from pair_jax.learning.physics import batched_forward, is_affine, simulator
from pair_jax.numerics.arrays import AnyArray, Array, Forward
from pair_jax.numerics.batching import Batched, in_batches
from pair_jax.numerics.parts import in_parts
from pair_jax.trust.lipschitz import norms, operator_norm, sampled_constant, secants

_SLACK = 1e-3  # for rounding, when an assumption is checked
_MAPS = {
    name: jax.jit(getattr(Pair, name))
    for name in (
        "encode_unknown",
        "decode_unknown",
        "encode_data",
        "decode_data",
        "latent_forward",
        "latent_inverse",
    )
}


@dataclasses.dataclass(frozen=True)
class Bound:
    """One inequality, in the user's units.

    Attributes:
        observed: The largest left-hand side among the examples.
        terms: What the right-hand side is the sum of, by the constant that each is a multiple of.
        trivial: The largest left-hand side for an estimate of zero.
    """

    observed: float
    terms: dict[str, float]
    trivial: float

    @property
    def value(self) -> float:
        return sum(self.terms.values())

    @property
    def dominant(self) -> str:
        return max(self.terms, key=self.terms.__getitem__)

    @property
    def vacuous(self) -> bool:
        """Whether it allows more than guessing zero gives."""
        return self.value >= self.trivial


@dataclasses.dataclass(frozen=True)
class Bounds:
    """What `bounds` found.

    Attributes:
        completion: Statement 1, on ``‖P d_y(ẑ) − P y‖``.
        error: Proposition 1, on ``‖x̂ − x‖``.
        residual: Statement 2, on ``‖P A(x̂) − P y‖``.
        constants: By their names in the paper.
        exact: Whether the Lipschitz constants are operator norms. Otherwise they are lower
            estimates from sampling, and so is each bound.
        failures: The assumptions that do not hold on these examples, in words.
    """

    completion: Bound
    error: Bound
    residual: Bound
    constants: dict[str, float]
    exact: bool
    failures: tuple[str, ...]


def bounds(
    model: Pair,
    x: ArrayLike,
    y: ArrayLike,
    mask: ArrayLike,
    *,
    forward: Forward | None = None,
    prior_weight: float | None = None,
) -> Bounds:
    """Evaluate the bounds for a mask. Each supremum is taken over the examples.

    The error's is ``‖x̂ − x‖ ≤ L_dx (L_m L_ey (ε_y β_P / α_P + δ) + γ_m) + ε_x``.
    ``P`` is a mask, so ``L_P = β_P = 1``. ``α_P`` is the least share it keeps of ``d_y(ẑ) − y``.

    Args:
        x: A batch of true unknowns.
        y: Their complete data.
        forward: The physics ``A``, for Statement 2. Without it the surrogate stands in.
        prior_weight: As in `lsi`. The bounds are proved for 0.

    Examples:
        >>> import pair_jax as pj
        >>> model = pj.linear_pair(np.tri(3, 2), np.eye(2), 0.01 * np.eye(3))
        >>> x = np.random.default_rng(0).normal(size=(8, 2))
        >>> found = pj.bounds(model, x, x @ np.tri(3, 2).T, [True, True, False])
        >>> found.exact, sorted(found.error.terms)
        (True, ['delta', 'epsilon_x', 'epsilon_y', 'gamma_m'])
    """
    x = np.asarray(unknowns_in_parts(model, x, "x")[0])
    y, measured_parts, _ = data_in_parts(model, y, mask)
    mask = mask if measured_parts is None else measured_parts
    model, forward = model.in_parts, forward and in_parts(forward, model.complexity)
    y = np.asarray(as_batch(y, model.data_shape, "y", model.dtype)[0])
    if len(x) != len(y) or len(x) < 2 or not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError("bounds needs two or more examples of x, each with its complete data y.")
    kept, found = (
        as_mask(mask, y.shape),
        lsi(model, y, mask, prior_weight=prior_weight, check=False),
    )
    maps = {name: functools.partial(function, model) for name, function in _MAPS.items()}
    e_x, d_x, e_y, d_y, m_forward, m_inverse = (
        functools.partial(_apply, function) for function in maps.values()
    )
    z_x, z_y, z = e_x(x), e_y(y), np.asarray(found.z)
    mapped, gap, autoencoded = m_forward(z_x), d_y(z) - y, d_y(z_y) - y

    linear = model.architecture.exact_constants
    points = {"decode_unknown": m_inverse(z), "latent_inverse": z, "encode_data": y}
    l_dx, l_m, l_ey = (
        operator_norm(maps[name], at[0]) if linear else sampled_constant(maps[name], at)
        for name, at in points.items()
    )
    simulate = simulator(forward, x[0]) if forward else lambda x: d_y(m_forward(e_x(x)))
    clean, affine = simulate(x), len(x) > 2 and is_affine(simulate, x)
    if forward and affine:
        l_a = operator_norm(batched_forward(forward), x[0])
    elif linear and not forward:
        l_a = operator_norm(functools.partial(_surrogate, model), x[0])
    else:
        l_a = float(secants(x, clean).max())
    constants = {
        "epsilon_x": norms(d_x(z_x) - x).max(),
        "epsilon_y": norms(autoencoded).max(),
        "delta": norms(d_y(mapped) - y).max(),
        "gamma_m": norms(m_inverse(mapped) - z_x).max(),
        "noise": norms(y - clean).max(),
        "alpha_P": np.min(norms(kept * gap) / np.maximum(norms(gap), 1e-300)),
        "beta_P": 1.0,
    } | {"L_dx": l_dx, "L_m": l_m, "L_ey": l_ey, "L_A": l_a}
    c = {name: float(value) for name, value in constants.items()}
    error = {
        "epsilon_y": l_dx * l_m * l_ey * c["epsilon_y"] / max(c["alpha_P"], 1e-12),
        "delta": l_dx * l_m * l_ey * c["delta"],
        "gamma_m": l_dx * c["gamma_m"],
        "epsilon_x": c["epsilon_x"],
    }
    residual = {name: l_a * term for name, term in error.items()} | {"noise": c["noise"]}

    failures = []
    if np.any(norms(kept * gap) > (1 + _SLACK) * norms(kept * autoencoded) + _SLACK**2 * norms(y)):
        failures.append("LSI's latent fits the measured data less well than e_y(y) does.")
    if np.any(norms(e_y(d_y(z)) - e_y(d_y(mapped))) < (1 - _SLACK) * norms(z - mapped)):
        failures.append("e_y ∘ d_y brings some latents closer together.")
    failures += model.architecture.broken_assumptions
    measured, estimate = float(norms(kept * y).max()), np.asarray(found.x)
    return Bounds(
        Bound(float(norms(kept * gap).max()), {"epsilon_y": c["epsilon_y"]}, measured),
        Bound(float(norms(estimate - x).max()), error, float(norms(x).max())),
        Bound(float(norms(kept * (simulate(estimate) - y)).max()), residual, measured),
        c,
        linear and (affine or not forward),
        tuple(failures),
    )


def _apply(function: Batched, batch: AnyArray) -> np.ndarray:
    return np.asarray(in_batches(function, batch))


def _surrogate(model: Pair, x: Array) -> Array:
    return model.decode_data(model.latent_forward(model.encode_unknown(x)))
