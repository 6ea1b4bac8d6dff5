"""The physics that a pair has only learned, when the user gives it too."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.core.observations import Observations
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, misfit_of
from pair_jax.numerics.arrays import Forward, at_full_precision
from pair_jax.numerics.parts import in_parts
from pair_jax.numerics.simulators import Traced, as_simulator
from pair_jax.numerics.wrapping import traceable


def true_physics(
    model: Pair, forward: Forward, limits: tuple[float, float] = (-math.inf, math.inf)
) -> tuple[Forward, bool]:
    """As a checked JAX function of one unknown, and whether it has a derivative."""
    if not callable(forward) and not hasattr(forward, "matvec"):
        raise TypeError(
            f"forward must be a function, got {type(forward).__name__}. mlsi takes the model, then "
            "the forward function, then the data."
        )
    is_complex = model.complexity.unknown
    dtype = np.result_type(model.dtype, np.complex64) if is_complex else model.dtype
    unknown = jax.ShapeDtypeStruct(model.unknown_shape, dtype)
    if simulator := as_simulator(forward, unknown):
        with jax.ensure_compile_time_eval():
            x = model.in_parts.decode_unknown(model.prior("x").mean[None])[0]
            usual = np.clip(model.support.bounded(x) if model.support else x, *limits)
        usual = usual[..., 0] + 1j * usual[..., 1] if is_complex else usual
        forward = Traced.tried_on(simulator, np.asarray(usual), model.dtype)
    else:
        forward = traceable(forward, model.unknown_shape, is_complex)
    y = jax.eval_shape(lambda x: forward(x), unknown)
    if y.shape != model.data_shape:
        raise ValueError(f"forward returns shape {y.shape}, but the data have {model.data_shape}.")
    if y.dtype.kind == "c" and not model.complexity.data:
        raise TypeError("forward returns complex numbers, but this model's data are real.")
    return forward, simulator is None or simulator.has_derivative


@at_full_precision
def with_true_misfit(model: Pair, forward: Forward, result: Result, seen: Observations) -> Result:
    """A batch in parts, whose misfit is that of its answer and not of its completed data."""
    physics = in_parts(forward, model.complexity)
    y = jax.lax.map(lambda x: physics(x), jnp.nan_to_num(result.x))
    misfit = misfit_of(y, seen.values, seen.mask, model.data_scaling.scale)
    return result.replace(misfit=jnp.where(result.ok, misfit, jnp.nan))
