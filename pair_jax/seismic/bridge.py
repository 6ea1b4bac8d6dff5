"""PyTorch functions as JAX ones. The only file that imports torch, and only when called."""

import collections
import functools
import hashlib
import importlib
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pair_jax.numerics.arrays import Array
from pair_jax.numerics.callbacks import on_host
from pair_jax.numerics.devices import core_count

Tensor = Any  # of PyTorch, which need not be installed
_KEPT_GRAPHS = 8
_BATCHING = "broadcast_all"
_jax_is_lost = False


def require(name: str) -> ModuleType:
    """An optional package, or an error that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Simulating waves needs {name}, which is not installed. In pair-jax's folder, run: "
            'pip install ".[seismic]"',
            name=name,
        ) from error


@functools.cache
def workers() -> ThreadPoolExecutor:
    """A thread for each core, in which torch starts no threads of its own.

    Torch's threads spin while they wait, and contend with XLA's. Denormal numbers, which fill the
    space ahead of a wavefront, make arithmetic many times slower.
    """
    torch = require("torch")
    usual = torch.get_num_threads()

    def prepare() -> None:
        torch.get_num_threads()  # or torch would initialise this thread later, and undo the limit
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)

    count = core_count()
    pool, started = ThreadPoolExecutor(count, initializer=prepare), threading.Barrier(count)
    list(pool.map(lambda _: started.wait(), range(count)))
    torch.set_num_threads(usual)  # the limit also became the default for new threads
    return pool


def _after_fork() -> None:
    """A child inherits pools, ours and JAX's, but none of their threads."""
    global _jax_is_lost
    _jax_is_lost = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
    workers.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_working_jax() -> None:
    if _jax_is_lost:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Use "
            "multiprocessing's 'spawn' method, or seismic.simulate, which needs no JAX."
        )


def from_torch(
    function: Callable[..., Tensor], shape: Sequence[int] | None = None
) -> Callable[..., Array]:
    """A JAX function that calls a PyTorch one, and works under ``jit``, ``vmap`` and ``grad``.

    Under ``vmap`` the samples run side by side, one on each core. Forward mode and second
    derivatives are not supported.

    Args:
        function: From tensors to one tensor, with no side effects. It must not raise, so check its
            input beforehand. Gradients reach its floating-point arguments.
        shape: Of the result, whose dtype is the first argument's. If left out, ``function`` is
            called once on ones to find it.

    Examples:
        >>> import torch
        >>> float(jax.grad(from_torch(torch.square))(3.0))
        6.0
    """
    torch = require("torch")
    workers()  # not first from within a callback

    @functools.cache
    def bridge_for(types: tuple[jax.ShapeDtypeStruct, ...]) -> Callable[..., Array]:
        if shape is not None:
            result = jax.ShapeDtypeStruct(tuple(shape), types[0].dtype)
        else:
            found = function(*(torch.from_numpy(np.ones(t.shape, t.dtype)) for t in types))
            result = jax.ShapeDtypeStruct(tuple(found.shape), types[0].dtype)
        return _differentiable(_Sample(function, torch), types, result)

    def bridged(*arguments: ArrayLike) -> Array:
        require_working_jax()
        arrays = [jnp.asarray(argument) for argument in arguments]
        return bridge_for(tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))(*arrays)

    return bridged


class _Sample:
    """The function and its transpose for one sample, on NumPy arrays.

    A forward pass keeps its graph, so that the backward pass need not repeat it. The graph is found
    by its inputs and is rebuilt if it is gone, so both passes stay pure, as JAX requires.
    """

    def __init__(self, function: Callable[..., Tensor], torch: ModuleType) -> None:
        self._function, self._torch = function, torch
        self._graphs: collections.OrderedDict[bytes, tuple[Tensor, list[Tensor]]] = (
            collections.OrderedDict()
        )
        self._lock = threading.Lock()

    def value(self, *arrays: np.ndarray) -> list[np.ndarray]:
        with self._torch.no_grad():
            return [self._function(*map(self._torch.tensor, arrays)).detach().numpy()]

    def forward(self, *arrays: np.ndarray) -> list[np.ndarray]:
        graph = self._record(arrays)
        with self._lock:
            self._graphs[_digest(arrays)] = graph
            if len(self._graphs) > _KEPT_GRAPHS:
                self._graphs.popitem(last=False)
        return [graph[0].detach().numpy()]

    def backward(self, cotangent: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        with self._lock:
            graph = self._graphs.pop(_digest(arrays), None)
        output, inputs = graph or self._record(arrays)
        if not output.requires_grad:
            return [np.zeros(tensor.shape) for tensor in inputs]
        weights = self._torch.tensor(cotangent, dtype=output.dtype)
        gradients = self._torch.autograd.grad(output, inputs, weights, materialize_grads=True)
        return [gradient.numpy() for gradient in gradients]

    def _record(self, arrays: Sequence[np.ndarray]) -> tuple[Tensor, list[Tensor]]:
        tensors = [self._torch.tensor(a, requires_grad=a.dtype.kind == "f") for a in arrays]
        with self._torch.enable_grad():
            return self._function(*tensors), [t for t in tensors if t.requires_grad]


def _digest(arrays: Sequence[np.ndarray]) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()


def _differentiable(
    sample: _Sample, types: Sequence[jax.ShapeDtypeStruct], result: jax.ShapeDtypeStruct
) -> Callable[..., Array]:
    floating = [t for t in types if t.dtype.kind == "f"]

    def call(
        method: Callable[..., list[np.ndarray]],
        results: Sequence[jax.ShapeDtypeStruct],
        *arguments: Array,
    ) -> list[Array]:
        shapes = [argument.shape for argument in arguments]

        def each(*batched: object) -> list[np.ndarray]:
            arrays = [np.asarray(array) for array in batched]
            batch = arrays[0].shape[: arrays[0].ndim - len(shapes[0])]
            rows = workers().map(
                lambda i: method(*(array[i] for array in arrays)), np.ndindex(batch)
            )
            return [
                np.asarray(column, t.dtype).reshape(batch + t.shape)
                for column, t in zip(zip(*rows, strict=True), results, strict=True)
            ]

        return on_host(each, results, *arguments, vmap_method=_BATCHING)

    @jax.custom_vjp
    def bridged(*arguments: Array) -> Array:
        return call(sample.value, [result], *arguments)[0]

    def forward(*arguments: Array) -> tuple[Array, Sequence[Array]]:
        return call(sample.forward, [result], *arguments)[0], arguments

    def backward(arguments: Sequence[Array], cotangent: Array) -> tuple[Array | None, ...]:
        gradients = iter(call(sample.backward, floating, cotangent, *arguments))
        return tuple(next(gradients) if t.dtype.kind == "f" else None for t in types)

    bridged.defvjp(forward, backward)
    return bridged
