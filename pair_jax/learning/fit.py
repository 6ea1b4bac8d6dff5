"""`fit`: checking the examples, and handing them to a preset."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from pair_jax.learning.closed_form import fit_linear
from pair_jax.learning.hybrid import fit_hybrid
from pair_jax.learning.loop import History, Training, fingerprint
from pair_jax.learning.noise import add_noise
from pair_jax.learning.paper import fit_resnet
from pair_jax.learning.physics import Forward, is_affine, simulator
from pair_jax.pair import Pair, flatten

_PRESETS: dict[str, tuple[Callable[..., Pair], dict[str, Any]]] = {
    "default": (fit_hybrid, {}),
    "quick": (fit_hybrid, {"steps": 100, "rounds": 2, "width": 24, "masks": 4}),
    "paper": (fit_resnet, {}),
    "linear": (fit_linear, {}),
}
_PAPER_EPOCHS = 100


def fit(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    preset: str = "default",
    forward: Forward | None = None,
    noise: float = 0.1,
    epochs: int | None = None,
    seed: int = 0,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: bool | str = False,
    on_epoch: Callable[[History], None] | None = None,
    **settings: Any,
) -> Pair:
    """Train a pair on complete examples.

    >>> x = np.random.default_rng(0).normal(size=(200, 3))
    >>> fit(x, x @ np.ones((3, 5)).cumsum(0), preset="linear").data_shape
    (5,)

    Args:
        x: The unknowns, ``(n, ...)``: vectors, signals or images, with or without channels.
        y: Their data, ``(n, ...)``. If left out, ``forward`` simulates them.
        preset: ``"default"``, its small sibling ``"quick"``, the ``"paper"``'s networks, or the
            ``"linear"`` pair in closed form.
        forward: The physics, if known: a JAX function from one unknown to its data. If it is
            linear, the default model is built on it; otherwise the pairs stand in for it.
        noise: The noise in simulated data, relative to their norm.
        epochs: Passes over the examples. By default the preset chooses.
        checkpoints: A folder in which to save each epoch. The same call continues from there, and
            ends with the same parameters as if it had never been stopped.
        progress: Show a progress bar, with this label if it is a string.
        on_epoch: Called with the history of the losses after each epoch.
        settings: The preset's own, such as ``width``, ``latent`` or ``loss_weights``.

    Raises:
        ValueError: The examples cannot give a sensible model. The message says why.
        FloatingPointError: The loss became NaN. The last good checkpoint is kept.
    """
    if preset not in _PRESETS:
        raise ValueError(f"There is no preset {preset!r}. Choose from {', '.join(_PRESETS)}.")
    fitter, defaults = _PRESETS[preset]
    _check_settings(preset, fitter, settings)
    for name, value, least in (("epochs", 1 if epochs is None else epochs, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    x = _examples("x", x)
    simulate = None if forward is None else simulator(forward, x[0])
    if y is None:
        if simulate is None:
            raise ValueError("Give the data y, or a forward function that simulates them.")
        y = add_noise(simulate(x), noise, seed=seed)
    y = _examples("y", y)
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} examples but y has {len(y)}. They must come in pairs.")
    if simulate and (shape := simulate(x[:1]).shape[1:]) != y.shape[1:]:
        raise ValueError(f"forward returns shape {shape}, but each y has shape {y.shape[1:]}.")
    if fitter is fit_linear:
        return fit_linear(x, y, **settings)

    identity = {"preset": preset, "seed": int(seed), **settings}
    if fitter is fit_hybrid:  # its learning rate depends on when training will end
        identity |= {"epochs": epochs and int(epochs), "physics": forward is not None}
    training = Training(
        epochs=epochs or (_PAPER_EPOCHS if fitter is fit_resnet else 0),
        seed=seed,
        checkpoints=None if checkpoints is None else Path(checkpoints),
        fingerprint=b"" if checkpoints is None else fingerprint(identity, x, y),
        label=progress if isinstance(progress, str) else "Training",
        progress=bool(progress),
        on_epoch=on_epoch,
    )
    if fitter is fit_resnet:
        return fit_resnet(x, y, training, **defaults | settings)
    physics = simulate if simulate and len(x) > 2 and is_affine(simulate, x) else None
    return fit_hybrid(x, y, training, physics, **defaults | settings)


def _check_settings(preset: str, fitter: Callable[..., Pair], settings: dict[str, Any]) -> None:
    parameters = inspect.signature(fitter).parameters.values()
    known = {p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name, value in settings.items():
        if name not in known:
            raise ValueError(
                f"The {preset} preset has no setting {name!r}. It has {', '.join(known)}."
            )
        if known[name].annotation in (int, int | None) and (type(value) is not int or value < 1):
            raise ValueError(f"{name} must be a positive whole number, got {value!r}.")


def _examples(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}.")
    if array.ndim < 2 or len(array) < 2 or not array.size:
        raise ValueError(
            f"{name} must be several examples along its first axis, each a vector, a signal or an "
            f"image, but it has shape {array.shape}."
        )
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(array, jax.dtypes.canonicalize_dtype(float))
    if (bad := np.flatnonzero(~np.isfinite(flatten(array)).all(axis=1))).size:
        raise ValueError(
            f"{name} holds NaN or infinities, first in example {bad[0]}. Training needs complete "
            "data: remove those examples."
        )
    if not any((example != array[0]).any() for example in array):
        raise ValueError(f"Every example of {name} is the same, so there is nothing to learn.")
    return array
