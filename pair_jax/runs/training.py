"""`train`: from an application's settings to a run folder with its report."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pair_jax import files
from pair_jax.core.pair import Pair
from pair_jax.files.atomic import check_writable
from pair_jax.numerics.devices import is_leader, wait_for_all
from pair_jax.runs import flags, folder
from pair_jax.runs.application import Application, require_same
from pair_jax.runs.evaluation import write_report
from pair_jax.runs.examples import Material
from pair_jax.runs.private_paths import is_token
from pair_jax.runs.run import Run
from pair_jax.runs.settings import Effort, FitKeywords, Training
from pair_jax.saving import save

_log = logging.getLogger("pair_jax")


def train(
    application: Application,
    out: str | os.PathLike[str] | None = None,
    *,
    preset: str | None = None,
    epochs: int | None = None,
    width: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Run | None:
    """Train a model into a run folder, and write its report. It saves after each epoch.

    Args:
        application: The problem, such as a `Ct`, a `Seismic` or a `Pairs`.
        out: A new or empty folder. By default ``runs/ct``, and so on.
        preset: ``"default"``, ``"quick"``, ``"paper"``, ``"narrow"`` or ``"linear"``.
        epochs: Passes over the examples. By default the preset chooses.
        width: The networks' channels. By default the preset's.
        seed: Of the examples and the training. By default 0.
        resume: Continue the run in ``out``, if there is one. What is not given is as it was.
        progress: Show progress bars.

    Returns:
        The run. In a cluster only process 0 writes it, and the others get None.

    Raises:
        FileExistsError: The folder is in use.
        FloatingPointError: The loss became NaN. The last good checkpoint is kept.

    Examples:
        >>> import numpy as np, pair_jax as pj
        >>> x = np.random.default_rng(0).normal(size=(40, 2))
        >>> np.savez("pairs.npz", x=x, y=x @ np.tri(2, 8, 3))
        >>> problem = pj.runs.Pairs(x="pairs.npz", y="pairs.npz")
        >>> run = pj.runs.train(problem, "run", preset="linear")
        >>> run.metrics["scores"]["test"]["full"]["lsi"]["rre"] < 0.01
        True
    """
    path = Path("runs", application.name) if out is None else Path(out).expanduser()
    named = {"preset": preset, "epochs": epochs, "width": width, "seed": seed}
    given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
    training = Training(**given)
    _check(application, training)
    with files.guarded():
        stored = _stored_settings(path, resume)
        wait_for_all("folder checked")
        application = application.with_paths(lambda name: os.path.abspath(os.path.expanduser(name)))
        if stored:
            application, training = application.resuming(stored[0]), _resuming(given, stored[1])
            _check(application, training)
        else:
            application = application.configured()
        application, material = _material(application, training, progress)
        for entry in folder.entries(path):
            files.check_unread(entry, own=True)
        training = dataclasses.replace(training, examples=len(material.x))
        _log.info("Fitting the %s preset to %d examples", training.preset, len(material.x))
        _fit_all(path, application, training, material, is_new=not stored, progress=progress)
        kept = material.kept
        del material
        if not is_leader():
            return None
        write_report(run := Run(path), kept, {}, Effort(brief=training.preset == "quick"), progress)
        return run


def _check(application: Application, training: Training) -> None:
    flags.check_fields(application, application.flags)
    flags.check_fields(training, flags.TRAINING)
    if training.preset == "linear" and (training.width or training.epochs):
        raise ValueError("The linear preset has a closed form: it takes no --epochs or --width.")


def _material(
    application: Application, training: Training, progress: bool
) -> tuple[Application, Material]:
    try:
        return application.material(training, progress)
    except FileNotFoundError as error:
        paths = application.paths().items()
        unknown = [flag for flag, path in paths if is_token(path) and str(path) in str(error)]
        if not unknown:
            raise
        raise FileNotFoundError(
            "A run holds no paths, and this machine does not remember where its examples are. "
            f"Give --{unknown[0].spelling or unknown[0].field} again."
        ) from None


def _stored_settings(path: Path, resume: bool) -> tuple[Application, Training] | None:
    """Those of the run to resume, or None for a folder that is free."""
    check_writable(path / folder.SETTINGS)
    if "application" in folder.read_json(path, folder.SETTINGS):
        if resume:
            return folder.read_settings(path)
        raise FileExistsError(
            f"{path} already holds a run. Add --resume to continue it, or choose another --out."
        )
    if path.exists() and any(not entry.name.startswith(".") for entry in path.iterdir()):
        raise FileExistsError(f"{path} is in use: it holds other files. Choose another --out.")
    return None


def _resuming(given: dict[str, Any], stored: Training) -> Training:
    for name, value in given.items():
        # The paper's learning rate is constant, so its training can be extended.
        if (name, stored.preset) != ("epochs", "paper"):
            require_same(name, value, getattr(stored, name))
    return dataclasses.replace(stored, **given)


def _fit_all(
    path: Path,
    application: Application,
    training: Training,
    material: Material,
    *,
    is_new: bool,
    progress: bool,
) -> None:
    settings = {folder.SETTINGS: folder.settings_json(application, training)}
    histories: dict[str, object] = {}

    def fit_one(name: str, label: str, fit: Callable[[FitKeywords], Pair], target: Path) -> None:
        keywords = FitKeywords(
            preset=training.preset,
            seed=training.seed,
            epochs=training.epochs,
            checkpoints=path / folder.CHECKPOINTS / name,
            progress=progress and is_leader() and label,
            on_epoch=lambda history: histories.update({name: history}),
        )
        if training.width:
            keywords["width"] = training.width
        model = fit(keywords)
        if is_leader():
            beside = {folder.HISTORY: folder.as_json(histories)}
            beside[folder.EXAMPLES] = folder.as_npz(material.kept)
            with folder.replacing_together(path, settings | beside):
                save(model, target, overwrite=True)

    existed = path.exists()
    try:
        if is_new and is_leader():
            folder.write(path, settings)
        fit_one("pair", "Training", lambda keywords: application.fit(material, keywords), path)
    except Exception:
        # A training that never began must not leave the folder looking in use.
        if is_new and is_leader():
            _withdraw(path, settings[folder.SETTINGS], existed)
        raise
    for name, fit in application.baseline_fits(material, training).items():
        fit_one(name, f"Encoder-decoder for {name}", fit, path / folder.BASELINES / name)


def _withdraw(path: Path, settings: bytes, existed: bool) -> None:
    """Remove the settings just written, if the run has nothing else, and a folder made for them."""
    with contextlib.suppress(OSError):
        visible = [name for name in os.listdir(path) if not name.startswith(".")]
        if visible == [folder.SETTINGS] and (path / folder.SETTINGS).read_bytes() == settings:
            (path / folder.SETTINGS).unlink()
        if not existed:
            path.rmdir()
