"""The default pair: linear wherever LSI needs it to be, with a network in ``d_x``."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.core.solver import Request, Solver
from pair_jax.families.hybrid import coverage
from pair_jax.families.hybrid.noise_probe import probed_deviation
from pair_jax.families.hybrid.params import HybridParams
from pair_jax.families.hybrid.regression import is_white
from pair_jax.families.hybrid.reweighting import ReweightingSolver
from pair_jax.families.hybrid.solver import Evidence, HybridFactors, HybridSolver
from pair_jax.family import AffineFamily
from pair_jax.inference.completion import with_shares
from pair_jax.inference.linear_lsi import normal_inverse
from pair_jax.layers.grid import from_grid, to_grid
from pair_jax.layers.refiner import Refiner
from pair_jax.learning.factors import Warp, fit_factors
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    Grids,
    HostWeights,
    Latents,
    Masks,
    PerSample,
    Scalar,
    Unknowns,
    flatten,
    matmul,
)
from pair_jax.numerics.linalg import Matrix, gram, principal_axes

_WORTH_BLENDING = 0.99  # of the error in the gaps, since a blend takes time in every solve

Draw = Callable[[int], Float[np.ndarray, "batch entries"]]
"""Up to so many varied examples, normalised and less their mean."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(AffineFamily[HybridParams]):
    """Both latents are the unknown less its mean, or its leading principal components.

    ``d_y`` is the physics, or a regression that stands in for it; ``e_y`` is LSI's answer for
    complete data; both latent maps are the identity; and ``d_x`` is a `Refiner`.

    Attributes:
        rounds: The refiner's rounds.
        width: Its channels at the finest of its resolutions.
        spatial: Whether the unknown is a signal or an image, rather than a plain vector.
        isotropic: Whether the examples are square images with no preferred direction.
        bilateral: Whether they are at least alike from left to right.
    """

    rounds: int = 4
    width: int = 32
    spatial: bool = True
    isotropic: bool = False
    bilateral: bool = False

    family: ClassVar[str] = "hybrid"
    params_type = HybridParams
    broken_assumptions = ("d_x also sees the mask, so the estimate is not a function of ẑ alone.",)
    # Under half the Gaussian's own weight: the network removes noise better than the prior does.
    # Less helps with clean data, and more with wide gaps.
    prior_weight: ClassVar[float] = 0.4

    @property
    def refiner(self) -> Refiner:
        return Refiner(self.rounds, self.width)

    def fit_basis(self, draw: Draw, latent: int) -> Float[np.ndarray, "latent entries"] | None:
        """The principal components, for an unknown of more than ``latent`` entries."""
        if math.prod(self.unknown_shape) <= latent:
            return None
        return principal_axes(draw(2 * latent), latent // 2)[1]

    def fit_fine_gain(
        self, decoder: Matrix, draw: Draw, weight: float, rng: np.random.Generator
    ) -> Float[np.ndarray, " entries"] | None:
        """A filter for what the latent lacks, if the rounds use one."""
        return None

    def host_codes(
        self, centred: Float[np.ndarray, "batch entries"], basis: np.ndarray | None
    ) -> Float[np.ndarray, "batch latent"]:
        """``e_x`` before there are any parameters."""
        return centred if basis is None else centred @ basis.T

    def encode_unknown(self, params: HybridParams, x: Unknowns) -> Latents:
        centred = flatten(x) - params.unknown_mean
        return centred if params.basis is None else matmul(centred, params.basis.T)

    def decode_unknown(self, params: HybridParams, z: Latents) -> Unknowns:
        def solve(rhs: Array) -> Array:
            return matmul(rhs, params.complete_inverse)

        def correct(other: Array) -> Array:
            return z - solve(self._backproject(params, self._project(params, other)))

        y = self.decode_data(params, z)
        noise = jnp.full(len(z), params.probes.range[1])
        return self.refine(params, z, Evidence(y, jnp.ones(y.shape, bool), noise, correct, solve))

    def encode_data(self, params: HybridParams, y: Data) -> Latents:
        back = self._backproject(params, flatten(y) - params.data_mean)
        return matmul(back, params.complete_inverse)

    def decode_data(self, params: HybridParams, z: Latents) -> Data:
        return (self._project(params, z) + params.data_mean).reshape(-1, *self.data_shape)

    def latent_forward(self, params: HybridParams, z: Latents) -> Latents:
        return z

    def latent_inverse(self, params: HybridParams, z: Latents) -> Latents:
        return z

    def information(
        self, params: HybridParams, space: str, weights: HostWeights
    ) -> Float[np.ndarray, "latent latent"]:
        return gram(params.matrix(), weights)

    def factorise(
        self, model: Pair, weights: HostWeights, space: str, weight: float
    ) -> HybridFactors:
        information = self.information(model.params, space, weights)
        inverse = normal_inverse(model, information, space, weight)
        return jax.device_put(HybridFactors(weights, inverse, resolution=information @ inverse))

    def solver(self, model: Pair, request: Request) -> Solver:
        options = request.options
        own_prior = options.regulariser_z, options.regulariser_x, request.prior_weight
        is_plain = options.solver != "lbfgs" and all(part is None for part in own_prior)
        return (ReweightingSolver if is_plain and model.params.polish else HybridSolver).of(
            model, request
        )

    def with_completion(self, model: Pair, task: Task) -> Pair:
        """If ``d_y`` leaves only white noise, there is nothing more to predict."""
        x, y = task.held.sample(128).pairs()
        own = model.decode_data(model.encode_unknown(jnp.asarray(x)))
        if is_white(flatten(y - np.asarray(own))):
            return model
        known, held = (
            flatten(np.asarray(model.data_scaling.normalise(some.sample().pairs()[1])))
            for some in (task.examples, task.held)
        )
        factors = fit_factors(known, held, Warp())
        blend, error = with_shares(
            model.replace(params=model.params.replace(factors=factors)), task
        )
        return blend if error < _WORTH_BLENDING else model

    def misfit_variance(self, model: Pair, levels: Float[AnyArray, " batch"]) -> Scalar:
        """One weight serves every noise level: the network adapts instead."""
        return model.noise_variance

    def unknown_latent(self, model: Pair, result: Result) -> Latents:
        return model.encode_unknown(result.x)

    def preconditioner(self, params: HybridParams) -> Float[Array, "latent latent"]:
        return params.complete_inverse

    def complete(self, params: HybridParams, x: Unknowns) -> Data:
        """The data of a refined estimate."""
        return self.decode_data(params, self.encode_unknown(params, x))

    def estimate_noise(self, params: HybridParams, y: Data, mask: Masks) -> PerSample:
        """The standard deviation of each sample's noise, from its measured entries."""
        centred = y - params.data_mean.reshape(self.data_shape)
        return probed_deviation(params.probes, centred, mask)

    def refine(self, params: HybridParams, z: Latents, evidence: Evidence) -> Unknowns:
        """``d_x`` for LSI's answer ``z``."""
        linear = self.linear_estimate(params, z)
        refined = self.run_network(params, z, evidence)
        return jnp.maximum(linear + params.blend * (refined - linear), params.floor)

    def linear_estimate(self, params: HybridParams, z: Latents) -> Unknowns:
        """The unknown that ``z`` stands for, before the network."""
        return self._expand(params, z) + params.unknown_mean.reshape(self.unknown_shape)

    def run_network(self, params: HybridParams, z: Latents, evidence: Evidence) -> Unknowns:
        """The refiner's own output, which is what training scores."""
        assert params.network is not None
        direction, counted = jnp.zeros((len(z), 2), z.dtype), evidence.weights > 0.1
        if params.footprints is not None:
            direction = coverage.mean_direction(params.footprints, counted)

        def mirror(x: Grids) -> Grids:
            return coverage.mirrored(x, direction, 2) if self.bilateral else x

        def grid(x: Unknowns) -> Grids:
            x = to_grid(x.reshape(-1, *self.unknown_shape), self.spatial)
            return coverage.to_standard(x, direction) if self.isotropic else mirror(x)

        def ungrid(x: Grids) -> Unknowns:
            x = coverage.from_standard(x, direction) if self.isotropic else mirror(x)
            return from_grid(x, self.unknown_shape, self.spatial)

        least, usual, most = params.probes.range
        share = flatten(counted).mean(axis=1, dtype=z.dtype)
        folded = self.isotropic, self.isotropic or self.bilateral
        context = jnp.column_stack(
            [
                jnp.log(jnp.clip(evidence.noise, least, most) / usual),
                jnp.log(jnp.maximum(share, 0.02)),
                2 * jnp.where(np.array(folded), jnp.abs(direction), direction),
                2 * jnp.hypot(*direction.T),
            ]
        )
        refined: PyTree = self.refiner.apply(
            params.network,
            grid(self.linear_estimate(params, z)),
            grid(params.unknown_mean),
            params.floor,
            lambda x: grid(self._correction(params, ungrid(x), evidence)),
            context,
        )
        return ungrid(refined)

    def _correction(self, params: HybridParams, x: Unknowns, evidence: Evidence) -> Unknowns:
        step = evidence.correct(self.encode_unknown(params, x))
        return self._expand(params, step + evidence.shift)

    def _expand(self, params: HybridParams, z: Latents) -> Unknowns:
        flat = z if params.basis is None else matmul(z, params.basis)
        return flat.reshape(-1, *self.unknown_shape)

    def _project(self, params: HybridParams, z: Latents) -> Array:
        return params.project(z)

    def _backproject(self, params: HybridParams, centred: Array) -> Latents:
        return params.backproject(centred)
