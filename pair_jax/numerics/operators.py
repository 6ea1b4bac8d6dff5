"""What a linear operator offers, so that its problems can be solved with no matrix."""

from typing import Protocol, runtime_checkable

from jaxtyping import Array, Bool, Float


class Linear(Protocol):
    """A pytree from an image or a volume to data, with its transpose."""

    def __call__(self, x: Float[Array, "*unknown"], /) -> Float[Array, "*data"]: ...

    def adjoint(self, y: Float[Array, "*data"], /) -> Float[Array, "*unknown"]: ...


@runtime_checkable
class Operator(Protocol):
    """A pytree from an image to data, each entry of which sums pixels with weights of 0 or more."""

    @property
    def unknown_shape(self) -> tuple[int, int]: ...

    @property
    def data_shape(self) -> tuple[int, ...]: ...

    def __call__(self, x: Float[Array, "height width"], /) -> Float[Array, "*data"]: ...

    def adjoint(self, y: Float[Array, "*data"], /) -> Float[Array, "height width"]: ...

    def coarser(self) -> "Operator":
        """The same physics for an image with half as many pixels along a side."""

    def binned(
        self, y: Float[Array, "*data"], weights: Float[Array, "*data"]
    ) -> tuple[Float[Array, "*fewer"], Float[Array, "*fewer"]]:
        """Data and their inverse variances, as `coarser` would have measured them."""

    def evened(self, weights: Float[Array, "*data"]) -> Float[Array, "*data"]:
        """Like weights, under which ``AᵀWA`` is nearly a convolution."""

    def support(
        self, y: Float[Array, "*data"], weights: Float[Array, "*data"]
    ) -> Bool[Array, "height width"]:
        """The pixels that these data do not show to be empty."""
