"""Latent space inference: checking the request, choosing the solver, and running the batches."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pair_jax.family import AffineArchitecture, RefiningArchitecture
from pair_jax.inference.ensembles import Rows, check_samples, with_ensemble
from pair_jax.inference.linear_lsi import prepare
from pair_jax.inference.observations import Observations, as_batch, as_mask, observe
from pair_jax.inference.result import Result
from pair_jax.inference.solve import Options, solve
from pair_jax.numerics.arrays import Array
from pair_jax.numerics.batching import in_batches, is_traced, one_by_one
from pair_jax.pair import Pair


def lsi(
    model: Pair,
    y: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    space: Literal["y", "x"] = "y",
    noise: ArrayLike | None = None,
    robust: bool = False,
    samples: int | None = None,
    key: Array | int | None = None,
    perturb: bool = True,
    prior_weight: float | None = None,
    regulariser_z: Callable[[Array], Array] | None = None,
    regulariser_x: Callable[[Array], Array] | None = None,
    solver: Literal["auto", "linear", "lbfgs"] = "auto",
    iterations: int | None = None,
    start: ArrayLike | None = None,
    batching: Literal["auto", "vmap", "map"] = "auto",
) -> Result:
    """Reconstruct from incomplete data by latent space inference (Hart et al., section 3).

    In Z_Y, ``ẑ = argmin ‖P d_y(z) − y‖² + R(z)`` and ``x̂ = d_x(m←(ẑ))``.
    In Z_X, ``ẑ = argmin ‖P d_y(m→(z)) − y‖² + R(z)`` and ``x̂ = d_x(ẑ)``.

    >>> import pair_jax as pj
    >>> model = pj.linear_pair(np.eye(2), [[1, 0.9], [0.9, 1]], 1e-4 * np.eye(2))
    >>> np.round(pj.lsi(model, [1, np.nan]).x.tolist(), 2)
    array([1. , 0.9])

    Args:
        y: One sample or a batch. NaN means missing.
        mask: True where measured. It broadcasts against ``y``, so it may differ between samples.
        space: The latent space to search.
        noise: The noise's norm over that of the complete data (0.1 is 10%), for all samples or for
            each. The default model estimates it otherwise, and the others assume that of training.
        robust: Find corrupt entries, leave them out, and report them in ``distrusted``.
        samples: The size of an ensemble to add, with 90% intervals if the model is calibrated.
        key: A JAX key or a seed, for the ensemble.
        perturb: Give each member its own noise on the data and its own prior mean. False is the
            paper's ensemble, whose members differ only in the sample of ``e_y`` at which L-BFGS
            starts. That needs a variational pair, and gives no intervals.
        prior_weight: The weight in ``R`` of the latent's Gaussian prior, where 1 gives the most
            probable latent and 0 the paper's plain LSI. Each family has its own default.
        regulariser_z: Added to ``R``: a JAX function from one latent to a number, which weighs
            against the squared misfit in the data's own units.
        regulariser_x: The same, as a function of the estimate ``x̂``.
        solver: ``"linear"`` is exact, and needs an affine ``d_y`` and no regulariser. ``"lbfgs"``
            has a strong-Wolfe line search. ``"auto"`` takes the first that applies.
        iterations: The most iterations of L-BFGS: by default 10, or 25 for a variational pair.
        start: Where L-BFGS starts, for all samples or for each. By default it is ``e_y`` of the
            data with zeros in the gaps or, for the default model, the linear solution.
        batching: How L-BFGS runs over a batch: ``"vmap"`` all at once, or ``"map"`` one by one.
            ``"auto"`` takes ``"map"`` for networks on CPU, where it is far faster.

    Returns:
        A `Result`. A sample that cannot be solved has NaN estimates, and a status that says why.
    """
    _check_choice("space", space, ("y", "x"))
    _check_choice("batching", batching, ("auto", "vmap", "map"))
    check_samples(samples)
    iterations = model.architecture.iterations if iterations is None else iterations
    check_iterations(iterations)
    if samples and not perturb:
        if not model.architecture.variational:
            raise ValueError("perturb=False needs a variational pair, or all members are the same.")
        solver = "lbfgs"
    if not model.priors:
        raise ValueError("An encoder-decoder baseline has only the direct inverse: use invert.")
    chosen = _choose_solver(model, solver, bool(regulariser_z or regulariser_x))
    observed = observe(y, mask, model.data_shape, model.dtype)
    count = len(observed.values)
    levels = None if noise is None else _noise_levels(noise, count, model.dtype)
    if start is not None:
        start = for_each("start", start, model.prior(space).mean.shape, count, model.dtype)

    with jax.ensure_compile_time_eval():  # so that a mask can be prepared under jax.jit too
        weight = prior_strength(model, prior_weight, levels)
    factors, exact = None, False
    linear = chosen == "linear" or isinstance(model.architecture, RefiningArchitecture)
    if linear and not is_traced(model, weight):
        shared, exact = _shared_mask(observed, mask)
        factors = None if shared is None else prepare(model, shared.tobytes(), space, float(weight))
    if batching == "auto":
        convolutional = not isinstance(model.architecture, AffineArchitecture) or regulariser_x
        batching = "map" if jax.default_backend() == "cpu" and convolutional else "vmap"
    options = Options(
        space=space,
        solver=chosen,
        iterations=int(iterations),
        batching=batching,
        regulariser_z=regulariser_z,
        regulariser_x=regulariser_x,
        robust=bool(robust),
        exact=exact,
    )
    # Samples that run in turn gain nothing from a batch, and padding would cost whole solves.
    apply = one_by_one if (chosen, batching) == ("lbfgs", "map") else in_batches

    def run(rows: Rows) -> Result:
        return apply(functools.partial(solve, model, options, weight, factors), *rows)

    rows = Rows.of(model, space, observed, start, levels)
    result = run(rows)
    if samples:
        result = with_ensemble(model, space, run, rows, result, samples, key, perturb)
    return observed.as_given(result)


def check_iterations(iterations: Any) -> None:
    if not isinstance(iterations, int | np.integer) or iterations < 0:
        raise ValueError(f"iterations must be a whole number, 0 or more, got {iterations!r}.")


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def _choose_solver(model: Pair, solver: str, regularised: bool) -> str:
    _check_choice("solver", solver, ("auto", "linear", "lbfgs"))
    linear = isinstance(model.architecture, AffineArchitecture) and not regularised
    if solver == "linear" and not linear:
        raise ValueError("The linear solver needs an affine data decoder and no regulariser.")
    return "linear" if linear and solver != "lbfgs" else "lbfgs"


def for_each(name: str, values: Any, shape: tuple[int, ...], count: int, dtype: Any) -> Any:
    batch, _ = as_batch(values, shape, name, dtype)
    if len(batch) not in (1, count):
        raise ValueError(f"{name} has {len(batch)} entries for {count} samples.")
    if not is_traced(batch) and not np.isfinite(batch).all():
        raise ValueError(f"{name} holds NaN or infinities.")
    return (jnp if is_traced(batch) else np).broadcast_to(batch, (count, *shape))


def _noise_levels(noise: Any, count: int, dtype: Any) -> Any:
    levels = for_each("noise", noise, (), count, dtype)
    if not is_traced(levels) and not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"noise is a share of the data's norm, from 0 to 1 (0.1 is 10%): {noise}.")
    return levels


def prior_strength(model: Pair, prior_weight: float | None, levels: Any) -> Array:
    """``μ``, in normalised units."""
    if prior_weight is None:
        prior_weight = model.architecture.prior_weight
    elif not is_traced(prior_weight) and not 0 <= prior_weight < math.inf:
        raise ValueError(f"prior_weight must be 0 or more, got {prior_weight}.")
    variance = model.noise_variance
    # A refining pair keeps one weight for every noise level: its network adapts instead.
    if levels is not None and not isinstance(model.architecture, RefiningArchitecture):
        variance = (levels.mean() * model.data_scaling.size) ** 2
        variance += model.params.get("decoder_error", 0)
    return jnp.asarray(prior_weight * variance, model.dtype)


def _shared_mask(observed: Observations, given: Any) -> tuple[np.ndarray | None, bool]:
    """A mask worth preparing, and whether it is certain to be every sample's."""
    if not is_traced(observed.mask):
        shared = observed.shared_mask()
        return shared, shared is not None
    if is_traced(given):
        return None, False
    # Traced data may hide NaN, so the compiled program checks the mask again.
    masks = as_mask(True if given is None else given, observed.mask.shape)
    return (masks[0] if (masks == masks[0]).all() else None), False
