"""Setting up a process that belongs to us: its allocator, its caches, and its peers."""

import contextlib
import ctypes
import os
import platform
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_ALLOCATOR = {-1: 2**30, -4: 0, -8: 1}
_PATIENCE = 24 * 3600  # seconds: the other processes wait while the first writes the report
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)': "
_UNWRITABLE = "Error writing persistent compilation cache entry"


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


def cache_folder(name: str) -> Path | None:
    """A folder for what can be made again, or None if there is no place to write it."""
    root = os.environ.get("PAIR_JAX_CACHE") or Path(
        os.environ.get("XDG_CACHE_HOME") or "~/.cache", "pair-jax"
    )
    try:
        (folder := Path(root, name).expanduser()).mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def keep_compiled_programs() -> None:
    """Keep compiled programs on disk, as the command line does, unless JAX is set up for it.

    They go to ``PAIR_JAX_CACHE``, or to ``~/.cache/pair-jax``. A damaged one is compiled again.

    Examples:
        >>> keep_compiled_programs()
    """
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
        jax.config.update("jax_compilation_cache_dir", os.path.abspath(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        _repair_on_warning(folder.absolute())


def _repair_on_warning(folder: Path) -> None:
    """JAX only warns of an entry that it cannot read, and never writes over one.

    It warns before it compiles, so an entry that is removed then is written afresh.
    """
    show = warnings.showwarning

    def repair(message: Warning | str, *where: Any, **keywords: Any) -> None:
        if (found := re.match(_UNREADABLE, str(message))) is None:
            return show(message, *where, **keywords)
        # The warning names the program and not the entry, so all of that program's go.
        ours = re.compile(f"{re.escape(found[1])}-[0-9a-f]{{64}}-cache")
        with contextlib.suppress(OSError):
            for entry in [folder / name for name in os.listdir(folder) if ours.fullmatch(name)]:
                with contextlib.suppress(OSError):
                    entry.rmdir() if entry.is_dir() else entry.unlink()

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.filterwarnings("ignore", _UNWRITABLE)
    warnings.showwarning = repair


def join_cluster(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Join the other processes of a training or a scan, before anything else uses JAX.

    Under Slurm, MPI and Kubernetes, JAX detects whatever is left out.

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
            f"Could not join the other processes ({str(error).splitlines()[0]}) Outside Slurm, MPI "
            "and Kubernetes, give --coordinator, --processes and --process-id."
        ) from error
