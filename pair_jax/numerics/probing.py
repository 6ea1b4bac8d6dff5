"""``(AᴴWA + shift + roughness · ∇ᴴ∇) x = b`` for any `LinearMap`, by conjugate gradients.

A few random probes show whether ``AᴴWA`` is nearer to a convolution, as with a blur, a sampled
spectrum or a projector, or to a diagonal, as with missing pixels. That one preconditions.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.numerics.arrays import Scalar, Shape
from pair_jax.numerics.cg import conjugate_gradients
from pair_jax.numerics.differences import differences, differences_adjoint
from pair_jax.numerics.linear_maps import LinearMap, Measurement, Unknown

_PROBES, _FADED = 3, 0.1
_SHORTEST_SIDE = 8
_NEAR, _FAINT = 7, 0.01  # entries along each axis; of a typical response


def spatial_axes(shape: Shape) -> tuple[int, ...]:
    """The last three long axes at most. The others are channels."""
    return tuple(axis for axis, side in enumerate(shape) if side >= _SHORTEST_SIDE)[-3:]


def inner(a: Array, b: Array) -> Scalar:
    return jnp.sum((a.conj() * b).real)


class Normal(struct.PyTreeNode):
    """``N = AᴴWA``, for ``A = physics / gain``. The gain gives its diagonal a mean of 1.

    Attributes:
        strength: ``tr N² / tr N``: the typical eigenvalue of the directions that are seen.
        spectrum: Of the nearest convolution.
        diagonal: The nearest diagonal.
    """

    physics: LinearMap
    weights: Float[Array, "*data"]
    gain: Scalar
    strength: Scalar
    spectrum: Float[Array, "*frequencies"]
    diagonal: Float[Array, "*unknown"]
    is_convolution: Bool[Array, ""]

    @classmethod
    def of(cls, physics: LinearMap, weights: Float[Array, "*data"]) -> "Normal":
        """``weights`` are at most about 1."""
        shape, dtype = physics.unknown_shape, physics.unknown.dtype
        signs = jax.random.rademacher(jax.random.key(0), (_PROBES, *shape), jnp.float32)
        # An image's edges leak into every frequency, so the spectrum has probes that fade there.
        probes = jnp.concatenate([signs, signs * _taper(shape)]).astype(dtype)

        def answer(probe: Unknown) -> tuple[Scalar, Unknown]:
            seen = physics(probe)
            largest = jnp.abs(seen).max() + 1e-30  # as its square may be out of float32's range
            return largest, physics.adjoint(weights * seen / largest) / largest

        largest, images = jax.lax.map(answer, probes)
        images *= (largest / largest[0]).reshape(-1, *[1] * len(shape)) ** 2
        (probes, faded), (images, answers) = jnp.split(probes, 2), jnp.split(images, 2)
        trace = jnp.maximum(inner(probes, images) / probes.size, 1e-20)
        images /= trace
        given, found = (jax.vmap(_transform)(arrays) for arrays in (faded, answers / trace))
        power = jnp.sum(jnp.abs(given) ** 2, axis=0) + 1e-6
        spectrum = jnp.sqrt(jnp.sum(jnp.abs(found) ** 2, axis=0) / power)
        diagonal = jnp.sqrt(jnp.mean(jnp.abs(images) ** 2, axis=0))
        strength = jnp.mean(diagonal**2)
        by_spectrum = jnp.sum(jnp.abs(found - spectrum * given) ** 2) / jnp.sum(jnp.abs(found) ** 2)
        by_diagonal = jnp.mean(jnp.abs(images - diagonal * probes) ** 2) / strength
        gain = largest[0] * trace**0.5
        return cls(physics, weights, gain, strength, spectrum, diagonal, by_spectrum < by_diagonal)

    def forward(self, x: Unknown) -> Measurement:
        return self.physics(x) / self.gain

    def back(self, y: Measurement) -> Unknown:
        """``AᴴW y``."""
        return self.physics.adjoint(self.weights * y) / self.gain

    def unseen(self) -> Scalar:
        """The share of the frequencies, or of the pixels, that lie far from any that is seen."""

        def share(response: Array) -> Scalar:
            for axis in spatial_axes(self.diagonal.shape):
                window = [_NEAR if a == axis else 1 for a in range(response.ndim)]
                strides = [1] * response.ndim
                response = jax.lax.reduce_window(
                    response, 0.0, jax.lax.max, window, strides, "SAME"
                )
            return jnp.mean(response < _FAINT * self.strength, dtype=response.dtype)

        return jnp.where(self.is_convolution, share(self.spectrum), share(self.diagonal))

    def solve(
        self,
        rhs: Unknown,
        shift: ArrayLike,
        roughness: float | Array | None,
        tolerance: float,
        iterations: int = 12,
    ) -> tuple[Unknown, Unknown]:
        """An ``x`` that leaves about ``tolerance`` of the error, and ``N x``."""

        def penalty(x: Unknown) -> Unknown:
            return x * shift if roughness is None else x * shift + _laplacian(x) * roughness

        found, _ = conjugate_gradients(
            lambda x: (self.back(self.forward(x[0])) + penalty(x[0]))[None],
            rhs[None],
            precondition=lambda x: self._preconditioned(x[0], shift, roughness)[None],
            iterations=iterations,
            threshold=lambda energy: tolerance**2 * energy + 1e-30,
        )
        return found.x[0], rhs - found.residual[0] - penalty(found.x[0])

    def _preconditioned(
        self, x: Unknown, shift: ArrayLike, roughness: float | Array | None
    ) -> Unknown:
        def filtered(spectrum: Array) -> Unknown:
            axes, found = spatial_axes(x.shape), _transform(x) / spectrum
            if jnp.iscomplexobj(x):
                return jnp.fft.ifftn(found, axes=axes)
            return jnp.fft.irfftn(found, [x.shape[axis] for axis in axes], axes)

        if roughness is not None:
            point = jnp.zeros_like(x).at[_middle(x.shape)].set(1)
            slopes = jnp.abs(_transform(_laplacian(point)))
            return filtered(
                jnp.where(self.is_convolution, self.spectrum, 1) + shift + roughness * slopes
            )
        if self.physics.preconditioner is not None:
            usual = self.weights.sum() / jnp.maximum(jnp.sum(self.weights > 0), 1)
            return self.physics.preconditioner(x, shift * self.gain**2 / usual).astype(x.dtype)
        return jnp.asarray(
            jax.lax.cond(
                self.is_convolution,
                lambda: filtered(self.spectrum + shift),
                lambda: x / (self.diagonal + shift),
            )
        )


def _taper(shape: Shape) -> Float[Array, "*unknown"]:
    taper = jnp.ones(shape, jnp.float32)
    for axis in spatial_axes(shape):
        inside = np.minimum(places := np.arange(shape[axis]) + 0.5, places[::-1]) / shape[axis]
        ramp = np.sin(np.pi / 2 * np.minimum(inside / _FADED, 1)).astype(np.float32) ** 2
        taper *= ramp.reshape(-1, *[1] * (len(shape) - axis - 1))
    return taper


def _transform(x: Unknown) -> Array:
    return (jnp.fft.fftn if jnp.iscomplexobj(x) else jnp.fft.rfftn)(x, axes=spatial_axes(x.shape))


def _middle(shape: Shape) -> tuple[int | slice, ...]:
    return tuple(n // 2 if a in spatial_axes(shape) else slice(None) for a, n in enumerate(shape))


def _laplacian(x: Unknown) -> Unknown:
    """``∇ᴴ∇ x``."""
    return differences_adjoint(differences(x, spatial_axes(x.shape)), spatial_axes(x.shape))
