"""``pair-jax train``."""

import argparse
import logging
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import ct
from pair_jax.cli import runs
from pair_jax.cli.evaluate import write_report
from pair_jax.cli.examples import Examples, ct_examples, pair_examples
from pair_jax.cli.runs import Run
from pair_jax.files.atomic import check_writable
from pair_jax.fitting import fit
from pair_jax.learning.saving import save

_DEFAULTS: dict[str, Any] = {"preset": "default", "epochs": None, "width": None, "seed": 0}
_APPLICATION_DEFAULTS: dict[str, dict[str, Any]] = {
    "ct": {"data": None, "size": 52, "phantoms": "mix"},
    "pairs": {"x": None, "y": None},
}
_PATHS = ("data", "x", "y")


def run(options: argparse.Namespace) -> None:
    folder = options.out or Path("runs", options.application)
    stored = _stored_settings(folder, options.resume)
    settings = _settings(options, stored)
    projector = None
    if options.application == "ct":
        geometry = ct.Geometry.for_size(settings["size"])
        settings["geometry"], projector = geometry.to_dict(), ct.projector(geometry)
    examples = ct_examples(settings, projector) if projector else pair_examples(settings)
    logging.getLogger("pair_jax").info(
        "Fitting the %s preset to %d examples", settings["preset"], len(examples.x)
    )

    new, existed = Run(folder), folder.exists()
    settings["examples"] = len(examples.x)
    if not stored:
        new.write_json(runs.SETTINGS, settings)
    try:
        _train(new, settings, examples, projector)
    except ValueError:
        # Examples that cannot be learned must not leave the folder looking in use.
        if not stored and [path.name for path in folder.iterdir()] == [runs.SETTINGS]:
            (folder / runs.SETTINGS).unlink()
            if not existed:
                shutil.rmtree(folder)
        raise
    write_report(Run.open(folder), examples.set_aside)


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
    defaults = {"application": None} | _DEFAULTS | _APPLICATION_DEFAULTS[options.application]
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


def _train(
    run: Run, settings: dict[str, Any], examples: Examples, projector: ct.Projector | None
) -> None:
    histories: dict[str, Any] = {}

    def train_one(name: str, label: str, y: np.ndarray, **extra: Any) -> Any:
        width = {"width": settings["width"]} if settings["width"] else {}
        return fit(
            examples.x,
            y,
            preset=settings["preset"],
            forward=projector,
            epochs=settings["epochs"],
            seed=settings["seed"],
            checkpoints=run.folder / "training" / name,
            progress=label,
            on_epoch=lambda history: histories.update({name: history}),
            **width | extra,
        )

    model = train_one("pair", "Training", examples.y)
    run.write_json(runs.SETTINGS, settings)
    run.write_json(runs.HISTORY, histories)
    run.write_examples(examples.set_aside)
    save(model, run.folder, overwrite=True)
    if projector and settings["preset"] == "paper":
        masks = ct.standard_masks(len(projector.geometry.angles))
        for name in runs.BASELINES:
            label = f"Encoder-decoder for {name}"
            baseline = train_one(name, label, examples.y * masks[name], inverse_only=True)
            save(baseline, run.baseline_folder(name), overwrite=True)
            run.write_json(runs.HISTORY, histories)
