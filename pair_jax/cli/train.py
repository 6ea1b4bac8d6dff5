"""``pair-jax train``."""

import argparse
import logging
import os
import shutil
from pathlib import Path
from typing import Any

from pair_jax import ct
from pair_jax.cli.evaluate import write_report
from pair_jax.files.atomic import check_writable
from pair_jax.numerics.devices import is_leader, wait_for_all
from pair_jax.pair import Pair
from pair_jax.runs import run as runs
from pair_jax.runs.applications import APPLICATIONS, Application, Ct
from pair_jax.runs.applications.base import Material
from pair_jax.runs.run import Run
from pair_jax.saving import save

_DEFAULTS: dict[str, Any] = {"preset": "default", "epochs": None, "width": None, "seed": 0}
_PATHS = ("data", "x", "y", "scan", "survey_file")


def run(options: argparse.Namespace) -> None:
    folder = options.out or Path("runs", options.application)
    stored = _stored_settings(folder, options.resume)
    wait_for_all("folder checked")
    settings = _settings(options, stored)
    application = APPLICATIONS[options.application](settings)
    if not stored:
        application.configure()
    material = application.material()
    logging.getLogger("pair_jax").info(
        "Fitting the %s preset to %d examples", settings["preset"], len(material.x)
    )

    new, existed = Run(folder), folder.exists()
    settings["examples"] = len(material.x)
    if not stored and is_leader():
        new.write_json(runs.SETTINGS, settings)
    try:
        _train(new, application, material)
    except ValueError:
        # Examples that cannot be learned must not leave the folder looking in use.
        if is_leader() and not stored and os.listdir(folder) == [runs.SETTINGS]:
            (folder / runs.SETTINGS).unlink()
            if not existed:
                shutil.rmtree(folder)
        raise
    kept = material.kept
    del material
    if is_leader():
        write_report(Run.open(folder), kept, brief=settings["preset"] == "quick")


def _stored_settings(folder: Path, resume: bool) -> dict[str, Any]:
    """Those of the run to resume, or nothing for a folder that is free."""
    check_writable(folder / runs.SETTINGS)
    stored = Run(folder).settings
    if stored and resume:
        return stored
    if stored:
        raise FileExistsError(
            f"{folder} already holds a run. Add --resume to continue it, or choose another --out."
        )
    if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise FileExistsError(f"{folder} is in use: it holds other files. Choose another --out.")
    return {}


def _settings(options: argparse.Namespace, stored: dict[str, Any]) -> dict[str, Any]:
    defaults = {"application": None} | _DEFAULTS | APPLICATIONS[options.application].defaults
    given = {name: value for name in defaults if (value := getattr(options, name)) is not None}
    given |= {
        name: os.path.abspath(os.path.expanduser(given[name])) for name in _PATHS if name in given
    }
    for name, value in given.items() if stored else ():
        # The data may have moved, as the checkpoint knows them by their content. The paper's
        # learning rate is constant, so its training can be extended.
        free = (name in _PATHS and stored.get(name)) or (name, stored.get("preset")) == (
            "epochs",
            "paper",
        )
        if not free and value != stored.get(name):
            raise ValueError(
                f"This run was started with {name} {stored.get(name)}, not {value}. "
                "Resume it with the same settings, or choose another --out."
            )
    settings = defaults | stored | given
    if "data" in given and "phantoms" in given:
        raise ValueError("Give either --data or --phantoms, not both.")
    if settings["preset"] == "linear" and (settings["width"] or settings["epochs"]):
        raise ValueError("The linear preset has a closed form: it takes no --epochs or --width.")
    return settings


def _train(run: Run, application: Application, material: Material) -> None:
    settings, histories = application.settings, dict[str, Any]()

    def train_one(name: str, label: str, folder: Path, **extra: Any) -> Pair:
        model = application.fit(
            material,
            **{name: settings[name] for name in _DEFAULTS if settings[name] is not None},
            checkpoints=run.folder / "training" / name,
            progress=is_leader() and label,
            on_epoch=lambda history: histories.update({name: history}),
            **extra,
        )
        if is_leader():
            run.write_json(runs.SETTINGS, settings)
            run.write_json(runs.HISTORY, histories)
            run.write_examples(material.kept)
            save(model, folder, overwrite=True)
        return model

    model = train_one("pair", "Training", run.folder)
    if isinstance(application, Ct) and settings["preset"] == "paper":
        masks = ct.standard_masks(model.data_shape[1])
        for name in runs.BASELINES:
            label = f"Encoder-decoder for {name}"
            train_one(name, label, run.baseline_folder(name), mask=masks[name])
