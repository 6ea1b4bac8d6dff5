"""The Bayes-optimal linear pair (the paper's section 3.1), from data or from second moments."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pair_jax import limits
from pair_jax.core.pair import Pair
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.families.linear.model import Linear, LinearParams
from pair_jax.family import Preset
from pair_jax.learning.task import Symmetry, Task
from pair_jax.numerics.arrays import Shape, flatten
from pair_jax.numerics.linalg import leading_eigenpairs, principal_axes

_LEAST_NOISE = 1e-6  # of the data's variance: keeps LSI's normal matrix invertible


def fit_linear(
    task: Task, *, latent: int = 512, ridge: bool = False, symmetries: Sequence[Symmetry] = ()
) -> Pair:
    """The linear pair of the centred sample moments.

    Args:
        ridge: Shrink ``m←`` as cross-validation finds best, which noise-free data need.
    """
    x, y = task.examples.sample().pairs()
    variants = [(x, y), *(symmetry(x, y) for symmetry in symmetries)]
    x, y = (np.concatenate(arrays) for arrays in zip(*variants, strict=True))
    del variants
    scalings = Scaling.of(x), Scaling.of(y)
    means, axes, codes = [], [], []
    for values, scaling in zip((x, y), scalings, strict=True):
        centred = flatten(values)  # in place, as these are our own copies
        centred -= float(scaling.shift)
        centred /= float(scaling.scale)
        means.append(centred.mean(axis=0))
        centred -= means[-1]
        # Fewer latents than half the pairs, or the latent maps only memorise them.
        axes.append(principal_axes(centred, min(latent, max(len(x) // 2, 1))))
        codes.append(centred @ axes[-1][1].T)
    unexplained = (np.mean(np.einsum("ij,ij->i", centred, centred)) - axes[1][0].sum()) / y[0].size
    cross = codes[0].T @ codes[1] / len(x)
    pair = _assemble((x.shape[1:], y.shape[1:]), scalings, means, axes, cross, unexplained)
    if not ridge:
        return pair
    variances = axes[1][0]
    shrunk = (
        cross.T
        / (variances + _ridge_weight(codes[0], codes[1], variances, 1 + len(symmetries)))[:, None]
    )
    return pair.replace(params=pair.params.replace(inverse_map=jnp.asarray(shrunk, pair.dtype)))


PRESET = Preset("linear", fit_linear, sets_aside="never")
PRESETS = (PRESET,)


def _ridge_weight(
    targets: np.ndarray, codes: np.ndarray, variances: np.ndarray, copies: int
) -> float:
    """The best in five-fold cross-validation, where an example's ``copies`` share a fold."""
    folds = np.tile(np.arange(len(codes) // copies) % 5, copies)
    weights, errors = variances[0] * np.logspace(-6, -1, 11), np.zeros(11)
    for fold in range(5):
        a, b = codes[folds != fold].astype(float), targets[folds != fold]
        spectrum, axes = np.linalg.eigh(a.T @ a / len(a))
        rotated, cross = codes[folds == fold] @ axes, axes.T @ (a.T @ b) / len(a)
        errors += [
            np.sum((rotated / (spectrum + w) @ cross - targets[folds == fold]) ** 2)
            for w in weights
        ]
    return float(weights[np.argmin(errors)])


def linear_pair(
    forward: ArrayLike,
    unknown_moment: ArrayLike,
    noise_moment: ArrayLike,
    *,
    unknown_latent: int | None = None,
    data_latent: int | None = None,
) -> Pair:
    """The optimal linear pair for ``y = A x + ε``, in closed form.

    The bases are the leading eigenvectors of ``Γ_x`` and of ``Γ_y = A Γ_x Aᵀ + Γ_ε``, and
    ``M→ = U_yᵀ A U_x`` and ``M← = Σ_x² U_xᵀ Aᵀ U_y Σ_y⁻²`` (Hart et al., section 3.1).

    >>> model = linear_pair(np.eye(3), np.eye(3), np.eye(3))
    >>> model.decode_unknown(model.latent_inverse(model.encode_data(np.ones((1, 3)))))
    Array([[0.5, 0.5, 0.5]], dtype=float32)

    Args:
        forward: The matrix ``A``, of shape ``(q, n)``.
        unknown_moment: ``Γ_x = E[x xᵀ]``.
        noise_moment: ``Γ_ε = E[ε εᵀ]``.
        unknown_latent: The size of Z_X; by default ``n``.
        data_latent: The size of Z_Y; by default ``q``.
    """
    a, unknown, noise = (np.asarray(m, float) for m in (forward, unknown_moment, noise_moment))
    if a.ndim != 2 or unknown.shape != (a.shape[1],) * 2 or noise.shape != (a.shape[0],) * 2:
        raise ValueError(
            "Expected a (q, n) forward matrix with (n, n) and (q, q) moments, got "
            f"{a.shape}, {unknown.shape} and {noise.shape}."
        )
    for name, size in (("unknown_latent", unknown_latent), ("data_latent", data_latent)):
        limits.check(name, size or 1)
    q, n = a.shape
    axes = [
        leading_eigenpairs(unknown, unknown_latent or n),
        leading_eigenpairs(a @ unknown @ a.T + noise, data_latent or q),
    ]
    cross = axes[0][1] @ unknown @ a.T @ axes[1][1].T
    identity = Scaling(jnp.asarray(0.0, float), jnp.asarray(1.0, float))
    means = [np.zeros(n), np.zeros(q)]
    return _assemble(((n,), (q,)), (identity, identity), means, axes, cross, np.trace(noise) / q)


def _assemble(
    shapes: tuple[Shape, Shape],
    scalings: tuple[Scaling, Scaling],
    means: list[np.ndarray],
    axes: list[tuple[np.ndarray, np.ndarray]],
    cross: np.ndarray,
    noise_variance: float,
) -> Pair:
    """Each latent map is the regression of one code on the other, given their ``cross`` moment."""
    (unknown_variances, unknown_basis), (data_variances, data_basis) = axes
    params = LinearParams.on_device(
        scalings[1].scale.dtype,
        unknown_mean=means[0],
        unknown_basis=unknown_basis,
        data_mean=means[1],
        data_basis=data_basis,
        forward_map=cross / unknown_variances[:, None],
        inverse_map=cross.T / data_variances[:, None],
    )
    priors = {
        space: Gaussian(jnp.zeros_like(variances), jnp.diag(1 / variances))
        for space, variances in (("x", unknown_variances), ("y", data_variances))
    }
    noise_variance = max(noise_variance, _LEAST_NOISE * data_variances.sum() / len(means[1]))
    architecture = Linear(unknown_shape=shapes[0], data_shape=shapes[1])
    pair = Pair(architecture, params, scalings[0], scalings[1], jnp.asarray(noise_variance), priors)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, pair.dtype), pair)
