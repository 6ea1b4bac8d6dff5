"""Setting up a process that belongs to us: its allocator, its caches, and its peers."""

import argparse
import ctypes
import gc
import importlib
import os
import platform
import zlib
from pathlib import Path
from types import ModuleType

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_ALLOCATOR = {-1: 2**30, -4: 0, -8: 1}
_PATIENCE = 24 * 3600  # seconds: the other processes wait while the first writes the report


def keep_freed_memory() -> None:
    """Reuse freed memory instead of handing it back to the system.

    XLA allocates its scratch space anew in each step, and glibc maps and zeroes fresh pages for it
    every time, which takes up to 40% of a training step on CPU.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, value)


def import_quickly(name: str) -> ModuleType:
    """Without the garbage collector, whose searches of the growing libraries take a fifth of it."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def cache_folder(name: str) -> Path | None:
    """A folder for what can be made again, or None if there is no place to write it."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = (
            Path(os.environ.get("PAIR_JAX_CACHE") or Path(home, "pair-jax")).expanduser() / name
        )
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent compilation cache, unless the user has configured it."""
    # XLA takes its own tuning flags for features that the processor lacks, and logs kilobytes
    # about them on every load. A folder for each kind of processor rules out a true mismatch.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax
    import numpy as np

    features = np.show_config("dicts").get("SIMD Extensions")
    kind = f"{platform.machine()}-{zlib.crc32(repr(features).encode()):08x}"
    if not jax.config.values["jax_compilation_cache_dir"] and (
        folder := cache_folder(f"compiled-{kind}")
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_cluster(options: argparse.Namespace) -> None:
    """With ``--distributed``, JAX detects whatever the other three flags leave out."""
    given = [getattr(options, flag, None) for flag in ("coordinator", "processes", "process_id")]
    if not getattr(options, "distributed", False) and given == [None] * 3:
        return
    import jax

    try:
        address, count, index = given
        jax.distributed.initialize(address, count, index, shutdown_timeout_seconds=_PATIENCE)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"Could not join the other processes ({str(error).splitlines()[0]}) Outside Slurm, MPI "
            "and Kubernetes, give --coordinator, --processes and --process-id."
        ) from error
