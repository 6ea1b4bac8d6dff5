"""The acoustic wave equation, solved by Deepwave."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pair_jax.numerics.arrays import Array
from pair_jax.numerics.batching import is_traced
from pair_jax.seismic.bridge import (
    Tensor,
    from_torch,
    require,
    require_working_jax,
    torch_device,
    workers,
)
from pair_jax.seismic.survey import Survey


def well_solver(survey: Survey) -> Callable[[Tensor, Tensor | int], Tensor]:
    """In PyTorch: from a velocity model and a well (0 or 1) to the data of that well's sources."""
    torch, deepwave = require("torch"), require("deepwave")
    # Fast rock takes many steps for each recorded sample, as intended. The filter must outlive this
    # call, because the solver runs later and on other threads.
    warnings.filterwarnings("ignore", "dt~.* exceeds the stable internal time step")
    columns, shots = survey.cells(survey.wells), len(survey.source_depths)

    def locations(depths: tuple[float, ...], column: int) -> Tensor:
        rows = survey.cells(depths).astype(np.int64)
        return torch.tensor(np.stack([rows, np.full_like(rows, column)], axis=1))

    def solve(velocities: Tensor, well: Tensor | int) -> Tensor:
        sources = locations(survey.source_depths, columns[int(well)])
        receivers = locations(survey.receiver_depths, columns[1 - int(well)])
        wavelet = torch.tensor(survey.wavelet(), dtype=velocities.dtype)
        return deepwave.scalar(
            velocities,
            survey.spacing,
            survey.interval,
            source_amplitudes=wavelet.repeat(shots, 1, 1),
            source_locations=sources[:, None],
            receiver_locations=receivers.repeat(shots, 1, 1),
            pml_width=int(survey.cells(survey.absorbing_layer)),
            # Both fixed, or the discretisation would move with the model.
            pml_freq=survey.frequency,
            max_vel=survey.velocity_range[1],
        ).receiver_amplitudes

    return solve


def solve_all(survey: Survey, models: np.ndarray) -> np.ndarray:
    """The data of checked models, with one well of one model on each core, or on a GPU."""
    solve, torch = well_solver(survey), require("torch")

    def one(job: tuple[np.ndarray, int]) -> np.ndarray:
        with torch.device("cuda" if torch.cuda.is_available() else "cpu"):
            return np.asarray(solve(torch.tensor(job[0]), job[1]).cpu())

    jobs = [(model, well) for model in models for well in range(2)]
    data = workers().map(one, jobs)
    return np.reshape(list(data), (len(models), *survey.data_shape))


def forward(survey: Survey | None = None) -> Callable[[ArrayLike], Array]:
    """From one velocity model to its data, as a JAX function for ``jit``, ``vmap`` and ``grad``.

    The data sample ``u`` at the receivers, where ``∇²u − ü / v² = f`` for each source ``f``.

    A model that the survey cannot simulate raises a `ValueError` or, if it is traced, gives NaN.

    Examples:
        >>> survey = Survey(source_depths=(300,), receiver_depths=(200, 400))
        >>> jax.eval_shape(forward(survey), np.full(survey.model_shape, 2500.0)).shape
        (2, 2, 80)
    """
    return _forward(survey or Survey())


@functools.lru_cache(maxsize=2)
def _forward(survey: Survey) -> Callable[[ArrayLike], Array]:
    sources, receivers, samples = survey.data_shape
    solve = from_torch(
        well_solver(survey), (sources // 2, receivers, samples), device=torch_device()
    )
    low, high = survey.velocity_range

    def both_wells(velocities: ArrayLike) -> Array:
        require_working_jax()
        model = jnp.asarray(velocities, jnp.result_type(velocities, 1.0))
        if model.shape != survey.model_shape:
            raise ValueError(
                f"Expected one velocity model of shape {survey.model_shape}, got {model.shape}."
            )
        if not is_traced(model):
            survey.check_velocities(np.asarray(model))
        # A callback must not raise, so a bad model is replaced before it reaches the solver.
        sound = jnp.all((model >= survey.slowest_velocity) & (model <= high))
        data = jax.vmap(solve, (None, 0))(jnp.where(sound, model, low), jnp.arange(2))
        return jnp.where(sound, data.reshape(survey.data_shape), jnp.nan)

    both_wells.limits = low, high  # type: ignore[attr-defined]
    return both_wells
