"""`fit`: checking the examples, handing them to a preset, and calibrating the result."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pair_jax import limits
from pair_jax.families import all_presets
from pair_jax.family import Preset
from pair_jax.layers.networks import Networks, checked_networks
from pair_jax.learning.examples import Examples, Simulated, as_float, checked, set_aside
from pair_jax.learning.loop import History, Training, fingerprint
from pair_jax.learning.masks import training_mask
from pair_jax.learning.physics import Forward, Physics, is_affine, simulator
from pair_jax.learning.task import Gaps, Task
from pair_jax.pair import Pair
from pair_jax.picking import fit_best

_MOST_SET_ASIDE = 480


def fit(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    preset: str | Preset = "default",
    networks: Networks | None = None,
    forward: Forward | None = None,
    noise: float = 0.1,
    subjects: ArrayLike | None = None,
    gaps: Gaps | None = None,
    calibrate: bool = True,
    epochs: int | None = None,
    seed: int = 0,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: bool | str = False,
    on_epoch: Callable[[History], None] | None = None,
    **settings: object,
) -> Pair:
    """Train a pair on complete examples.

    >>> x = np.random.default_rng(0).normal(size=(200, 3))
    >>> fit(x, x @ np.ones((3, 5)).cumsum(0), preset="linear", calibrate=False).data_shape
    (5,)

    Args:
        x: The unknowns, ``(n, ...)``: vectors, signals or images, with or without channels. A
            memory map is read a batch at a time.
        y: Their data, ``(n, ...)``. If left out, ``forward`` simulates them.
        preset: ``"default"``, its small sibling ``"quick"``, the ``"paper"``'s networks, or the
            ``"linear"`` pair in closed form. If the data are not linear in the unknowns, the first
            two also train the ``"nonlinear"`` pair, and keep what does better on pairs set aside.
        networks: Your own Flax modules, to train with the paper's loss in place of a preset.
        forward: The physics, if known: a JAX function from one unknown to its data. If it is
            linear, the default model is built on it; otherwise the pairs stand in for it. A
            projector with no matrix gives a size-free pair, which trains on random scans of ``x``
            and then serves any geometry, gaps and noise.
        noise: The noise in simulated data, relative to their norm.
        subjects: A label for each example, such as its patient. An eighth of the examples is set
            aside from training, and then by whole subjects.
        gaps: ``gaps(index, rng)`` draws a mask to train and calibrate under. By default, blocks,
            strides and scatter along the last long axis, and some along the others.
        calibrate: Learn from the examples set aside what `diagnose` and the intervals need.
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
    if networks is not None:
        if preset != "default":
            raise ValueError("Give either networks or a preset, not both.")
        preset = next(known for known in all_presets() if known.takes_networks)
        preset = preset.with_settings(networks=checked_networks(networks))
    elif not isinstance(preset, Preset):
        preset = choose(_named_presets(matrix_free=getattr(forward, "matrix_free", False)), preset)
    check_settings(preset, settings, epochs, seed)
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
    examples, physics = _examples(x, y, forward, noise, seed, preset.matrix_free)
    wanted = int(np.clip(len(examples) // 8, 1, _MOST_SET_ASIDE))
    aside = set_aside(len(examples), wanted, subjects, seed)
    uses_all = preset.sets_aside == "never" or (preset.sets_aside != "always" and not calibrate)

    identity = {"preset": preset.name, "seed": int(seed), "aside": np.flatnonzero(aside).tolist()}
    if not preset.constant_rate:  # the learning rate depends on when training will end
        identity |= {"epochs": epochs and int(epochs), "physics": forward is not None}
    arrays = examples.x, examples.pairs(slice(8))[1] if y is None else np.asarray(examples.y)
    training = Training(
        epochs=epochs or preset.epochs,
        seed=seed,
        checkpoints=None if checkpoints is None else Path(checkpoints).expanduser(),
        fingerprint=b"" if checkpoints is None else fingerprint(identity | settings, *arrays),
        label=progress if isinstance(progress, str) else "Training",
        progress=bool(progress),
        on_epoch=on_epoch,
    )
    gaps = gaps or functools.partial(training_mask, examples.data_shape)
    task = Task(examples.subset(~aside), examples.subset(aside), physics, gaps, training)
    fit_to = functools.partial(preset.fitter, **{**preset.settings, **settings})
    if preset.rival and physics is None:
        model = fit_best(task, preset, choose(all_presets(), preset.rival), settings)
    else:
        model = fit_to(dataclasses.replace(task, examples=examples) if uses_all else task)
    if not calibrate:
        return model
    judged = fit_to(task) if uses_all and len(task.examples) > 2 else model
    calibration = judged.architecture.calibrate(judged, task, brief=preset.brief)
    return model.replace(calibration=calibration)


def choose(presets: Iterable[Preset], name: str) -> Preset:
    others = []
    for preset in presets:
        if preset.name == name:
            return preset
        others.append(preset.name)
    raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(others)}.")


def _named_presets(*, matrix_free: bool) -> Iterator[Preset]:
    own = {p.name: p for p in all_presets() if p.matrix_free} if matrix_free else {}
    return (own.get(p.name, p) for p in all_presets() if not (p.takes_networks or p.matrix_free))


def _examples(
    x: ArrayLike,
    y: ArrayLike | None,
    forward: Forward | None,
    noise: float,
    seed: int,
    matrix_free: bool,
) -> tuple[Examples, Physics | None]:
    x = checked("x", x)
    indices, physics, first = np.arange(len(x)), None, as_float(x[:3])
    if y is not None:
        y = checked("y", y)
        if len(x) != len(y):
            raise ValueError(
                f"x has {len(x)} examples but y has {len(y)}. They must come in pairs."
            )
    if forward is None:
        if y is None:
            raise ValueError("Give the data y, or a forward function that simulates them.")
        return Examples(x, y, indices), None
    simulate = simulator(forward, first[0])
    shape = (len(x), *simulate(first).shape[1:])
    if y is not None and shape != y.shape:
        raise ValueError(f"forward returns shape {shape[1:]}, but each y has shape {y.shape[1:]}.")
    if len(x) > 2 and is_affine(simulate, first):
        to_scipy = None if matrix_free else getattr(forward, "to_scipy", None)
        physics = Physics(simulate, to_scipy() if to_scipy else None, forward)
    if y is not None:
        return Examples(x, y, indices), physics
    simulated = Simulated(x, simulate, noise, seed, shape)
    checked("The simulated y", simulated[indices[:: -(-len(x) // 32)]])
    # Nonlinear physics may be too slow to run again for every batch.
    return Examples(x, simulated if physics else checked("y", simulated[indices]), indices), physics


def check_settings(
    preset: Preset, settings: Mapping[str, object], epochs: object, seed: object
) -> None:
    limits.check("epochs", 1 if epochs is None else epochs)
    limits.check("seed", seed)
    parameters = inspect.signature(preset.fitter).parameters.values()
    known = {p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name, value in settings.items():
        if name not in known:
            raise ValueError(
                f"The {preset.name} preset has no setting {name!r}. It has {', '.join(known)}."
            )
        if known[name].annotation in (int, int | None):
            limits.check(name, value)
