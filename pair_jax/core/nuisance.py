"""The hook through which an application says how its recordings differ from the training data."""

import abc
import pkgutil
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np
from jaxtyping import PyTree

from pair_jax.core.observations import Observations
from pair_jax.core.result import Result
from pair_jax.numerics.arrays import Data, Entries, HostData, Mask, Masks, PerSample
from pair_jax.numerics.record import Record

_IMPLEMENTATION = "pair_jax.seismic.nuisance.model:Acquisition"

State: TypeAlias = PyTree
"""An estimate of the nuisance, in a form that only its model reads."""


class NuisanceModel(Record):
    """It estimates unknown parameters of a recording, such as its gains, along with the latent.

    A solver sees only corrected data. Methods take batches, unless they say otherwise.
    """

    @classmethod
    @abc.abstractmethod
    def of_examples(cls, y: HostData) -> Self:
        """From clean data, for a pair that was trained without a nuisance."""

    @abc.abstractmethod
    def search(
        self, observed: Observations, complete: Callable[[Observations], Data]
    ) -> tuple[State, Observations]:
        """The nuisance, and the data without it. ``complete`` is LSI's fit to corrected data."""

    @abc.abstractmethod
    def with_noise(self, state: State, corrected: Observations) -> Observations:
        """With the deviation by which to weigh them, where the user states none."""

    @abc.abstractmethod
    def named(self, state: State) -> PyTree:
        """What `Result.nuisance` holds."""

    @abc.abstractmethod
    def residual(self, state: State, y: Entries, mask: Mask, simulated: Entries) -> Entries:
        """For M-LSI: what one sample's simulation leaves, under the nuisance that suits it best."""

    @abc.abstractmethod
    def refined(
        self, state: State, y: Entries, mask: Mask, simulated: Entries
    ) -> tuple[State, Entries]:
        """That best nuisance, and the sample without it."""

    @abc.abstractmethod
    def as_recorded(self, result: Result, mask: Masks) -> Result:
        """A result for corrected data, with its ``nuisance`` put back into them."""

    @abc.abstractmethod
    def removed(self, result: Result, y: Data, mask: Masks) -> Data:
        """Recorded data without the result's ``nuisance``."""

    @abc.abstractmethod
    def as_trained(self, result: Result, y: Data, mask: Masks) -> tuple[Result, Data]:
        """Both without their nuisance and their noise, to compare with clean examples."""

    @abc.abstractmethod
    def noise_level(self, result: Result) -> PerSample | None:
        """The level of noise by which the intervals go, if it is not the result's own."""

    @abc.abstractmethod
    def spoiled(self, y: HostData, rng: np.random.Generator) -> HostData:
        """Clean data with a random nuisance and noise, to calibrate on."""


def nuisance_type() -> type[NuisanceModel]:
    """The class of a pair's ``acquisition``. It is found by name, as a saved family is."""
    return pkgutil.resolve_name(_IMPLEMENTATION)  # type: ignore[no-any-return]
