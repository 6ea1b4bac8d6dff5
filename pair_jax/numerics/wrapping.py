"""`operator`: a user's function, or another library's operator, as a `LinearMap`."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from pair_jax.numerics.arrays import Shape
from pair_jax.numerics.batching import as_pytree, is_traced
from pair_jax.numerics.callbacks import on_host, one_at_a_time
from pair_jax.numerics.linear_maps import Function, LinearMap, check_adjoint, is_linear, noise_like

Type = jax.ShapeDtypeStruct
Foreign = Any  # a function, or an operator of any library

# As SciPy and PyLops, SCICO, and most others call it.
_ADJOINTS = ("rmatvec", "adj", "adjoint", "H", "T")
_SHAPES = ("unknown_shape", "input_shape", "dims", "ishape")
_SHORTEST_SIDE = 8
_log = logging.getLogger("pair_jax")


class NotLinear(ValueError):
    """A function that had to be linear is not."""


def operator(
    forward: Foreign,
    shape: Shape | None = None,
    *,
    dtype: DTypeLike | None = None,
    adjoint: Callable[[Any], Any] | None = None,
    preconditioner: Callable[[Array, Array], Array] | None = None,
    nonnegative: bool = False,
) -> LinearMap:
    """Describe linear physics, for the ``forward`` of `fit`, `lsi` and `mlsi`.

    They take a plain function or another library's operator as it is, too. This is for what they
    cannot find out by themselves.

    Args:
        forward: A linear function of one unknown, or an operator with an adjoint of its own, as
            those of PyLops, SCICO and SciPy. Code that JAX cannot trace runs on the host.
        shape: Of one unknown. By default the operator's own.
        dtype: ``float`` or ``complex``, for the unknown. By default the operator's own, or real.
        adjoint: ``Aᴴ``, which is checked. By default the operator's own, or JAX's transpose.
        preconditioner: ``preconditioner(x, shift)`` approximates ``(AᴴA + shift)⁻¹ x``. By default
            one is found by probing.
        nonnegative: The unknown has no negative values.

    Raises:
        ValueError: It is not linear, or the adjoint is wrong.

    Examples:
        >>> spectrum = operator(jnp.fft.fft2, (4, 4), dtype=complex)
        >>> complex(spectrum.adjoint(spectrum(np.full((4, 4), 1j)))[0, 0])
        16j
    """
    if (known := getattr(forward, "linear_map", None)) is not None:
        return known  # type: ignore[no-any-return]
    if not (callable(forward) or _is_flat(forward)):
        raise TypeError(f"forward must be a function or an operator, got {type(forward).__name__}.")
    if (shape := own_shape(forward) if shape is None else tuple(map(int, shape))) is None:
        raise ValueError("Give the shape of one unknown: operator(forward, shape).")
    dtype = _own_type(forward, float) if dtype is None else dtype
    unknown = Type(shape, np.complex64 if np.dtype(dtype).kind == "c" else np.float32)
    if nonnegative and unknown.dtype.kind == "c":
        raise ValueError("A complex unknown cannot be nonnegative.")
    adjoint = adjoint or own_adjoint(forward)
    data = traced_type(forward, unknown)
    function: Function
    if data is not None:
        function = as_pytree(forward if _is_hashable(forward) else forward.__call__)
    elif adjoint is None:
        raise ValueError(
            f"forward is no JAX function of an unknown of shape {shape}, and has no adjoint. For "
            "NumPy code, give both: pair_jax.operator(forward, shape, adjoint=...)."
        )
    else:
        function, data = _on_host(forward, adjoint, unknown)
    if adjoint is None or traced_type(adjoint, data) is not None:
        back = adjoint and as_pytree(adjoint)
    else:
        back = as_pytree(_HostFunction(adjoint, unknown, _is_flat(forward)))
    physics = LinearMap(
        function, back, preconditioner and as_pytree(preconditioner), unknown, data, nonnegative
    )
    _check(physics)
    return physics


def operator_for(forward: Foreign, data_shape: Shape, is_complex: bool) -> LinearMap:
    """For data that are one sample or a batch, when only they can tell the unknown's shape."""
    shape = own_shape(forward)
    dtype = _own_type(forward, complex if is_complex else float)
    if shape is not None and len(shape) == 1 and (side := math.isqrt(shape[0])) ** 2 == shape[0]:
        _log.warning(
            "forward states only %d entries, which are taken for a square image of %d×%d. "
            "pair_jax.operator(forward, shape) gives another shape.",
            shape[0],
            side,
            side,
        )
        return operator(forward, (side, side), dtype=dtype)
    if shape is not None or not callable(forward):
        return operator(forward, dtype=dtype)
    for dtype in (np.complex64, np.float32)[not is_complex :]:
        for shape in _shapes_that_fit(forward, data_shape, dtype):
            return operator(forward, shape, dtype=dtype)
    if own_adjoint(forward) and (shape := _adjoints_shape(forward, data_shape, is_complex)):
        return operator(forward, shape, dtype=complex if is_complex else float)
    raise ValueError(
        f"Found no image that forward turns into data of shape {data_shape}. Give its shape, and "
        "for code that is not JAX's the adjoint: forward=pair_jax.operator(forward, shape, ...)."
    )


def traceable(forward: Foreign, shape: Shape, is_complex: bool) -> Function:
    """``forward`` itself, unless it is an operator that JAX cannot trace or take as an argument."""
    unknown = Type(shape, np.complex64 if is_complex else np.float32)
    if own_adjoint(forward) and not (_is_hashable(forward) and traced_type(forward, unknown)):
        return operator(forward, shape, dtype=unknown.dtype)
    return forward  # type: ignore[no-any-return]


def own_shape(forward: Foreign) -> Shape | None:
    for name in _SHAPES:
        if (shape := getattr(forward, name, None)) is not None:
            return tuple(map(int, shape))
    return (int(forward.shape[1]),) if _is_flat(forward) else None


def _own_type(forward: Foreign, default: DTypeLike) -> DTypeLike:
    stated = getattr(forward, "input_dtype", getattr(forward, "dtype", None))
    return default if stated is None else stated


def own_adjoint(forward: Foreign) -> Callable[[Any], Any] | None:
    return next((f for name in _ADJOINTS if callable(f := getattr(forward, name, None))), None)


def traced_type(function: Foreign, argument: Type) -> Type | None:
    """That of its result in single precision, or None if JAX cannot trace it."""
    if _is_flat(getattr(function, "__self__", function)):
        return None
    try:
        found = jax.eval_shape(lambda x: function(x), argument)
        return Type(found.shape, np.complex64 if found.dtype.kind == "c" else np.float32)
    except Exception:  # another library's code fails on a tracer in any way at all
        return None


def _is_flat(forward: Foreign) -> bool:
    """Whether it has the methods of SciPy's operators, which take vectors."""
    return hasattr(forward, "matvec") and hasattr(forward, "rmatvec")


def _is_hashable(forward: Foreign) -> bool:
    return type(forward).__hash__ is not None or not jax.tree_util.all_leaves([forward])


def _check(physics: LinearMap) -> None:
    with jax.ensure_compile_time_eval():
        try:
            if is_traced(physics):
                return
            if not is_linear(physics):
                raise NotLinear(
                    "forward is not linear, or gives only zeros or NaN. Subtract any offset from "
                    "it and from the data. For nonlinear physics, train with fit(x, forward=...)."
                )
            if physics.own_adjoint is not None:
                check_adjoint(physics)
        except jax.errors.TracerArrayConversionError:  # it closes over traced values
            return


@dataclasses.dataclass(frozen=True)
class _HostFunction:
    function: Callable[[np.ndarray], Any]
    result: Type
    is_flat: bool

    def __call__(self, values: Array) -> Array:
        return on_host(self._run, [self.result], values, vmap_method="sequential")[0]

    def _run(self, buffer: object) -> list[np.ndarray]:
        values = np.asarray(buffer).copy()
        with one_at_a_time:
            found = np.asarray(self.function(values.ravel() if self.is_flat else values))
        found = found if self.result.dtype.kind == "c" else found.real
        return [found.reshape(self.result.shape).astype(self.result.dtype)]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _both_ways(forward: _HostFunction, adjoint: _HostFunction, x: Array) -> Array:
    return forward(x)


_both_ways.defvjp(
    lambda forward, adjoint, x: (forward(x), None),
    lambda forward, adjoint, _, cotangent: (adjoint(cotangent.conj()).conj(),),
)


@dataclasses.dataclass(frozen=True)
class _Differentiable:
    forward: _HostFunction
    adjoint: _HostFunction

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(_both_ways(self.forward, self.adjoint, x))


def _on_host(forward: Foreign, adjoint: Foreign, unknown: Type) -> tuple[Function, Type]:
    is_flat, probe = _is_flat(forward), noise_like(unknown, np.random.default_rng(0))
    function = forward.matvec if is_flat else forward.__call__
    try:
        found = np.asarray(function(probe.ravel() if is_flat else probe))
        back = np.asarray(adjoint(found))
    except Exception as error:
        raise ValueError(
            f"forward or its adjoint failed on an unknown of shape {unknown.shape}: {error}"
        ) from error
    if back.size != probe.size:
        raise ValueError(f"The adjoint returns shape {back.shape}, and not {unknown.shape}.")
    shape = tuple(getattr(forward, "dimsd", found.shape))
    data = Type(shape, np.complex64 if found.dtype.kind == "c" else np.float32)
    ways = _HostFunction(function, data, is_flat), _HostFunction(adjoint, unknown, is_flat)
    return as_pytree(_Differentiable(*ways)), data


def _shapes_that_fit(forward: Foreign, data: Shape, dtype: DTypeLike) -> Iterator[Shape]:
    """Images first, so that a stack of data is a batch unless ``forward`` takes only volumes."""
    samples = [shape for shape in (data[1:], data) if shape]
    guesses: list[Shape] = [
        part for shape in samples for part in (shape[-2:], shape[:2]) if len(part) == 2
    ]
    guesses += [(side, side) for shape in samples for side in (*shape, math.isqrt(shape[-1]))]
    guesses += [part for shape in samples for part in (shape[-3:], shape) if len(part) > 2]
    for guess in dict.fromkeys(guesses):
        if sum(side >= _SHORTEST_SIDE for side in guess) < 2:
            continue
        if (found := traced_type(forward, Type(guess, dtype))) is None:
            continue
        if found.shape in samples:
            yield guess
        # It may crop or pad a margin, keep half of a spectrum, or take every so many pixels.
        for wanted in (shape for shape in samples if len(shape) == len(found.shape) == len(guess)):
            sides = np.array([guess, wanted, found.shape])
            for other in (
                sides[0] * sides[1] // np.maximum(sides[2], 1),
                sides[0] + sides[1] - sides[2],
            ):
                shape = tuple(other.tolist())
                again = traced_type(forward, Type(shape, dtype)) if min(shape) > 0 else None
                if again is not None and again.shape == wanted:
                    yield shape


def _adjoints_shape(forward: Foreign, data: Shape, is_complex: bool) -> Shape | None:
    """An operator that states no shape shows it by its adjoint."""
    adjoint = own_adjoint(forward)
    assert adjoint is not None
    for shape in (data[1:], data):
        try:
            x = np.asarray(adjoint(np.ones(shape, np.complex64 if is_complex else np.float32)))
            if x.ndim > 1 and np.shape(forward(x)) == shape:
                return x.shape
        except Exception:  # the wrong one of the two shapes may fail in any way
            continue
    return None
