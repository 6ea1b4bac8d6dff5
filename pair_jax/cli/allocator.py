"""Tuning the C allocator for a process that belongs to us."""

import ctypes
import platform

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_SETTINGS = {-1: 2**30, -4: 0, -8: 1}


def keep_freed_memory() -> None:
    """Reuse freed memory instead of handing it back to the system.

    XLA allocates its scratch space anew in each step, and glibc maps and zeroes fresh pages for it
    every time, which takes up to 40% of a training step on CPU.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)
