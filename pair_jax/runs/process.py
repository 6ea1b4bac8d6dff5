"""Setting up a process that belongs to us: its allocator and its peers."""

import ctypes
import platform

from pair_jax.caches import keep_compiled_programs as keep_compiled_programs

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_ALLOCATOR = {-1: 2**30, -4: 0, -8: 1}
_PATIENCE = 24 * 3600  # seconds: the other processes wait while the first writes the report


def keep_freed_memory() -> None:
    """Make this process reuse freed memory, as the command line does. It needs glibc.

    XLA allocates its scratch space anew in each step, and glibc maps and zeroes fresh pages for it
    every time, which takes up to 40% of a training step on CPU.

    Examples:
        >>> keep_freed_memory()
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, value)


def join_cluster(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Join the other processes of a training or a scan, before anything else uses JAX.

    JAX detects whatever is left out under Slurm, under Open MPI before version 5, on Cloud TPUs
    and, with ``jax[k8s]``, on Kubernetes.

    Args:
        coordinator: ``HOST:PORT``, where process 0 listens.
        processes: How many there are.
        process_id: This one, counted from 0.

    Examples:
        >>> join_cluster("first-host:1234", processes=2, process_id=0)  # doctest: +SKIP
    """
    import jax

    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, shutdown_timeout_seconds=_PATIENCE
        )
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"Could not join the other processes ({str(error).splitlines()[0]}) If JAX cannot "
            "detect the cluster, give --coordinator, --processes and --process-id."
        ) from error
