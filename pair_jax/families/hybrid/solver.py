"""LSI for the default pair, whose ``d_x`` goes back to the measurements between its rounds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, noise_left
from pair_jax.core.solver import Request, Rows
from pair_jax.families.hybrid.noise_probe import typical_deviation
from pair_jax.families.hybrid.params import HybridParams
from pair_jax.inference.completion import blended, conditional
from pair_jax.inference.linear_lsi import Factors, LinearLsi
from pair_jax.inference.solvers import AffineSolver, Guess
from pair_jax.numerics.arrays import (
    Array,
    Data,
    HostWeights,
    Latents,
    Masks,
    PerSample,
    Unknowns,
    Weights,
    at_full_precision,
    flatten,
    matmul,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.sparse import Packed


class HybridFactors(Factors):
    """A prepared mask, with what the rounds need of it.

    Attributes:
        resolution: ``DᵀPD N⁻¹``, if they correct in the latent.
        thinned: A cheaper sparse decoder that is valid only on the measured entries.
    """

    resolution: Float[Array, "latent latent"] | None = None
    thinned: Packed | None = None


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What ``d_x`` may know of a batch of measurements, in normalised units.

    Attributes:
        noise: The standard deviation of each sample's noise.
        correct: Solves LSI's problem again, for what a latent leaves unexplained in the data.
        solve: Applies the inverse of LSI's normal matrix.
        shift: How far a regulariser or a perturbation moved the latent off LSI's minimiser.
    """

    y: Data
    weights: Weights
    noise: PerSample
    correct: Callable[[Latents], Latents]
    solve: Callable[[Latents], Latents]
    shift: Latents | float = 0.0


class Refining(Protocol):
    """What the solvers ask of a `Hybrid`, which describes each of these."""

    def complete(self, params: HybridParams, x: Unknowns) -> Data: ...

    def estimate_noise(self, params: HybridParams, y: Data, mask: Masks) -> PerSample: ...

    def linear_estimate(self, params: HybridParams, z: Latents) -> Unknowns: ...

    def refine(self, params: HybridParams, z: Latents, evidence: Evidence) -> Unknowns: ...


def family_of(model: Pair) -> Refining:
    return cast(Refining, model.architecture)


def thinned(problem: LinearLsi) -> LinearLsi:
    """The same problem, with the cheapest decoder that serves its masks."""
    decoder = cast(HybridFactors, problem.factors).thinned if problem.exact else None
    if decoder is None:
        return problem
    params = problem.model.params.replace(sparse_decoder=decoder)
    return dataclasses.replace(problem, model=problem.model.replace(params=params))


def evidence_of(
    problem: LinearLsi, y: Data, noise: PerSample, minimiser: Latents, shift: Latents | float = 0.0
) -> Evidence:
    mean = problem.centre()

    def correct(z: Latents) -> Latents:
        def direct(factors: Factors) -> Latents:
            resolution = cast(HybridFactors, factors).resolution
            assert resolution is not None
            return minimiser - mean - matmul(z - mean, resolution)

        return problem.either(direct, lambda: problem.iterate(problem.descent(y, z))[0])

    return Evidence(y, problem.weights, noise, correct, lambda rhs: problem.solve(rhs)[0], shift)


class HybridSolver(AffineSolver):
    starts_linear: ClassVar[bool] = True

    @staticmethod
    def entry_weights(model: Pair, mask: Masks, deviation: Data) -> Data:
        """Near 1 at any level of noise, which is what the network knows how to refine."""
        deviation /= model.data_scaling.scale
        typical = per_sample(typical_deviation(model, deviation, mask), mask)
        return mask * (typical / jnp.maximum(deviation, typical / 2)) ** 2

    @classmethod
    def shared_weights(cls, model: Pair, request: Request) -> tuple[HostWeights | None, bool]:
        """The mask alone preconditions well enough, and is far more often prepared already."""
        shared, exact = request.shared_mask()
        return shared, exact and request.observed.deviation is None

    def heeded(self, factor: PerSample) -> PerSample:
        return factor

    def assumed(self, rows: Rows, found: Result) -> Data:
        if found.deviation is not None:
            return found.deviation
        return in_batches(functools.partial(even_deviation, self.model), found.y, found.noise)

    def classical(self, rows: Rows, shown: Masks, found: Result) -> Data:
        return in_batches(functools.partial(_least_squares, self.model), found.z)

    def weights(self, rows: Rows) -> Weights:
        """One weight serves every level of noise: the network adapts instead."""
        return super().weights(rows._replace(factor=None))

    def problem(self, rows: Rows) -> LinearLsi:
        return thinned(super().problem(rows._replace(factor=None)))

    def guess(self, rows: Rows) -> Guess:
        guess, model, scaling = super().guess(rows), self.model, self.model.data_scaling
        if rows.deviation is not None:
            deviation = typical_deviation(model, rows.deviation / scaling.scale, rows.mask)
        elif rows.level is None:
            deviation = family_of(model).estimate_noise(model.params, rows.values, rows.mask)
            deviation *= 1 if rows.factor is None else rows.factor
        else:
            uncentred = self.decode_data(guess.z) + scaling.shift / scaling.scale
            deviation = rows.level * root_mean_square(uncentred)
        return guess._replace(deviation=deviation)

    def decode_unknown(self, rows: Rows, z: Latents, guess: Guess) -> Unknowns:
        """It keeps whatever a regulariser moved ``z`` off the linear solution."""
        assert guess.deviation is not None
        problem = self.problem(rows)
        evidence = evidence_of(problem, rows.values, guess.deviation, guess.z, z - guess.z)
        x = family_of(self.model).refine(problem.model.params, z, evidence)
        return self.model.unknown_scaling.restore(x)

    def complete(self, rows: Rows, x: Unknowns, z: Latents, guess: Guess) -> tuple[Data, PerSample]:
        """The network has improved on ``z``, so its image also completes the data better."""
        model, scaling = self.model, self.model.data_scaling
        normalised = model.unknown_scaling.normalise(x)
        own = family_of(model).complete(model.params, normalised)
        completed = y = scaling.restore(own)
        if (factors := model.params.factors) is not None:
            completed = blended(model, conditional(model, rows).tempered(factors), flatten(own))
        if rows.level is not None:
            return completed, rows.level
        assert guess.deviation is not None
        level = guess.deviation / jnp.maximum(root_mean_square(y / scaling.scale), 1e-12)
        if model.params.polish:  # which solves again if the residual is larger
            return completed, level
        # Data that are smoother than the examples leave the probes nothing, but not the residual.
        values = scaling.restore(rows.values)
        left = noise_left(y, values, rows.mask, scaling.scale)
        return completed, jnp.where(level > 0, level, left)


@jax.jit
def even_deviation(model: Pair, y: Data, level: PerSample) -> Data:
    scale = model.data_scaling.scale
    return jnp.broadcast_to(per_sample(level * root_mean_square(y / scale) * scale, y), y.shape)


@jax.jit
@at_full_precision
def _least_squares(model: Pair, z: Latents) -> Data:
    """The data of LSI's linear answer, before the network."""
    return model.decode_data(z)
