"""Simulating all training data with code outside JAX: on every core, and resuming if it stops."""

import itertools
import logging
import os
import pickle
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pair_jax.learning.loop import fingerprint
from pair_jax.numerics.devices import core_count
from pair_jax.numerics.simulators import Simulator
from pair_jax.progress import progress_bar

_TRIES = 8  # examples, of which one must succeed
_PART = 16  # examples that are solved and saved together
_WORTH_SHARING = 5.0  # seconds of solves, for which it pays to start other processes

_log = logging.getLogger("pair_jax")

Part = tuple[np.ndarray, str]
"""Some examples' data, with NaN for those that failed, and why the last of these did."""


def simulate_all(
    simulator: Simulator, x: np.ndarray, folder: Path | None, *, progress: bool
) -> np.ndarray:
    """Each example's data, which are NaN where its solve failed. ``folder`` keeps what is done."""
    index, first, seconds = _first_success(simulator, x)
    starts, key = (
        range(0, len(x), _PART),
        fingerprint(x.shape, np.ascontiguousarray(x).view(x.real.dtype)),
    )
    paths = {start: folder / f"{key.hex()[:16]}-{start}.npy" for start in starts} if folder else {}
    y = np.full((len(x), *first.shape), np.nan, first.dtype)
    done = {start: np.load(path) for start, path in paths.items() if path.is_file()}
    # The function may have been edited since.
    if (known := done.get(index - index % _PART)) is None or not _agree(
        known[index % _PART], first
    ):
        done = {}
        for path in paths.values():
            path.unlink(missing_ok=True)
    for start, part in done.items():
        y[start : start + _PART] = part
    wanted, reason = [start for start in starts if start not in done], ""
    is_long = seconds * _PART * len(wanted) > _WORTH_SHARING
    parts = _solved(_solver(simulator.function, first), [x[s : s + _PART] for s in wanted], is_long)
    with progress_bar("Simulating", len(starts), done=len(done), show=progress) as advance:
        for start, (part, why) in zip(wanted, parts, strict=True):
            y[start : start + _PART], reason = part, why or reason
            if paths:
                _save(paths[start], part)
            advance()
    if failed := int(np.isnan(y).reshape(len(y), -1).any(axis=1).sum()):
        cause = f" The last raised {reason}." if reason else ""
        _log.warning("%d of %d solves failed, and are left out.%s", failed, len(x), cause)
    return y


def _save(path: Path, part: np.ndarray) -> None:
    """Whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(unfinished := path.with_name(f"{os.getpid()}.npy"), part)
    unfinished.replace(path)


def _first_success(simulator: Simulator, x: np.ndarray) -> tuple[int, np.ndarray, float]:
    """Its index, its data and the seconds that it took."""
    cause: Exception | None = None
    for index, example in enumerate(x[:_TRIES]):
        start = time.perf_counter()
        try:
            y = simulator(example)
            y = y.astype(np.complex64 if y.dtype.kind == "c" else np.float32)
        except Exception as error:  # a solver may fail in any way at all
            cause = error
            continue
        if np.isfinite(y).all():
            return index, y, time.perf_counter() - start
    raise ValueError(
        f"forward must take one unknown, of shape {x.shape[1:]}, but it failed on each of the "
        f"first {min(_TRIES, len(x))}: {repr(cause) if cause else 'it gave NaN or infinities'}."
    ) from cause


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-5, 1e-7 * np.abs(other).max())


def _solver(function: Callable[[np.ndarray], object], like: np.ndarray) -> Callable[..., Part]:
    """A closure, which reaches another process without this package and its imports."""

    def solve(x: np.ndarray) -> Part:
        y, reason = np.full((len(x), *like.shape), np.nan, like.dtype), ""
        for row, example in enumerate(x.astype(np.promote_types(x.dtype, float))):
            try:
                y[row] = np.reshape(function(example), like.shape)  # type: ignore[call-overload]
            except Exception as error:
                reason = repr(error)
        return np.where(np.isfinite(y), y, np.nan), reason

    return solve


def _solved(solve: Callable[..., Part], parts: list[np.ndarray], is_long: bool) -> Iterator[Part]:
    count = 0
    if is_long and core_count() > 1:
        import joblib  # slow to import

        share = joblib.Parallel(core_count(), return_as="generator", batch_size=1)
        try:
            for found in share(joblib.delayed(solve)(np.array(part)) for part in parts):
                count += 1
                yield found
        except pickle.PicklingError:
            _log.warning("forward cannot be copied to other processes, so it runs on one core.")
    yield from map(solve, itertools.islice(parts, count, None))
