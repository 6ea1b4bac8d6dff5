"""Weighted least squares with a roughness penalty, for an image or a volume, with no matrix.

Scaled by the root of its diagonal, ``AᵀWA`` is nearly a convolution (Fessler and Booth, IEEE Trans.
Image Process. 8:688, 1999). The penalty is scaled alike, so that one FFT preconditions their sum.
"""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float

from pair_jax.numerics.cg import conjugate_gradients
from pair_jax.numerics.differences import differences, differences_adjoint
from pair_jax.numerics.operators import Linear, Operator

Image = Float[Array, "*slices height width"]

_LEAST_INFORMATION = 0.02  # of the mean, for pixels that hardly any datum sees
_ISOTROPIC_SHARE = 0.1  # of a ring's mean response: what the preconditioner assumes in a gap

_MOST_SORTED = 2**18


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Down and across, in cycles a pixel, for the entries of ``rfft2``."""
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    return down.astype(np.float32), across.astype(np.float32)


def footprint(operator: Operator) -> Float[Array, "*data"]:
    """The data of the central pixel."""
    height, width = operator.unknown_shape
    return operator(jnp.zeros((height, width), jnp.float32).at[height // 2, width // 2].set(1))


def typical_value(x: Image) -> Float[Array, ""]:
    """Of an image from 0 to about 1: a median that air does not count in, nor a little metal."""
    values = jnp.sort(x.ravel()[:: x.size // _MOST_SORTED | 1])
    mass = jnp.cumsum(jnp.sqrt(values) * (values > 0.02 * values[-1]))
    return jnp.maximum(values[jnp.argmax(mass >= 0.55 * mass[-1])], 1e-3)


def pixel_path(operator: Operator) -> Float[Array, ""]:
    """What a pixel of value 1 adds to a datum that sees it."""
    probe = footprint(operator)
    return jnp.maximum(jnp.sum(probe**2) / jnp.maximum(jnp.abs(probe).sum(), 1e-30), 1e-30)


class LeastSquares(struct.PyTreeNode):
    """The data's part of the problem, ``N = AᵀWA``.

    Attributes:
        information: About the diagonal of ``N``.
        response: The spectrum of ``N`` over its diagonal, for ``rfft2``.
        rings: The mean of ``response`` around each frequency's ring.
        axes: Those along which the penalty takes its slopes.
    """

    operator: Linear
    weights: Float[Array, "*data"]
    information: Image
    response: Float[Array, "height half"]
    rings: Float[Array, "height half"]
    axes: tuple[int, ...] = struct.field(pytree_node=False, default=(-2, -1))

    @classmethod
    def of(
        cls, plane: Operator, weights: Float[Array, "*data"], volume: Linear | None = None
    ) -> "LeastSquares":
        """Of an image or a stack of them, or of a ``volume`` whose slices are blurred like one."""
        shape, operator = plane.unknown_shape, volume or plane
        centre = shape[0] // 2, shape[1] // 2
        probe = footprint(plane)
        seen = plane.evened(weights.reshape(-1, *probe.shape).mean(axis=0)) * probe
        blur = plane.adjoint(seen)
        peak = jnp.maximum(blur[centre], jnp.finfo(blur.dtype).tiny)
        information = operator.adjoint(weights) * jnp.nan_to_num(peak / seen.sum(), posinf=0)
        information = jnp.maximum(information, _LEAST_INFORMATION * information.mean() + 1e-30)

        down, across = (1 - jnp.abs(jnp.arange(n) - n // 2) / (n // 2 + 1) for n in shape)
        response = jnp.abs(jnp.fft.rfft2(blur / peak * down[:, None] * across))
        ring = (jnp.hypot(*frequencies(shape)) * min(shape)).round().astype(int)
        sums, counts = (
            jnp.zeros(min(shape) + 1, blur.dtype).at[ring].add(v) for v in (response, 1)
        )
        return cls(operator, weights, information, response, (sums / counts)[ring])

    @property
    def detached(self) -> "LeastSquares":
        """Without the operator, which a program would otherwise copy to give it back."""
        return self.replace(operator=None)

    def typical_noise(self, x: Image) -> Float[Array, ""]:
        """The deviation of a pixel of the object ``x``, were all others known."""
        inside = jnp.minimum(x, 1) + 1e-6
        return jnp.exp(-jnp.sum(inside * jnp.log(self.information)) / inside.sum() / 2)

    def normal(self, x: Image) -> Image:
        return self.operator.adjoint(self.weights * self.operator(x))

    def descent(self, y: Float[Array, "*data"], x: Image) -> Image:
        """``AᵀW(y − A x)``."""
        return self.operator.adjoint(self.weights * (y - self.operator(x)))

    def penalty(self, x: Image, roughness: ArrayLike, size: ArrayLike) -> Image:
        """``R x``, where ``xᵀR x = Σ information · (roughness · |∇x|² + size · x²)``."""
        slopes = differences_adjoint(self.information * differences(x, self.axes), self.axes)
        return roughness * slopes + size * self.information * x

    def solve(
        self, rhs: Image, roughness: ArrayLike, size: ArrayLike, iterations: ArrayLike
    ) -> tuple[Image, Image]:
        """``(N + R)⁻¹ rhs`` after so many preconditioned conjugate gradients, and its residual."""
        shape = rhs.shape[-2:]
        down, across = (4 * jnp.sin(np.pi * f) ** 2 for f in frequencies(shape))
        bends = down + across + (len(self.axes) - 2)  # Slices are preconditioned one by one.
        response = jnp.maximum(self.response, _ISOTROPIC_SHARE * self.rings)
        gain, scale = 1 / (response + roughness * bends + size), self.information**-0.5

        def precondition(residual: Array) -> Array:
            return scale * jnp.fft.irfft2(gain * jnp.fft.rfft2(scale * residual), shape)

        found, _ = conjugate_gradients(
            lambda x: (self.normal(x[0]) + self.penalty(x[0], roughness, size))[None],
            rhs[None],
            precondition=precondition,
            iterations=iterations,
        )
        return found.x[0], found.residual[0]
