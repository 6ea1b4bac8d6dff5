"""Spreading work over cores, devices and processes."""

import functools
import os
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

BATCH = "batch"
"""The name of the one axis along which devices share work."""
_PIXELS_AT_ONCE = 2**18
# A solve takes about 1,500 bytes a pixel, and a volume's rounds hold several batches.
_BYTES_AN_ENTRY, _MOST_AT_ONCE = 4096, 256


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_accelerated() -> bool:
    return jax.default_backend() != "cpu"


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA's older emitters for a CPU compile a program of many small kernels twice as fast."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    try:
        jax.jit(abs).lower(1.0).compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return {}
    return options


def device_memory() -> int | None:
    """The bytes that JAX may use on an accelerator."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def samples_at_once(entries: int) -> int:
    """A power of two that fits an accelerator, for samples with so many entries each."""
    count = (device_memory() or 2**33) // (_BYTES_AN_ENTRY * max(entries, 1))
    return 1 << (int(np.clip(count, 1, _MOST_AT_ONCE)).bit_length() - 1)


def slices_at_once(pixels: int) -> int:
    """Enough to keep every device or core busy, and no more, so that a kill loses little."""
    workers = jax.local_device_count()
    if is_accelerated():
        return workers * samples_at_once(pixels)
    workers = core_count() if workers == 1 else workers
    return workers * max(_PIXELS_AT_ONCE // (workers * pixels), 1)


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (BATCH,))


def everywhere() -> NamedSharding:
    """A copy on every device of every process."""
    return NamedSharding(Mesh(np.array(jax.devices()), (BATCH,)), PartitionSpec())


def spread(batch: PyTree) -> PyTree:
    """Inside a training step: share the samples among all devices, evenly or not."""
    if jax.device_count() == 1:
        return batch
    sharding = NamedSharding(everywhere().mesh, PartitionSpec(BATCH))
    return jax.lax.with_sharding_constraint(batch, sharding)
