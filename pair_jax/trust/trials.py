"""The one driver of calibration: reconstructing examples whose truth is known."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pair_jax.learning.loop import Training
from pair_jax.numerics.arrays import AnyArray
from pair_jax.progress import progress_bar
from pair_jax.trust.scores import Reference, fit_reference


class Trials(NamedTuple):
    """Reconstructed samples. A family supplies the ``features`` from which it predicts its errors.

    Attributes:
        example: Which example each sample is of.
        errors: Absolute, in the unit in which the family predicts them.
        inside: The entries for which the coverage is to hold.
    """

    example: Int[np.ndarray, " samples"]
    features: Float[AnyArray, "samples entries features"]
    errors: Float[AnyArray, "samples entries"]
    inside: Bool[AnyArray, "samples entries"]
    scores: Float[AnyArray, "samples causes"]
    conditions: Float[AnyArray, "samples conditions"]

    def take(self, samples: np.ndarray | slice) -> "Trials":
        return cast(Trials, jax.tree.map(lambda array: array[samples], self))

    def reference(self, dtype: np.dtype) -> Reference:
        return fit_reference(np.asarray(self.scores), np.asarray(self.conditions), dtype)


def run_trials(
    trial: Callable[[int, np.random.Generator], Trials],
    count: int,
    training: Training,
    *,
    entries: int = 4096,
    threads: int = 1,
) -> Trials:
    """``count`` trials as one, with so many ``entries`` of each sample that did not fail."""

    def thinned(index: int) -> Trials:
        rng = training.rng(2, 0, 0, index)
        done = jax.tree.map(np.asarray, trial(index, rng))
        size = done.errors.shape[1]
        kept = np.resize(rng.permutation(size), entries)
        some = {name: getattr(done, name)[:, kept] for name in ("features", "errors", "inside")}
        return cast(Trials, done._replace(**some).take(np.isfinite(done.errors).all(axis=1)))

    found = []
    with (
        progress_bar("Calibrating", count, show=training.progress, span=training.span) as advance,
        ThreadPoolExecutor(threads) as workers,
    ):
        # JAX's settings belong to a thread, so a lone worker is the caller itself.
        for done in (workers.map if threads > 1 else map)(thinned, range(count)):
            found.append(done)
            advance()
    return cast(Trials, jax.tree.map(lambda *parts: np.concatenate(parts), *found))
