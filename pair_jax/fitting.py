"""`fit`: checking the examples, handing them to a preset, and calibrating the result."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from pair_jax import limits
from pair_jax.core.pair import Pair
from pair_jax.ct.neighbours import slab_labels
from pair_jax.family import Family, Preset
from pair_jax.layers.own_networks import Networks, checked_networks
from pair_jax.learning.discrepancy import Discrepancy
from pair_jax.learning.examples import set_aside
from pair_jax.learning.given import Given
from pair_jax.learning.loop import History, Training, fingerprint
from pair_jax.learning.masks import training_mask
from pair_jax.learning.support import support_of
from pair_jax.learning.task import Gaps, Task
from pair_jax.numerics.arrays import Forward
from pair_jax.registry import all_presets
from pair_jax.rivals import fit_best
from pair_jax.trust.chances import with_chances

_MOST_SET_ASIDE = 480
_LEARNING = 0.9  # of the time of a fit to bare pairs, with the rest for calibration

# What "default" and "quick" stand for, by `Given.kind_of_physics`. Nothing else has a say. Without
# linear physics, the second preset of a row takes over if it does better in a trial.
DEFAULTS: dict[str | None, dict[str, tuple[str, str | None]]] = {
    "projector": {"default": ("size-free", None), "quick": ("quick-size-free", None)},
    "linear map": {"default": ("plug-and-play", None), "quick": ("quick-plug-and-play", None)},
    None: {"default": ("hybrid", "nonlinear"), "quick": ("quick-hybrid", "quick-nonlinear")},
}


def fit(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    preset: str | Preset = "default",
    networks: Networks | None = None,
    forward: Forward | None = None,
    noise: float | None = None,
    measured: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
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
        x: The unknowns, ``(n, ...)``: vectors, signals, images or volumes, real or complex, with
            or without channels. A memory map is read a batch at a time.
        y: Their data, ``(n, ...)``. If left out, ``forward`` simulates them.
        preset: ``"default"``, its small sibling ``"quick"``, the ``"paper"``'s networks, the
            same made ``"narrow"`` enough for a CPU, or the ``"linear"`` pair in closed form. The
            first two stand for ``"size-free"``, ``"plug-and-play"``, ``"hybrid"`` or
            ``"nonlinear"``, according to ``forward``. You can also name one of these, with or
            without ``"quick-"`` before it.
        networks: Your own Flax modules, to train with the paper's loss in place of a preset.
        forward: The physics, if known: a JAX function from one unknown to its data, an
            `operator`, or any other function or `Simulator`, which is run on all cores. If JAX
            finds it linear, the default model is built on it; otherwise the pairs stand in for it.
            A projector with no matrix, or any linear function of more than
            128×128 entries (2,048 if either side is complex), gives a size-free pair, which then
            serves other sizes and physics too. It learns from volumes as such, also where ``x`` is
            the slices of one in order.
        noise: The noise in simulated data, relative to their norm. By default 0.1 or, if
            ``measured`` shows the real errors, none.
        measured: A few real measurements, where the examples are simulations: a batch of data, or a
            tuple of unknowns and their data. NaN means missing. Their gain, drift and correlated
            error are learned, and the model is trained to see past these.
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
    folder = None if checkpoints is None else Path(checkpoints).expanduser()
    given = Given.of(x, y, forward)
    if networks is not None:
        if preset != "default":
            raise ValueError("Give either networks or a preset, not both.")
        preset = next(known for known in all_presets() if known.takes_networks)
        preset = preset.with_settings(networks=checked_networks(networks))
    elif not isinstance(preset, Preset):
        preset = _named(preset, given)
    rival = choose(all_presets(), preset.rival) if preset.rival else None
    check_settings(preset, settings, epochs, seed)
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
    noise = (0.1 if measured is None else 0.0) if noise is None else noise
    if measured is not None and preset.physics:
        raise ValueError(
            f"The {preset.name} preset takes no measured data: lsi finds their errors by itself. "
            'To learn them in training, use preset="hybrid".'
        )
    real = None if measured is None else given.measured(measured, forward)
    if given.simulator:  # only now, when nothing more can be refused
        given, kept = given.simulated(noise, seed, folder and folder / "simulated", bool(progress))
        is_each = subjects is not None and np.shape(subjects) == kept.shape
        y, subjects = given.y, np.asarray(subjects)[kept] if is_each else subjects
    examples, physics = given.examples(noise, seed, preset.physics)
    if real:  # the physics would simulate new examples, without the difference
        y = Discrepancy.of(examples, *real).applied(examples.pairs()[1], seed)
        examples, physics = dataclasses.replace(examples, y=y), None
    wanted = int(np.clip(len(examples) // 8, 1, _MOST_SET_ASIDE))
    if subjects is None and preset.physics == "projector" and examples.x.ndim == 3:
        subjects = slab_labels(examples.x, wanted)  # so that a volume keeps its neighbours
    aside = set_aside(len(examples), wanted, subjects, seed)
    uses_all = preset.sets_aside == "never" or (preset.sets_aside != "always" and not calibrate)

    identity = {"preset": preset.name, "seed": int(seed), "aside": np.flatnonzero(aside).tolist()}
    if not preset.constant_rate:  # the learning rate depends on when training will end
        identity |= {"epochs": epochs and int(epochs), "physics": forward is not None}
    arrays = examples.x, examples.pairs(slice(8))[1] if y is None else np.asarray(examples.y)
    training = Training(
        epochs=epochs or preset.epochs,
        seed=seed,
        checkpoints=folder,
        fingerprint=b"" if checkpoints is None else fingerprint(identity | settings, *arrays),
        label=progress if isinstance(progress, str) else "Training",
        progress=bool(progress),
        on_epoch=on_epoch,
    )
    sides = given.complexity
    gaps = gaps or functools.partial(training_mask, examples.data_shape[: -sides.data or None])
    gaps = functools.partial(_gaps_in_parts, gaps) if sides.data else gaps
    task = Task(examples.subset(~aside), examples.subset(aside), physics, gaps, training)
    fit_to = functools.partial(preset.fitter, **{**preset.settings, **settings})
    is_bare = preset.keeps_support and physics is None
    learning = task
    if is_bare and calibrate:  # one estimate of the time left, for training and calibration
        learning = dataclasses.replace(task, training=training.stage("", span=(0, _LEARNING)))
        task = dataclasses.replace(task, training=training.stage("", span=(_LEARNING, 1)))
    if rival and physics is None:
        trials = [choose(all_presets(), name or "") for name in DEFAULTS[None]["quick"]]
        model = fit_best(learning, (preset, rival), (trials[0], trials[1]), settings)
    else:
        model = fit_to(dataclasses.replace(task, examples=examples) if uses_all else learning)
    if is_bare:
        model = cast(Family, model.architecture).with_completion(model, task)
    if is_bare and not sides.unknown:
        model = with_chances(model.replace(support=support_of(examples)), task)
    if not calibrate:
        return model.replace(complexity=sides)
    judged = fit_to(task) if uses_all and len(task.examples) > 2 else model
    calibration = cast(Family, judged.architecture).calibrate(judged, task, brief=preset.brief)
    return model.replace(calibration=calibration, complexity=sides)


def choose(presets: Iterable[Preset], name: str, others: Iterable[str] = ()) -> Preset:
    names = [*others]
    for preset in presets:
        if preset.name == name:
            return preset
        names.append(preset.name)
    raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(names)}.")


def _named(name: str, given: Given) -> Preset:
    presets = [preset for preset in all_presets() if not preset.takes_networks]
    if name not in DEFAULTS[None]:
        return choose(presets, name, others=DEFAULTS[None])
    first, rival = DEFAULTS[given.kind_of_physics()][name]
    return choose(presets, first)._replace(name=name, rival=rival)


def _gaps_in_parts(gaps: Gaps, index: int, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(gaps(index, rng))[..., None]


def check_settings(
    preset: Preset, settings: Mapping[str, object], epochs: object, seed: object
) -> None:
    limits.check("epochs", 1 if epochs is None else epochs)
    limits.check("seed", seed)
    known = preset.known_settings
    for name, value in settings.items():
        if name not in known:
            fitting = [
                repr(one.name)
                for one in all_presets()
                if settings.keys() <= one.known_settings.keys() and not one.takes_networks
            ]
            raise ValueError(
                f"The {preset.name} preset has no setting {name!r}. It has {', '.join(known)}."
                + f" Presets with these settings are {', '.join(fitting)}." * bool(fitting)
            )
        if known[name].annotation in (int, int | None):
            limits.check(name, value)
