"""What `lsi` asks of a family's solver, and what it hands over."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from pair_jax.inference.observations import Observations, as_mask
from pair_jax.inference.result import Result
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    Flags,
    HostMask,
    Latents,
    Masks,
    PerSample,
    Scalar,
    at_full_precision,
)
from pair_jax.numerics.batching import in_batches, is_traced, on_each_core
from pair_jax.pair import Pair


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The choices that shape the compiled program. `lsi` describes them."""

    space: str
    solver: str
    iterations: int
    batching: str
    regulariser_z: Callable[[Float[Array, " latent"]], Scalar] | None
    regulariser_x: Callable[[Float[Array, "*unknown"]], Scalar] | None
    robust: bool
    jaxopt: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `lsi` that a solver is made from.

    ``mask`` is as it was given, and each entry's noise is ``observed.deviation``.
    """

    options: Options
    observed: Observations
    mask: ArrayLike | None
    levels: Float[AnyArray, " batch"] | None
    prior_weight: float | None

    def shared_mask(self) -> tuple[HostMask | None, bool]:
        """A mask worth preparing, and whether it is certain to be every sample's."""
        if not is_traced(self.observed.mask):
            shared = self.observed.shared_mask()
            return shared, shared is not None
        if is_traced(self.mask):
            return None, False
        # Traced data may hide NaN, so the compiled program checks the mask again.
        masks = as_mask(True if self.mask is None else self.mask, self.observed.mask.shape)
        return (masks[0] if (masks == masks[0]).all() else None), False


class Rows(NamedTuple):
    """What differs from sample to sample. The first three are as in `Observations`.

    Attributes:
        start: Where to start, if that was given.
        level: The noise level, if that was given.
        deviation: Each entry's noise in the data's units, if that was given. Zero where missing.
        pull: How far an ensemble moves the prior's mean. None for a pair without priors.
        jitter: By how many deviations of ``e_y`` it moves the start. Likewise.
    """

    values: Data
    mask: Masks
    infinite: Flags
    start: Latents | None
    level: PerSample | None
    deviation: Data | None
    pull: Latents
    jitter: Latents

    @classmethod
    def of(
        cls, model: Pair, space: str, observed: Observations, start: PyTree, level: PyTree
    ) -> "Rows":
        means = [model.prior(name).mean if model.priors else None for name in (space, "y")]
        zero, count = np.zeros((), model.dtype), len(observed.values)
        pull, jitter = jax.tree.map(lambda mean: np.broadcast_to(zero, (count, len(mean))), means)
        arrays = observed.values, observed.mask, observed.infinite
        return cls(*arrays, start, level, observed.deviation, pull, jitter)


class Solver(struct.PyTreeNode):
    """LSI for one model and one request. Its fields are the arguments of a compiled program."""

    def solve(self, rows: Rows) -> Result:
        """One batch, under ``jax.jit``. Rows of zeros pad it, and no row may affect another."""
        raise NotImplementedError

    @property
    def in_turn(self) -> bool:
        """Whether samples gain nothing from a batch, so that padding would cost whole solves."""
        return False

    def run(self, rows: Rows) -> Result:
        """Any number of rows."""
        apply = on_each_core if self.in_turn else in_batches
        return apply(functools.partial(solve, self), *rows)

    def members(
        self, rows: Rows, result: Result, count: int, key: Array
    ) -> tuple[Array, Array] | None:
        """Each row's ensemble and its data, if there is a better way than solving it again."""
        return None


@jax.jit
@at_full_precision
def solve(solver: Solver, *rows: PyTree) -> Result:
    return solver.solve(Rows(*rows))


@jax.jit
def entry_weights(model: Pair, mask: Masks, deviation: Data) -> Data:
    """How much each entry counts, where 1 is for noise like that of training."""
    variance = model.architecture.entry_variance(model, deviation / model.data_scaling.scale)
    return jnp.where(mask, model.noise_variance / variance, 0)


def prior_strength(
    model: Pair, prior_weight: float | None, levels: Float[AnyArray, " batch"] | None = None
) -> Scalar:
    """``μ``, in normalised units."""
    family = model.architecture
    if prior_weight is None:
        prior_weight = family.prior_weight
    elif not is_traced(prior_weight) and not 0 <= prior_weight < math.inf:
        raise ValueError(f"prior_weight must be 0 or more, got {prior_weight}.")
    with jax.ensure_compile_time_eval():  # so that a mask can be prepared under jax.jit too
        variance = model.noise_variance if levels is None else family.misfit_variance(model, levels)
        return jnp.asarray(prior_weight * variance, model.dtype)
