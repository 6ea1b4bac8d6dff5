"""`Simulator`: nonlinear physics that JAX cannot trace, and its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse.linalg import aslinearoperator

from pair_jax.numerics.callbacks import on_host, one_at_a_time
from pair_jax.numerics.wrapping import Foreign, Type, own_adjoint, traced_type


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Physics in NumPy, SciPy or any other code, for the ``forward`` of `fit`, `lsi` and `mlsi`.

    They take a plain function as it is, too. This adds a derivative, without which `mlsi` takes
    finite differences. All three functions get arrays in double precision.

    Attributes:
        function: From one unknown to its data. A solve has failed if it raises or gives NaN.
        jacobian: ``jacobian(x)`` is the derivative of the flattened data by the flattened unknown,
            as an array, a sparse matrix or a SciPy operator.
        adjoint: In its place, ``adjoint(x, w)`` is that matrix' conjugate transpose times ``w``,
            which has the data's shape.

    Examples:
        >>> cube = Simulator(lambda x: np.power(x, 3), adjoint=lambda x, w: 3 * x**2 * w)
        >>> cube([2]).tolist()
        [8.0]
    """

    function: Callable[[np.ndarray], Any]
    jacobian: Callable[[np.ndarray], Any] | None = None
    adjoint: Callable[[np.ndarray, np.ndarray], Any] | None = None

    def __call__(self, x: Any) -> np.ndarray:
        return np.asarray(self.function(_double(x)))

    @property
    def has_derivative(self) -> bool:
        return bool(self.jacobian or self.adjoint)

    def pulled_back(self, x: Any, w: Any) -> np.ndarray:
        if self.adjoint:
            return np.reshape(self.adjoint(_double(x), _double(w)), np.shape(x))
        assert self.jacobian
        matrix = aslinearoperator(self.jacobian(_double(x)))
        return np.reshape(matrix.rmatvec(_double(w).ravel()), np.shape(x))


def _double(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(np.promote_types(array.dtype, float))


def as_simulator(forward: Foreign, unknown: Type) -> Simulator | None:
    """None for a JAX function of such an unknown, and for a linear operator."""
    if isinstance(forward, Simulator):
        return forward
    is_foreign = callable(forward) and not own_adjoint(forward)
    return Simulator(forward) if is_foreign and traced_type(forward, unknown) is None else None


@dataclasses.dataclass(frozen=True)
class Traced:
    """A simulator as a JAX function, which gives NaN where a solve fails."""

    simulator: Simulator
    data: Type

    @classmethod
    def tried_on(cls, simulator: Simulator, x: np.ndarray, dtype: np.dtype) -> "Traced":
        """A compiled program cannot raise, so a mistake in the code has to show here."""
        try:
            y = simulator(x)
            if simulator.has_derivative:
                simulator.pulled_back(x, y)
        except Exception as error:
            raise ValueError(
                f"forward or its derivative failed on an unknown of shape {x.shape}: {error!r}"
            ) from error
        return cls(
            simulator, Type(y.shape, np.result_type(dtype, 1j) if y.dtype.kind == "c" else dtype)
        )

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(_simulated(self, x))


def _called(function: Callable[..., np.ndarray], result: Type, *arguments: Array) -> Array:
    def run(*buffers: object) -> list[np.ndarray]:
        try:
            with one_at_a_time:
                found = function(*map(np.asarray, buffers)).reshape(result.shape)
        except Exception:  # a solver may fail in any way at all
            found = np.full(result.shape, np.nan)
        return [(found if result.dtype.kind == "c" else found.real).astype(result.dtype)]

    return on_host(run, [result], *arguments, vmap_method="sequential")[0]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _simulated(traced: Traced, x: Array) -> Array:
    return _called(traced.simulator, traced.data, x)


_simulated.defvjp(
    lambda traced, x: (_simulated(traced, x), x),
    lambda traced, x, w: (
        _called(traced.simulator.pulled_back, Type(x.shape, x.dtype), x, w.conj()).conj(),
    ),
)


def by_differences(function: Callable[[Array], Array], z: Array, steps: Array) -> Array:
    """``function(z)`` for a short vector, with forward differences for its derivative."""
    at = jax.lax.stop_gradient(z)
    y = function(at)
    moved = jax.lax.map(function, at + jnp.diag(steps))
    # A solve that fails beside one that does not says nothing about the slope.
    slopes = jnp.nan_to_num(moved - y)
    return y + jnp.tensordot((z - at) / steps, slopes, 1)
