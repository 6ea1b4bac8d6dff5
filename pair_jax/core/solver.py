"""What `lsi` asks of a family's solver, and what it hands over."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, cast

import jax
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Float

from pair_jax.core.observations import Observations, as_mask
from pair_jax.core.result import Result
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
    Unknowns,
    at_full_precision,
)
from pair_jax.numerics.batching import in_batches, is_traced, namespace, on_each_core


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
    volume: bool = False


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
        pedestal: How far below 0 the unknown may go, for a solver that `has_floor`.
        factor: What left-out data ask of the noise that the solver assumes, if none was given.
    """

    values: Data
    mask: Masks
    infinite: Flags
    start: Latents | None
    level: PerSample | None
    deviation: Data | None
    pull: Latents
    jitter: Latents
    pedestal: PerSample | None = None
    factor: PerSample | None = None

    def only(self, shown: Masks) -> "Rows":
        """The same with more gaps."""
        xp = namespace(self, shown)
        deviation = None if self.deviation is None else xp.where(shown, self.deviation, 0)
        return self._replace(
            values=xp.where(shown, self.values, 0), mask=shown, deviation=deviation
        )


class Trial(NamedTuple):
    """The answer from a part of the data, and the noise that it assumed in all of them.

    The last two are what `LeftOut` calls the same. NaN is unknown.
    """

    x: Unknowns
    y: Data
    deviation: Data
    classical: Data
    untested: PerSample


class Solver(struct.PyTreeNode):
    """LSI for one model and one request. Its fields are the arguments of a compiled program."""

    def solve(self, rows: Rows) -> Result:
        """One batch, under ``jax.jit``. Rows of zeros pad it, and no row may affect another."""
        raise NotImplementedError

    @property
    def in_turn(self) -> bool:
        """Whether samples gain nothing from a batch, so that padding would cost whole solves."""
        return False

    @property
    def has_floor(self) -> bool:
        """Whether it gives no values below `Rows.pedestal`, unless the data leave no doubt."""
        return False

    def run(self, rows: Rows) -> Result:
        """Any number of rows."""
        apply = on_each_core if self.in_turn else in_batches
        return apply(functools.partial(solve, self), rows)

    def compile_for(self, mask: HostMask) -> None:
        """Compile now what a sample with this mask will need, if the solver can."""

    def stream(self, blocks: Iterable[Rows]) -> Iterator[Result]:
        """`run` for all blocks together, a block at a time."""
        return map(self.run, blocks)

    def distrusted(self, rows: Rows) -> Masks:
        """The corrupt entries, for a solver that was asked to be robust."""
        return cast(Masks, self.run(rows).distrusted)

    def deviation(self, rows: Rows) -> Data | None:
        """Each entry's noise, if it is known before a solve. Otherwise `Rows.factor` must work."""
        raise NotImplementedError

    def heeded(self, factor: PerSample) -> PerSample:
        """The `Rows.factor` nearest to this one that it can work with."""
        return factor

    def trial(self, rows: Rows, shown: Masks) -> Trial:
        """From the entries ``shown``. The others may decide nothing but the level of noise."""
        raise NotImplementedError

    def members(
        self, rows: Rows, result: Result, count: int, key: Array
    ) -> tuple[Array, Array] | None:
        """Each row's ensemble and its data, if there is a better way than solving it again."""
        return None


@jax.jit
@at_full_precision
def solve(solver: Solver, rows: Rows) -> Result:
    return solver.solve(rows)
