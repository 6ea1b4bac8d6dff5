"""The first steps that `lsi`, `mlsi` and `diagnose` share: from a user's data to a real batch."""

from jax.typing import ArrayLike
from jaxtyping import PyTree

from pair_jax.core.nuisance import NuisanceModel, nuisance_type
from pair_jax.core.observations import Observations, observe
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.core.solver import Request, Rows, Solver
from pair_jax.inference.complex import data_in_parts
from pair_jax.inference.memory import remembered
from pair_jax.inference.zeros import zeros_as_gaps
from pair_jax.numerics.arrays import Data, Latents


def nuisance_model(model: Pair, wanted: bool | None) -> NuisanceModel | None:
    """The pair's own or, if it has none and one is ``wanted``, that of the examples it keeps."""
    if wanted is not None and not wanted:
        return None
    if wanted is None or model.acquisition:
        return model.acquisition
    if not model.calibration:
        raise ValueError("nuisance=True needs a calibrated model, which keeps examples to go by.")
    return _of_kept_examples(model.in_parts)


@remembered
def _of_kept_examples(model: Pair) -> NuisanceModel:
    return nuisance_type().of_examples(model.calibration.kept_pairs()[1])


def observe_for(
    model: Pair,
    y: ArrayLike,
    mask: ArrayLike | None,
    deviation: ArrayLike | None,
    nuisance: NuisanceModel | None,
) -> tuple[Observations, ArrayLike | None]:
    """The checked batch for ``model.in_parts``, and the mask as it was given, in parts too."""
    if not nuisance:  # which finds what is dead by itself
        y = zeros_as_gaps(y, model.data_shape, mask, deviation)
    y, mask, deviation = data_in_parts(model, y, mask, deviation)
    return observe(y, mask, model.in_parts.data_shape, model.dtype, deviation=deviation), mask


def posed(model: Pair, request: Request, start: Latents | None) -> tuple[Solver, Rows]:
    rows = model.rows(request.observed, request.options.space, start, request.levels)
    return model.architecture.solver(model, request), rows


def as_trained(model: Pair, result: Result, y: PyTree, mask: PyTree) -> tuple[Result, Data]:
    """A result and its data without any nuisance, to compare with clean examples."""
    known = nuisance_model(model, result.nuisance is not None)
    return known.as_trained(result, y, mask) if known else (result, y)
