"""Simulating many models: on all cores, with a cache that survives a kill."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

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
            Whatever is found there is not simulated again, and needs no Deepwave.
    """
    survey, models = survey or Survey(), np.asarray(velocities, np.float32)
    survey.check_velocities(models)
    batch = np.ascontiguousarray(models).reshape(-1, *survey.model_shape)
    data = np.empty((len(batch), *survey.data_shape), np.float32)
    paths = {}
    for first in range(0, len(batch), _CHUNK):
        path = None if cache is None else Path(cache, _name(survey, batch[first:][:_CHUNK]))
        if not (path and _read(path, data[first:][:_CHUNK])):
            paths[first] = path
    if paths:
        done = len(batch) - sum(len(batch[first:][:_CHUNK]) for first in paths)
        with progress_bar("Simulating", len(batch), done=done, show=progress) as advance:
            for first, path in paths.items():
                chunk = data[first:][:_CHUNK]
                chunk[:] = solve_all(survey, batch[first:][:_CHUNK])
                if path:
                    _write(path, chunk)
                advance(len(chunk))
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
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("wb") as file:
        np.savez(file, data=data)
    draft.replace(path)
