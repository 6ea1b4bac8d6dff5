"""Any linear physics, real or complex, with its adjoint and with no matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Inexact

from pair_jax.numerics.arrays import Shape, at_full_precision
from pair_jax.numerics.parts import Complexity

Unknown = Inexact[Array, "*unknown"]
Measurement = Inexact[Array, "*data"]
Function = Callable[[Array], Array]

_TOLERANCE = 2e-3  # for float32, and for operators that interpolate a little differently each way
_TRIALS = 3


class LinearMap(struct.PyTreeNode):
    """A linear function of one unknown, as a pytree. Make one with `operator`.

    Attributes:
        unknown: The shape and type of what it takes.
        data: Likewise, of what it returns.
        nonnegative: Whether the unknown is known to have no negative values.
        counts_photons: Whether the noise of its data grows with them, as that of line integrals.
    """

    function: Function
    own_adjoint: Function | None
    preconditioner: Callable[[Unknown, Array], Unknown] | None
    unknown: jax.ShapeDtypeStruct = struct.field(pytree_node=False)
    data: jax.ShapeDtypeStruct = struct.field(pytree_node=False)
    nonnegative: bool = struct.field(pytree_node=False, default=False)
    counts_photons: bool = struct.field(pytree_node=False, default=False)

    @property
    def unknown_shape(self) -> Shape:
        return tuple(self.unknown.shape)

    @property
    def data_shape(self) -> Shape:
        return tuple(self.data.shape)

    @property
    def linear_map(self) -> "LinearMap":
        """What `operator` takes as it is. A projector has one too."""
        return self

    @property
    def complexity(self) -> Complexity:
        return Complexity(self.unknown.dtype.kind == "c", self.data.dtype.kind == "c")

    @at_full_precision
    def __call__(self, x: Inexact[ArrayLike, "*unknown"]) -> Measurement:
        """``A x``."""
        return self.function(jnp.asarray(x, self.unknown.dtype)).astype(self.data.dtype)

    @at_full_precision
    def adjoint(self, y: Inexact[ArrayLike, "*data"]) -> Unknown:
        """``Aᴴ y``, or its real part if the unknown is real."""
        y = jnp.asarray(y, self.data.dtype)
        if self.own_adjoint is None:  # JAX transposes without conjugating
            return self._transposed(y.conj()).conj()
        x = self.own_adjoint(y).reshape(self.unknown_shape)
        return (x if self.complexity.unknown else x.real).astype(self.unknown.dtype)

    def _transposed(self, y: Measurement) -> Unknown:
        x: Unknown
        try:
            (x,) = jax.linear_transpose(self, self.unknown)(y)
        except (AssertionError, NotImplementedError, TypeError, ValueError):
            # Some linear code, such as a custom derivative, is only transposed once linearised.
            (x,) = jax.vjp(self, jnp.zeros_like(self.unknown))[1](y)
        return x


def line_integrals(
    projector: Function, adjoint: Callable[..., Array], unknown: Shape, data: Shape
) -> LinearMap:
    """Of a projector that is a pytree, with ``adjoint(projector, y)``."""
    takes, gives = (jax.ShapeDtypeStruct(shape, np.float32) for shape in (unknown, data))
    back = jax.tree_util.Partial(adjoint, projector)
    return LinearMap(projector, back, None, takes, gives, nonnegative=True, counts_photons=True)


def noise_like(like: jax.ShapeDtypeStruct, rng: np.random.Generator) -> np.ndarray:
    parts = rng.standard_normal((1 + (like.dtype.kind == "c"), *like.shape), np.float32)
    return (parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]).astype(like.dtype)


def is_linear(physics: LinearMap) -> bool:
    """Over the real numbers, which is all that is needed."""
    rng = np.random.default_rng(0)
    first, second = (noise_like(physics.unknown, rng) for _ in range(2))
    a, b, mixed = (_applied(physics, x) for x in (first, second, 3 * first - 0.5 * second))
    return bool(np.linalg.norm(mixed - 3 * a + 0.5 * b) <= _TOLERANCE * np.linalg.norm(mixed) > 0)


def check_adjoint(physics: LinearMap) -> None:
    """The dot test, ``⟨A x, y⟩ = ⟨x, Aᴴ y⟩``, with a diagnosis of the usual mistakes."""
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(_TRIALS):
        x, y = noise_like(physics.unknown, rng), noise_like(physics.data, rng)
        seen, back = _applied(physics, x), _applied(physics, y, adjoint=True)
        # For unrelated x and y, this is the typical size of either product.
        size = np.linalg.norm(seen) * np.linalg.norm(y) / y.size**0.5
        rows.append(np.real([np.vdot(seen, y), np.vdot(x, back), np.sum(x * back)]) / size)
    wanted, found, plain = np.transpose(rows)
    if np.abs(found - wanted).max() <= 10 * _TOLERANCE:
        return
    factor = found @ wanted / (wanted @ wanted)
    if not np.isfinite(found).all():
        cause = "It returns NaN or infinities."
    elif np.abs(found - factor * wanted).max() < 10 * _TOLERANCE * abs(factor):
        cause = f"It is {factor:.4g} times what it should be. Check how each is normalised."
    elif physics.complexity.unknown and np.allclose(plain, wanted, atol=10 * _TOLERANCE):
        cause = "It returns the complex conjugate of what it should."
    else:
        cause = "Check for a missing conjugate, flip or shift. An inverse is no adjoint."
    raise ValueError(
        f"The operator's adjoint is wrong: ⟨A x, y⟩ is {wanted[0]:.4g} where ⟨x, Aᴴ y⟩ is "
        f"{found[0]:.4g}. {cause} A JAX function needs no adjoint."
    )


def _applied(physics: LinearMap, values: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
    found = np.asarray((_backward if adjoint else _forward)(physics, values))
    return found.astype(np.result_type(found, float))


_forward, _backward = jax.jit(LinearMap.__call__), jax.jit(LinearMap.adjoint)
