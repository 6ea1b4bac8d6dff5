"""Latent space inference: checking the request, and handing it to the family's solver."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from pair_jax import limits
from pair_jax.core.observations import Observations, as_batch, observe
from pair_jax.core.pair import Pair
from pair_jax.core.result import LeftOut, Result, noise_left
from pair_jax.core.solver import Options, Request, Rows
from pair_jax.inference.complex import OfParts, joined
from pair_jax.inference.ensembles import check_samples, with_ensemble
from pair_jax.inference.left_out import checked, lowered, widened
from pair_jax.inference.preparation import nuisance_model, observe_for, posed
from pair_jax.inference.true_physics import true_physics, with_true_misfit
from pair_jax.numerics.arrays import Array, Data, Forward, PerSample, Scalar, Shape
from pair_jax.numerics.batching import is_traced, namespace


def lsi(
    model: Pair,
    y: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    forward: Forward | None = None,
    volume: bool = False,
    space: Literal["y", "x"] = "y",
    noise: ArrayLike | None = None,
    deviation: ArrayLike | None = None,
    check: bool | LeftOut | None = None,
    robust: bool = False,
    nuisance: bool | None = None,
    samples: int | None = None,
    key: Array | int | None = None,
    perturb: bool = True,
    prior_weight: float | None = None,
    regulariser_z: Callable[[Float[Array, " latent"]], Scalar] | None = None,
    regulariser_x: Callable[[Float[Array, "*unknown"]], Scalar] | None = None,
    solver: Literal["auto", "linear", "lbfgs", "jaxopt"] = "auto",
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
        y: One sample or a batch. NaN means missing. With no mask, so does an exact zero in noisy
            data.
        mask: True where measured. It broadcasts against ``y``, so it may differ between samples.
        forward: For a size-free pair, the physics: ``ct.projector(geometry)``, any linear JAX
            function, or an operator with an adjoint. See `operator`. Any other pair has learned
            its physics, and uses this only to give the ``misfit`` of ``forward(x)``.
        volume: The batch is the rows of one CT scan, in order, so a size-free pair takes each
            slice with its neighbours. Otherwise no sample affects another.
        space: The latent space to search.
        noise: The noise's norm over that of the complete data (0.1 is 10%), for all samples or for
            each. Otherwise the ``check`` chooses it.
        deviation: In place of ``noise``, the standard deviation of each entry's noise, in the
            data's units. It broadcasts against ``y``, and an infinite one means missing. Entries
            then count by ``1 / deviation²``. For complex noise ``n`` it is the root of ``E|n|²``.
        check: First solve without an eighth of the measurements, report in ``left_out`` how well
            they are predicted, and choose the level of noise by that. It is on unless the noise is
            stated, which would then give only its shape. False halves the time. Give the
            ``left_out`` of one earlier sample to take its choices, with the same ``deviation``.
        robust: Find corrupt entries, leave them out, and report them in ``distrusted``.
        nuisance: For time traces, estimate their unit, gains, wavelet and timing, and find those
            that are reversed, dead or wild. See `Nuisance`. It is on for a model trained with it.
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
            has a strong-Wolfe line search. ``"auto"`` takes the first that applies. ``"jaxopt"`` is
            that library's L-BFGS, which takes the same steps more slowly.
        iterations: The most iterations of L-BFGS: by default 10, or 25 for a variational pair.
        start: Where L-BFGS starts, for all samples or for each. By default it is ``e_y`` of the
            data with zeros in the gaps or, for the default model, the linear solution.
        batching: How L-BFGS runs over a batch: ``"vmap"`` all at once, or ``"map"`` one by one.
            ``"auto"`` takes ``"map"`` for convolutions on CPU, where it is far faster.

    Returns:
        A `Result`. A sample that cannot be solved has NaN estimates, and a status that says why.
    """
    if forward is not None and model.architecture.takes_physics:
        model, forward = model.with_physics(forward, y), None
    elif forward is not None:
        forward = true_physics(model, forward)[0]
    if volume and not model.architecture.reach:
        raise ValueError(
            "volume=True needs a size-free pair, such as ct.general_model(), and a ct.projector. "
            "For other physics, give a forward that takes the whole volume."
        )
    _check_choice("space", space, ("y", "x"))
    _check_choice("batching", batching, ("auto", "vmap", "map"))
    _check_choice("solver", solver, ("auto", "linear", "lbfgs", "jaxopt"))
    is_jaxopt, solver = solver == "jaxopt", "lbfgs" if solver == "jaxopt" else solver
    iterations = model.architecture.iterations if iterations is None else iterations
    limits.check("iterations", iterations)
    if samples and not perturb:
        if not model.architecture.variational:
            raise ValueError("perturb=False needs a variational pair, or all members are the same.")
        solver = "lbfgs"
    if noise is not None and deviation is not None:
        raise ValueError("Give either noise or deviation, not both.")
    earlier, check = (check, False) if isinstance(check, LeftOut) else (None, check)
    deviation = _at_level(deviation, earlier)
    acquisition = nuisance_model(model, nuisance)
    observed, mask = observe_for(model, y, mask, deviation, acquisition)
    if regulariser_x and model.complexity.unknown:
        regulariser_x = OfParts(regulariser_x)
    given, model = model, model.in_parts
    count = len(observed.values)
    check_samples(samples, model, observed)
    levels = None if noise is None else _noise_levels(noise, count, model.dtype)
    recorded = observed
    if acquisition:
        state, observed = acquisition.search(observed, functools.partial(completed, model))
        mask = mask if is_traced(observed.mask) else observed.mask
        if noise is None and deviation is None:
            observed = acquisition.with_noise(state, observed)
    options = Options(
        space=space,
        solver=solver,
        iterations=int(iterations),
        batching=batching,
        regulariser_z=regulariser_z,
        regulariser_x=regulariser_x,
        robust=bool(robust),
        jaxopt=is_jaxopt,
        volume=bool(volume),
    )
    if start is not None:
        start = for_each("start", start, model.prior(space).mean.shape, count, model.dtype)
    request = Request(
        options=options, observed=observed, mask=mask, levels=levels, prior_weight=prior_weight
    )
    if check is None:
        check = noise is None and deviation is None
    if check:
        chosen, rows, result = checked(model, request, start)
    else:
        chosen, rows = posed(model, request, start)
        rows = lowered(rows, earlier) if earlier else rows
        result = widened(chosen.run(rows), earlier) if earlier else chosen.run(rows)
    if acquisition and observed.deviation is not None and deviation is None:
        # That estimate is only for weighing.
        level = noise_left(result.y, observed.values, observed.mask, model.data_scaling.scale)
        result = result.replace(deviation=None, noise=level)
    if acquisition:
        result = result.replace(nuisance=acquisition.named(state))
    if model.support:
        result = model.support.estimated(result)
    if forward is not None:
        result = with_true_misfit(given, forward, result, observed)
    if samples:
        result = with_ensemble(model, space, chosen, rows, result, samples, key, perturb)
    if acquisition:
        result = acquisition.as_recorded(result, recorded.mask)
    return joined(given, observed.as_given(result))


def lsi_in_blocks(
    model: Pair,
    blocks: Iterable[tuple[ArrayLike, ArrayLike | None]],
    *,
    noise: float | None = None,
    robust: bool = False,
    check: LeftOut | None = None,
) -> Iterator[Result]:
    """``lsi(..., volume=True)`` with only a few slices in memory.

    Args:
        blocks: The volume's data and their deviations, a few rows at a time. Only NaN is a gap.
    """

    def rows(y: ArrayLike, deviation: ArrayLike | None) -> Rows:
        observed = observe(
            y,
            None,
            model.data_shape,
            model.dtype,
            strict=False,
            deviation=_at_level(deviation, check),
        )
        levels = None if noise is None else _noise_levels(noise, len(observed.values), model.dtype)
        found = model.rows(observed, level=levels)
        return lowered(found, check) if check else found

    solver = model.architecture.volume_solver(model, robust=robust)
    results = solver.stream(itertools.starmap(rows, blocks))
    return (widened(result, check) for result in results) if check else results


def _at_level(deviation: ArrayLike | None, earlier: LeftOut | None) -> ArrayLike | None:
    if earlier is None:
        return deviation
    if deviation is None or np.size(earlier.factor) != 1:
        raise ValueError("check takes the left_out of one sample, and its deviation with it.")
    return np.ravel(earlier.factor)[0] * namespace(deviation).asarray(deviation)


def completed(model: Pair, observed: Observations) -> Data:
    return lsi(model, observed.values, observed.mask, nuisance=False, check=False).y


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def for_each(
    name: str, values: ArrayLike, shape: Shape, count: int, dtype: np.dtype
) -> Float[Array, "batch ..."]:
    batch, _ = as_batch(values, shape, name, dtype)
    if len(batch) not in (1, count):
        raise ValueError(f"{name} has {len(batch)} entries for {count} samples.")
    if not is_traced(batch) and not np.isfinite(batch).all():
        raise ValueError(f"{name} holds NaN or infinities.")
    return namespace(batch).broadcast_to(batch, (count, *shape))


def _noise_levels(noise: ArrayLike, count: int, dtype: np.dtype) -> PerSample:
    levels = for_each("noise", noise, (), count, dtype)
    if not is_traced(levels) and not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"noise is a share of the data's norm, from 0 to 1 (0.1 is 10%): {noise}.")
    return levels
