"""Cross-well seismic inversion, from velocity models alone."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from skimage.transform import resize

from pair_jax import files, seismic
from pair_jax.cli.process import cache_folder
from pair_jax.pair import Pair
from pair_jax.runs.applications.base import (
    Application,
    Arrays,
    Material,
    Reading,
    oriented,
    read_data_array,
    split_off_test,
    spread,
)
from pair_jax.seismic.geology import resample
from pair_jax.seismic.survey import check_units

_COUNTS = {"train": 2000, "test": 100}
_QUICK = {"train": 160, "test": 10}
_MISSING = (25, 50, 75, 90)  # per cent

_log = logging.getLogger("pair_jax")


class Seismic(Application):
    defaults: ClassVar[dict[str, Any]] = {
        "data": None,
        "spacing": None,
        "models": None,
        "survey_file": None,
    }
    noise = 0.0
    slices = "receivers"

    @property
    def survey(self) -> seismic.Survey:
        return seismic.Survey(**self.settings["survey"])

    def configure(self) -> None:
        given = {}
        if source := self.settings["survey_file"]:
            names = [field.name for field in dataclasses.fields(seismic.Survey)]
            given = files.read_settings(source, names, lists=["source_depths", "receiver_depths"])
        try:
            self.settings["survey"] = dataclasses.asdict(seismic.Survey(**given))
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None

    def material(self) -> Material:
        settings = self.settings
        counts = dict(_QUICK if settings["preset"] == "quick" else _COUNTS)
        if settings["models"]:
            counts = {
                "train": settings["models"],
                "test": min(settings["models"] // 10 + 2, counts["test"]),
            }
        if settings["data"] is None:
            models = {
                name: seismic.velocity_models(count, self.survey, seed=3 * settings["seed"] + index)
                for index, (name, count) in enumerate(counts.items())
            }
        else:
            models = self._read(settings["data"], counts)
        survey = functools.reduce(seismic.Survey.covering, models.values(), self.survey)
        settings["survey"] = dataclasses.asdict(survey)
        x, kept = models.pop("train"), Arrays()
        y = self._simulated(x)
        for name, unknowns in models.items():
            kept |= {name: unknowns, f"{name}_data": self._simulated(unknowns)}
        return Material(x, y, kept)

    def _read(self, source: str, counts: dict[str, int]) -> Arrays:
        dataset, seed = files.read_dataset(source), self.settings["seed"]
        given = {"train": dataset.train, "test": dataset.test, "ood": dataset.ood}
        stacks = {name: self._regridded(x) for name, x in given.items() if x is not None}
        if "test" not in stacks and len(stacks["train"]) == 1:
            # The test patches come from a strip that no training patch touches.
            whole, width = stacks["train"], self.survey.model_shape[1]
            strip = max(whole.shape[2] // 5, width)
            stacks |= {"train": whole[..., :-strip], "test": whole[..., -strip:]}
        elif "test" not in stacks:
            train, test = split_off_test(len(stacks["train"]), None, seed)
            stacks |= {"train": stacks["train"][train], "test": stacks["train"][test]}
        limited = self.settings["models"] or self.settings["preset"] == "quick"
        models = {}
        for name, stack in stacks.items():
            count = counts.get(name, counts["test"])
            x = self._fitted(source, stack, count)
            models[name] = spread(x, count if limited or name != "train" else len(x))
        return models

    def _regridded(self, models: np.ndarray) -> np.ndarray:
        check_units(models)
        return resample(models, self.settings["spacing"] or self.survey.spacing, self.survey)

    def _fitted(self, source: str, stack: np.ndarray, count: int) -> np.ndarray:
        """Models of the survey's shape: as they are, patches of one large model, or resampled."""
        shape = self.survey.model_shape
        if sorted(stack.shape[1:]) == sorted(shape):
            return files.orient(stack, shape, what=source)[0]
        if len(stack) == 1:
            spacing = self.settings["spacing"] or self.survey.spacing
            _log.info("%s: cutting patches from one model, with cells of %g m.", source, spacing)
            return seismic.patches(stack[0], count, self.survey, seed=self.settings["seed"])
        _log.warning("%s: resampled models of shape %s to %s.", source, stack.shape[1:], shape)
        return resize(stack, (len(stack), *shape), order=1, mode="edge")

    def _simulated(self, x: np.ndarray) -> np.ndarray:
        return seismic.simulate(x, self.survey, cache=cache_folder("waves"), progress=True)

    def fit(self, material: Material, **options: Any) -> Pair:
        return seismic.fit(material.x, material.y, survey=self.survey, **options)

    def read_unknowns(self, model: Pair, source: str) -> tuple[np.ndarray, bool]:
        array = files.read_array(source, prefer=("x", "velocities", "models", "images"))
        return files.orient(array, model.unknown_shape, what=source)

    def simulate(self, model: Pair, x: np.ndarray) -> np.ndarray:
        return seismic.simulate(x, self.survey.covering(x))

    def read_examples(self, model: Pair, name: str, source: str) -> Arrays:
        dataset = files.read_dataset(source)
        stack = dataset.train if getattr(dataset, name) is None else getattr(dataset, name)
        x = np.asarray(self._fitted(source, self._regridded(stack), _COUNTS["test"]), np.float32)
        y = seismic.simulate(x, self.survey.covering(x), cache=cache_folder("waves"), progress=True)
        return {name: x, f"{name}_data": y}

    def read_data(self, model: Pair, options: Any) -> Reading:
        array, (sources, receivers, samples) = read_data_array(options.observed), model.data_shape
        if array.shape != (sources * receivers, samples):
            return super().read_data(model, options)
        _log.warning("%s: read as %d traces for each source in turn.", options.observed, receivers)
        return Reading(*oriented(array.reshape(model.data_shape), model, options.observed))

    def forward(self) -> Callable[[Any], Any]:
        return seismic.forward(self.survey)

    def gap_axis(self, model: Pair) -> int:
        return 1

    def blank_slices(self, y: np.ndarray, axis: int) -> np.ndarray:
        """Dead traces."""
        return (y == 0).all(axis=-1, keepdims=True) & (np.abs(y) > 0).any(
            axis=(1, 2, 3), keepdims=True
        )

    def masks(self, length: int) -> Arrays:
        gapped = {
            f"missing{share}": seismic.receiver_mask(share / 100, self.survey)[:, 0]
            for share in _MISSING
        }
        return {"full": np.ones(length, bool)} | gapped

    def facts(self) -> dict[str, str]:
        survey = self.survey
        extent = f"{survey.depth:g} m × {survey.width:g} m"
        return {
            "Survey": f"sources × receivers × time, {extent} at {survey.frequency:g} Hz, no noise"
        }
