"""Simulating many models: on all cores, with a cache that survives a kill."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from pair_jax import limits
from pair_jax.numerics.devices import wait_for_all
from pair_jax.progress import progress_bar
from pair_jax.seismic.survey import Survey
from pair_jax.seismic.waves import solve_all

_CHUNK = 20  # models in a file of the cache


def simulate(
    velocities: ArrayLike,
    survey: Survey | None = None,
    *,
    cache: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> np.ndarray:
    """The noise-free data of one velocity model or a batch, in m/s.

    Args:
        cache: A folder in which to keep the data, under names made from the models and the survey.
            Whatever is found there is not simulated again, and needs no Deepwave. The processes of
            a cluster share out the work through it.

    Examples:
        >>> survey = Survey(source_depths=(300,), receiver_depths=(200, 400))
        >>> simulate(np.full(survey.model_shape, 2500.0), survey).shape == survey.data_shape
        True
    """
    survey, models = survey or Survey(), np.asarray(velocities, np.float32)
    survey.check_velocities(models)
    batch = np.ascontiguousarray(models).reshape(-1, *survey.model_shape)
    size = 4 * len(batch) * math.prod(survey.data_shape)
    limits.require_memory(size, f"The data of {len(batch):,} models", "Simulate fewer at a time")
    data = np.empty((len(batch), *survey.data_shape), np.float32)
    starts = range(0, len(batch), _CHUNK)
    paths = {i: Path(cache, _name(survey, batch[i:][:_CHUNK])) for i in starts} if cache else {}

    def obtain(starts: Sequence[int]) -> None:
        absent = [i for i in starts if not (paths and _read(paths[i], data[i:][:_CHUNK]))]
        total, left = (sum(len(batch[i:][:_CHUNK]) for i in some) for some in (starts, absent))
        with progress_bar(
            "Simulating", total, done=total - left, show=progress and left > 0
        ) as advance:
            for i in absent:
                data[i:][:_CHUNK] = chunk = solve_all(survey, batch[i:][:_CHUNK])
                if paths:
                    _write(paths[i], chunk)
                advance(len(chunk))

    if cache and jax.process_count() > 1:
        obtain(starts[jax.process_index() :: jax.process_count()])
        wait_for_all("simulated")
    obtain(starts)
    return data.reshape(*models.shape[:-2], *survey.data_shape)


def _name(survey: Survey, models: np.ndarray) -> str:
    settings = json.dumps(dataclasses.asdict(survey), sort_keys=True).encode()
    return f"{hashlib.sha256(settings + models.tobytes()).hexdigest()[:32]}.npz"


def _read(path: Path, into: np.ndarray) -> bool:
    try:
        with path.open("rb") as file:
            into[:] = np.load(file)["data"]  # a zip file has a checksum
    except Exception:  # absent or damaged, in any of many ways: it is simulated again
        return False
    return True


def _write(path: Path, data: np.ndarray) -> None:
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            np.savez(file, data=data)
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise OSError(f"{path.parent}: cannot be written ({error.strerror}).") from None
