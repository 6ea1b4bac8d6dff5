"""Training for a cross-well survey: its presets, its symmetries and its gaps."""

import functools
import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pair_jax import fitting
from pair_jax.core.pair import Pair
from pair_jax.families.autoencoders.fit import ASPP, NARROW_ASPP
from pair_jax.families.linear.fit import PRESET as LINEAR
from pair_jax.families.traces.fit import DEFAULT, QUICK, fit_traces
from pair_jax.learning.task import Symmetry, Task
from pair_jax.numerics.arrays import HostData
from pair_jax.seismic.nuisance.model import Acquisition
from pair_jax.seismic.nuisance.statistics import FEWEST, SHORTEST, fit_clean_traces
from pair_jax.seismic.simulation import simulate
from pair_jax.seismic.survey import Survey

_WELLS = 2
_MOST_EXAMPLES = 1200  # from which to learn what clean traces look like


def fit(
    velocities: ArrayLike,
    data: ArrayLike | None = None,
    *,
    survey: Survey | None = None,
    preset: str = "default",
    **options: Any,
) -> Pair:
    """Train a pair on velocity models in m/s, and their complete data.

    Args:
        data: If left out, they are simulated.
        preset: ``"default"``, its small sibling ``"quick"``, the ``"paper"``'s ASPP networks, the
            same made ``"narrow"`` enough for a CPU, or the ``"linear"`` pair.
        options: As for `pair_jax.fit`.

    Examples:
        >>> from pair_jax.seismic import velocity_models
        >>> survey = Survey(source_depths=(300,), receiver_depths=(200, 400))
        >>> velocities = velocity_models(4, survey)
        >>> fit(velocities, survey=survey, preset="linear").unknown_shape  # doctest: +SKIP
        (64, 80)
    """
    survey, models = survey or Survey(), np.asarray(velocities)
    survey.check_velocities(models)
    symmetries = _symmetries(survey, models)
    presets = [
        DEFAULT._replace(fitter=_fit_for_the_field).with_settings(symmetries=symmetries),
        QUICK._replace(fitter=_fit_for_the_field).with_settings(symmetries=symmetries),
        ASPP,
        NARROW_ASPP.with_settings(symmetries=symmetries),
        LINEAR.with_settings(latent=1024, ridge=True, symmetries=symmetries[:1]),
    ]
    chosen = fitting.choose(presets, preset)
    own = inspect.signature(fitting.fit).parameters
    settings = {name: value for name, value in options.items() if name not in own}
    # Before the simulation, which may take hours.
    fitting.check_settings(chosen, settings, options.get("epochs"), options.get("seed", 0))
    if data is None:
        data = simulate(models, survey, progress=bool(options.get("progress")))
    if np.shape(data)[1:] != survey.data_shape:
        raise ValueError(
            f"The survey's data have shape {survey.data_shape}, got {np.shape(data)[1:]}."
        )
    options.setdefault("gaps", functools.partial(_gaps, survey))
    model = fitting.fit(models, data, preset=chosen, **options)
    clean = np.asarray(data)[:_MOST_EXAMPLES].astype(model.dtype, copy=False)
    return model if model.acquisition else _with_acquisition(model, clean, tolerant=False)


@functools.wraps(fit_traces)
def _fit_for_the_field(task: Task, **settings: Any) -> Pair:
    """It has its acquisition before it is calibrated, and so is calibrated with a nuisance."""
    model = fit_traces(task, **settings)
    return _with_acquisition(model, task.examples.sample(_MOST_EXAMPLES).pairs()[1], tolerant=True)


def _with_acquisition(model: Pair, clean: HostData, *, tolerant: bool) -> Pair:
    if len(clean) < FEWEST or clean.shape[-1] < SHORTEST:
        return model
    known = fit_clean_traces(clean, _WELLS, tolerant=tolerant)
    return model.replace(acquisition=Acquisition.of(known))


def receiver_mask(missing: float, survey: Survey | None = None, *, seed: int = 0) -> np.ndarray:
    """A mask on which a random share of the receivers is ``missing``, for every source.

    >>> receiver_mask(0.9).shape
    (48, 1)
    """
    if not 0 <= missing < 1:
        raise ValueError(f"missing is a share, from 0 to below 1 (0.9 is 90%), got {missing}.")
    count = (survey or Survey()).data_shape[1]
    kept = max(round((1 - missing) * count), 1)
    return (np.random.default_rng(seed).permutation(count) < kept)[:, None]


def _gaps(survey: Survey, index: int, rng: np.random.Generator) -> np.ndarray:
    missing = (0.9, 0.5, 0.0, 0.8, 0.94)[index % 5]
    return receiver_mask(missing, survey, seed=int(rng.integers(2**31)))


def _symmetries(survey: Survey, models: np.ndarray) -> list[Symmetry]:
    """The mirror images that the survey can simulate for free, and that look like the models."""
    found: list[Symmetry] = [_swap_wells] if survey.is_symmetric else []
    sources, receivers = survey.cells(survey.source_depths), survey.cells(survey.receiver_depths)
    total = int(sources[0] + sources[-1])
    beyond = total - int(receivers[0] + receivers[-1])
    mean = models.mean(axis=0)
    if (
        np.array_equal(total - sources[::-1], sources)
        and np.array_equal(np.diff(receivers), np.ones(len(receivers) - 1))
        and (beyond, total) == (1, survey.model_shape[0])
        and len(receivers) > 3
        and np.mean((mean - mean[::-1]) ** 2) < (0.02 + 6 / len(models)) * models[:512].var()
    ):
        found += [_upside_down, *(lambda x, y: _upside_down(*_swap_wells(x, y)) for _ in found)]
    return found


def _swap_wells(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x[:, :, ::-1], np.roll(y, y.shape[1] // 2, axis=1)


def _upside_down(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About the sources' middle, which is half a cell below the model's and the receivers'."""
    flipped = y.reshape(len(y), 2, -1, *y.shape[2:])[:, :, ::-1, ::-1].reshape(y.shape)
    # Receivers are far closer than a wavelength, so the one that is lacking extrapolates well.
    top = 3 * flipped[:, :, :1] - 3 * flipped[:, :, 1:2] + flipped[:, :, 2:3]
    return np.concatenate([x[:, -1:], x[:, :0:-1]], axis=1), np.concatenate(
        [top, flipped[:, :, :-1]], axis=2
    )
