"""The nonlinear pair's parameters."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.families.nonlinear.mixture import Mixture
from pair_jax.learning.factors import FactorModel
from pair_jax.numerics.arrays import AnyArray, Latents, Scalar, Variables, matmul
from pair_jax.numerics.record import Record


class Coordinates(Record):
    """``values ≈ mean + scale · (coordinates @ axes)``. Without ``axes``, each entry is its own."""

    mean: Float[Array, " entries"]
    scale: Float[Array, " entries"]
    axes: Float[Array, "coordinates entries"] | None = None

    @property
    def size(self) -> int:
        return len(self.mean if self.axes is None else self.axes)

    def of_values(
        self, values: Float[AnyArray, "batch entries"]
    ) -> Float[Array, "batch coordinates"]:
        return self.project((values - self.mean) / self.scale)

    def project(
        self, standard: Float[AnyArray, "batch entries"]
    ) -> Float[Array, "batch coordinates"]:
        if self.axes is None:
            return jnp.asarray(standard)
        return matmul(standard, self.axes.T) / jnp.sum(self.axes**2, axis=1)

    def restore(self, found: Float[Array, "batch coordinates"]) -> Float[Array, "batch entries"]:
        return self.mean + self.scale * (found if self.axes is None else matmul(found, self.axes))


class Decoder(Record):
    """The convolutional ``d_x``. Its planes are the image on a coarse grid, or its classes' maps.

    Attributes:
        usual: The planes' mean, and ``scale`` their deviation.
        readout: The planes of each factor of the data, and ``latent_planes`` those of each latent.
        tempers: For how many times the noise's variance each linear estimate is made.
        local: The data's deviation, if they lie on the image's grid.
        temperature: Divides the logits, or multiplies the deviations, to calibrate them.
    """

    network: Variables
    usual: Float[Array, "rows columns planes"]
    scale: Scalar
    readout: Float[Array, "factors planes"]
    latent_planes: Float[Array, "latent planes"]
    tempers: Float[Array, " tempers"]
    classes: Float[Array, " classes"] | None = None
    local: Scalar | None = None
    temperature: Scalar


class Search(Record):
    """What LSI needs to search a latent that holds nearly all of the unknown.

    Attributes:
        detail: Gives the unknown's coordinates that the latent has no room for, if there are any.
        known: Some training latents, as further starts.
        trust: LSI's share in the answer, beside ``e_y``'s, at some logs of the posterior's spread.
        temper: How many times the ``variance`` LSI reckons with.
    """

    encoder: Variables
    detail: Variables | None = None
    density: Mixture
    known: Latents
    trust: Float[Array, "2 knots"]
    temper: Scalar


class NonlinearParams(Record):
    """All in normalised units, and the data's also warped. It has a ``search`` or a ``decoder``.

    Attributes:
        errors: The data of each direction that Z_Y has beyond Z_X.
        variance: Of what is left of each datum after those: its noise, mostly.
        completion: The networks' shares in the completed data, as in `inference.completion`.
    """

    unknown: Coordinates
    data: Coordinates
    factors: FactorModel
    surrogate: Variables
    errors: Float[Array, "directions entries"]
    variance: Float[Array, " entries"]
    completion: Float[Array, "2 knots"]
    search: Search | None = None
    decoder: Decoder | None = None
