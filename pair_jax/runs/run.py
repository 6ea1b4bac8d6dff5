"""A run folder: a saved model, plus what the commands know about its training."""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import files
from pair_jax.files.atomic import replacing
from pair_jax.pair import Pair
from pair_jax.runs.applications import APPLICATIONS, Application
from pair_jax.saving import load, read_config

SETTINGS = "run.json"
HISTORY = "history.json"
METRICS = "metrics.json"
REPORT = "report.html"
EXAMPLES = "examples.npz"
BASELINES = ("full", "random", "block")


@dataclasses.dataclass(frozen=True)
class Run:
    folder: Path

    @classmethod
    def open(cls, folder: Path) -> "Run":
        """A run whose training has finished."""
        read_config(folder)
        return cls(folder)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """Empty for a model that was saved from Python."""
        return self.read_json(SETTINGS)

    @functools.cached_property
    def model(self) -> Pair:
        return load(self.folder)

    @functools.cached_property
    def application(self) -> Application:
        try:
            kind = APPLICATIONS[self.settings.get("application", "pairs")]
            application = kind(self.settings)
            application.facts()  # which reads the geometry or the survey
        except (KeyError, TypeError) as error:
            raise self._damaged(SETTINGS) from error
        return application

    def mask_of(self, slices: np.ndarray) -> np.ndarray:
        """One value for each angle or receiver, shaped to broadcast against the data."""
        after = len(self.model.data_shape) - 1 - self.application.gap_axis(self.model)
        return slices.reshape(-1, *[1] * after)

    def baseline_folder(self, mask: str) -> Path:
        return self.folder / "baselines" / mask

    def baselines(self) -> dict[str, Pair]:
        """The paper's encoder-decoders, by the mask that each was trained for."""
        folders = {mask: self.baseline_folder(mask) for mask in BASELINES}
        return {mask: load(folder) for mask, folder in folders.items() if folder.exists()}

    def read_json(self, name: str) -> dict[str, Any]:
        if not (self.folder / name).exists():
            return {}
        try:
            return dict(json.loads((self.folder / name).read_text(encoding="utf-8-sig")))
        except (TypeError, ValueError) as error:
            raise self._damaged(name) from error

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        files.write_text(self.folder / name, json.dumps(content, indent=2, allow_nan=False) + "\n")

    def read_examples(self) -> dict[str, np.ndarray]:
        """What was set aside from training: ``test`` and ``ood``, perhaps with ``*_data``."""
        if not (self.folder / EXAMPLES).exists():
            return {}
        try:
            with (self.folder / EXAMPLES).open("rb") as file:
                return dict(np.load(file))
        except Exception as error:  # a broken zip file surfaces as many exception types
            raise self._damaged(EXAMPLES) from error

    def write_examples(self, examples: dict[str, Any]) -> None:
        with replacing(self.folder / EXAMPLES) as file:
            np.savez_compressed(file, **examples)

    def _damaged(self, name: str) -> ValueError:
        return ValueError(f"{self.folder / name} is damaged. Copy the whole run folder again.")
