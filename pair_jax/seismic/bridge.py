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
from jax.experimental.buffer_callback import buffer_callback
from jax.typing import ArrayLike

from pair_jax.numerics.arrays import Array
from pair_jax.numerics.callbacks import on_host
from pair_jax.numerics.devices import core_count, is_accelerated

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


def torch_device() -> str:
    """JAX's GPU if PyTorch can use it too, and otherwise the CPU."""
    device = jax.local_devices()[0] if is_accelerated() else None
    has_gpu = device and device.platform == "gpu" and require("torch").cuda.is_available()
    return f"cuda:{device.local_hardware_id}" if device and has_gpu else "cpu"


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
    function: Callable[..., Tensor], shape: Sequence[int] | None = None, *, device: str = "cpu"
) -> Callable[..., Array]:
    """A JAX function that calls a PyTorch one, and works under ``jit``, ``vmap`` and ``grad``.

    Under ``vmap`` the samples run side by side, one on each core. Forward mode and second
    derivatives are not supported.

    Args:
        function: From tensors to one tensor, with no side effects. It must not raise, so check its
            input beforehand. Gradients reach its floating-point arguments.
        shape: Of the result, whose dtype is the first argument's. If left out, ``function`` is
            called once on ones to find it.
        device: Where PyTorch works. On the GPU that JAX uses, such as ``"cuda:0"``, arrays pass
            through DLPack and never reach the host.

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
            with torch.device(device):
                found = function(*(torch.tensor(np.ones(t.shape, t.dtype)) for t in types))
            result = jax.ShapeDtypeStruct(tuple(found.shape), types[0].dtype)
        return _differentiable(_Sample(function, torch, device), types, result)

    def bridged(*arguments: ArrayLike) -> Array:
        require_working_jax()
        arrays = [jnp.asarray(argument) for argument in arguments]
        return bridge_for(tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))(*arrays)

    return bridged


class _Sample:
    """The function and its transpose for one sample.

    A forward pass keeps its graph, so that the backward pass need not repeat it. The graph is found
    by its inputs and is rebuilt if it is gone, so both passes stay pure, as JAX requires.
    """

    def __init__(self, function: Callable[..., Tensor], torch: ModuleType, device: str) -> None:
        self._function, self._torch, self.device = function, torch, device
        self._graphs: collections.OrderedDict[bytes, tuple[Tensor, list[Tensor]]] = (
            collections.OrderedDict()
        )
        self._lock = threading.Lock()

    def value(self, *tensors: Tensor) -> list[Tensor]:
        with self._torch.no_grad(), self._torch.device(self.device):
            return [self._function(*(tensor.clone() for tensor in tensors))]

    def forward(self, *tensors: Tensor) -> list[Tensor]:
        graph = self._record(tensors)
        with self._lock:
            self._graphs[_digest(tensors)] = graph
            if len(self._graphs) > _KEPT_GRAPHS:
                self._graphs.popitem(last=False)
        return [graph[0]]

    def backward(self, cotangent: Tensor, *tensors: Tensor) -> list[Tensor]:
        with self._lock:
            graph = self._graphs.pop(_digest(tensors), None)
        output, inputs = graph or self._record(tensors)
        if not output.requires_grad:
            return [self._torch.zeros_like(tensor) for tensor in inputs]
        weights = cotangent.to(output.dtype, copy=True)
        return list(self._torch.autograd.grad(output, inputs, weights, materialize_grads=True))

    def _record(self, given: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """On copies, as JAX reuses its buffers."""
        tensors = [one.clone().requires_grad_(one.is_floating_point()) for one in given]
        with self._torch.enable_grad(), self._torch.device(self.device):
            return self._function(*tensors), [t for t in tensors if t.requires_grad]


def _digest(tensors: Sequence[Tensor]) -> bytes:
    return hashlib.sha256(b"".join(one.cpu().numpy().tobytes() for one in tensors)).digest()


def _differentiable(
    sample: _Sample, types: Sequence[jax.ShapeDtypeStruct], result: jax.ShapeDtypeStruct
) -> Callable[..., Array]:
    floating = [t for t in types if t.dtype.kind == "f"]

    torch, is_gpu = require("torch"), sample.device != "cpu"

    def call(
        method: Callable[..., list[Tensor]],
        results: Sequence[jax.ShapeDtypeStruct],
        *arguments: Array,
    ) -> list[Array]:
        def each(tensors: Sequence[Tensor]) -> list[Tensor]:
            batch = tuple(tensors[0].shape[: tensors[0].ndim - rank])
            run = map if is_gpu else workers().map
            rows = run(lambda i: method(*(tensor[i] for tensor in tensors)), np.ndindex(batch))
            return [
                torch.stack(column).detach().reshape(batch + t.shape)
                for column, t in zip(zip(*rows, strict=True), results, strict=True)
            ]

        def copied(*arrays: object) -> list[np.ndarray]:
            found = each([torch.tensor(np.asarray(one), device=sample.device) for one in arrays])
            return [np.asarray(a.cpu(), t.dtype) for a, t in zip(found, results, strict=True)]

        def shared(_: object, outputs: Sequence[object], *buffers: object) -> None:
            wait = functools.partial(torch.cuda.synchronize, sample.device) if is_gpu else tuple
            wait()  # XLA and PyTorch each have a stream of their own
            found = each([torch.from_dlpack(buffer) for buffer in buffers])
            for output, values in zip(outputs, found, strict=True):
                torch.from_dlpack(output).copy_(values)
            wait()

        rank = arguments[0].ndim
        if is_gpu != is_accelerated():
            return on_host(copied, results, *arguments, vmap_method=_BATCHING)
        return list(buffer_callback(shared, list(results), vmap_method=_BATCHING)(*arguments))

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
