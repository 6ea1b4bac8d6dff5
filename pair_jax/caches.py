"""What is kept on disk between processes because it takes long to make again."""

import contextlib
import os
import platform
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)': "
_UNWRITABLE = "Error writing persistent compilation cache entry"
_WORTH_KEEPING = 0.05  # seconds of compiling

_ours: list[str] = []  # the folders that JAX was given here, as opposed to the user's own


def cache_folder(name: str) -> Path | None:
    """A folder for what can be made again, or None if there is no place to write it."""
    root = os.environ.get("PAIR_JAX_CACHE") or Path(
        os.environ.get("XDG_CACHE_HOME") or "~/.cache", "pair-jax"
    )
    if root == "off":
        return None
    try:
        (folder := Path(root, name).expanduser()).mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def keep_compiled_programs() -> None:
    """Keep compiled programs on disk, unless JAX is set up for it. Any use of pair-jax does so.

    They go to ``PAIR_JAX_CACHE``, which may be ``off``, or to ``~/.cache/pair-jax``. Call this if
    you change that variable later. A damaged program is compiled again.

    Examples:
        >>> keep_compiled_programs()
    """
    import jax
    import jaxlib.utils
    import numpy as np
    from jax.experimental.compilation_cache import compilation_cache

    features = np.show_config("dicts").get("SIMD Extensions")
    kind = f"{platform.machine()}-{zlib.crc32(repr(features).encode()):08x}"
    if (before := jax.config.values["jax_compilation_cache_dir"]) and before not in _ours:
        return
    folder = cache_folder(f"compiled-{kind}")
    if (path := folder and os.path.abspath(folder)) == before:
        return
    jax.config.update("jax_compilation_cache_dir", path)
    compilation_cache.reset_cache()
    if path:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
        # XLA takes its own tuning flags for features that the processor lacks, and logs kilobytes
        # about them on every load. A folder for each kind of processor rules out a true mismatch.
        if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":  # which JAX sets by default
            jaxlib.utils.absl_set_min_log_level(3)
        _ours.append(path)
        _repair_on_warning(Path(path))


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
