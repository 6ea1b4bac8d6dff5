"""Cross-well seismic inversion, from velocity models alone."""

import dataclasses
import functools
import logging
import math
from typing import Literal, Self

import numpy as np

from pair_jax import files, seismic
from pair_jax.caches import cache_folder
from pair_jax.core.pair import Pair
from pair_jax.files.outputs import Savers
from pair_jax.files.segy_writer import SUFFIXES
from pair_jax.files.sources import Source
from pair_jax.limits import require_memory
from pair_jax.numerics.arrays import Forward
from pair_jax.report.evaluation import Section
from pair_jax.runs.application import Application, trust_sections
from pair_jax.runs.applications.seismic import FLAGS
from pair_jax.runs.examples import Arrays, Material, split_off_test, spread
from pair_jax.runs.reconstruction import Reconstruction
from pair_jax.runs.settings import Effort, FitKeywords, Job, Training
from pair_jax.seismic.export import save_gathers, save_velocities
from pair_jax.seismic.gathers import read_gathers
from pair_jax.seismic.geology import resample
from pair_jax.seismic.survey import Survey, check_units

_COUNTS = {"train": 2000, "test": 100}
_QUICK = {"train": 160, "test": 10}
_MISSING = (25, 50, 75, 90)  # per cent

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Seismic(Application):
    """Cross-well seismic, from velocity models alone: ``pair-jax train seismic``.

    Attributes:
        data: Models in m/s, or one large model to cut up. By default, random layers.
        spacing: Of the cells of ``data``, in metres. By default the survey's.
        models: How many to train on. By default 2,000, or all of ``data``.
        survey_file: A .toml file, in place of ``survey``.
        survey: By default the paper's. Training widens its velocity range to hold the models.

    Examples:
        >>> Seismic(survey=Survey(source_depths=(300,)), models=200).survey.data_shape
        (2, 48, 80)
    """

    data: Source | None = None
    spacing: float | None = None
    models: int | None = None
    survey_file: Source | None = None
    survey: Survey = Survey()

    name = "seismic"
    flags = FLAGS
    records = {"survey": Survey}
    slices = "receivers"
    runs_mlsi = True

    @property
    def source(self) -> Source | None:
        return self.data

    @property
    def noise_level(self) -> float:
        return 0.0

    def configured(self) -> Self:
        if not self.survey_file:
            return self
        if self.survey != Survey():
            raise ValueError("Give either survey or survey_file, not both.")
        names = [field.name for field in dataclasses.fields(Survey)]
        lists = ["source_depths", "receiver_depths"]
        given = files.read_settings(self.survey_file, names, lists=lists)
        try:
            return dataclasses.replace(self, survey=Survey(**given))
        except ValueError as error:
            raise ValueError(f"{self.survey_file}: {error}") from None

    def resuming(self, stored: Application) -> Application:
        survey = getattr(stored, "survey", self.survey)
        if (
            self.survey != Survey()
            and self.survey.covering(np.array(survey.velocity_range)) == survey
        ):
            return dataclasses.replace(self, survey=Survey()).resuming(stored)
        return super().resuming(stored)

    def describes(self, model: Pair) -> bool:
        shapes = self.survey.model_shape, self.survey.data_shape
        return shapes == (model.unknown_shape, model.data_shape)

    def facts(self) -> dict[str, str]:
        survey = self.survey
        extent = f"{survey.depth:g} m × {survey.width:g} m"
        return {"Survey": f"sources × receivers × time, {extent} at {survey.frequency:g} Hz"}

    def material(self, training: Training, progress: bool) -> tuple[Self, Material]:
        counts = dict(_QUICK if training.preset == "quick" else _COUNTS)
        if self.models:
            counts = {"train": self.models, "test": min(self.models // 10 + 2, counts["test"])}
        if self.data is None:
            self._require_memory(sum(counts.values()))
            models = {
                name: seismic.velocity_models(count, self.survey, seed=3 * training.seed + index)
                for index, (name, count) in enumerate(counts.items())
            }
        else:
            models = self._read(self.data, counts, training)
            self._require_memory(sum(map(len, models.values())))
        survey = functools.reduce(Survey.covering, models.values(), self.survey)
        x, kept = models.pop("train"), Arrays()
        y = _simulated(x, survey, progress)
        for name, unknowns in models.items():
            kept |= {name: unknowns, f"{name}_data": _simulated(unknowns, survey, progress)}
        return dataclasses.replace(self, survey=survey), Material(x, y, kept)

    def _require_memory(self, count: int) -> None:
        entries = math.prod(self.survey.model_shape) + math.prod(self.survey.data_shape)
        require_memory(4 * count * entries, f"{count:,} models and their data", "Lower --models")

    def _read(self, source: Source, counts: dict[str, int], training: Training) -> Arrays:
        dataset = files.read_dataset(source)
        given = {"train": dataset.train, "test": dataset.test, "ood": dataset.ood}
        stacks = {name: self._regridded(x) for name, x in given.items() if x is not None}
        if "test" not in stacks and len(stacks["train"]) == 1:
            # The test patches come from a strip that no training patch touches.
            whole, width = stacks["train"], self.survey.model_shape[1]
            strip = max(whole.shape[2] // 5, width)
            stacks |= {"train": whole[..., :-strip], "test": whole[..., -strip:]}
        elif "test" not in stacks:
            train, test = split_off_test(len(stacks["train"]), None, training.seed)
            stacks |= {"train": stacks["train"][train], "test": stacks["train"][test]}
        limited = self.models or training.preset == "quick"
        models = {}
        for name, stack in stacks.items():
            count = counts.get(name, counts["test"])
            x = self._fitted(source, stack, count, training.seed)
            models[name] = spread(x, count if limited or name != "train" else len(x))
        return models

    def _regridded(self, models: np.ndarray) -> np.ndarray:
        check_units(models)
        return resample(models, self.spacing or self.survey.spacing, self.survey)

    def _fitted(self, source: Source, stack: np.ndarray, count: int, seed: int) -> np.ndarray:
        """Models of the survey's shape: as they are, patches of one large model, or resampled."""
        from skimage.transform import resize

        shape = self.survey.model_shape
        if sorted(stack.shape[1:]) == sorted(shape):
            return files.orient(stack, shape, what=str(source))[0]
        if len(stack) == 1:
            spacing = self.spacing or self.survey.spacing
            _log.info("%s: cutting patches from one model, with cells of %g m.", source, spacing)
            return seismic.patches(stack[0], count, self.survey, seed=seed)
        self._require_memory(len(stack))
        _log.warning("%s: resampled models of shape %s to %s.", source, stack.shape[1:], shape)
        return resize(stack, (len(stack), *shape), order=1, mode="edge")

    def fit(self, material: Material, keywords: FitKeywords) -> Pair:
        return seismic.fit(material.x, material.y, survey=self.survey, **keywords)

    def reconstruct(self, model: Pair, job: Job) -> Reconstruction:
        done = super().reconstruct(model, job)
        is_strange = done.flagged is not None and (done.flagged & ~done.failed).any()
        if is_strange and not model.acquisition and job.solving.options.get("nuisance") is None:
            _log.warning(
                "If these are recorded data, --nuisance finds their unit, gains and wavelet."
            )
        return done

    def read_unknowns(self, model: Pair, source: Source) -> tuple[np.ndarray, bool]:
        array = files.read_array(source, prefer=("x", "velocities", "models", "images"))
        return files.orient(array, model.unknown_shape, what=str(source))

    def simulate(self, model: Pair, x: np.ndarray) -> np.ndarray:
        return seismic.simulate(x, self.survey.covering(x))

    def forward(self) -> Forward:
        return seismic.forward(self.survey)

    def savers(self, what: Literal["x", "y"]) -> Savers:
        save = save_velocities if what == "x" else save_gathers
        return dict.fromkeys(SUFFIXES, functools.partial(save, self.survey))

    def wavelet(self) -> np.ndarray:
        return self.survey.wavelet()

    def read_array(self, source: Source) -> np.ndarray:
        array = read_gathers(source, self.survey)
        sources, receivers, samples = self.survey.data_shape
        if array.shape != (sources * receivers, samples):
            return array
        _log.warning("%s: read as %d traces for each source in turn.", source, receivers)
        return array.reshape(self.survey.data_shape)

    def gap_axis(self, model: Pair) -> int:
        return 1

    def blank_slices(self, y: np.ndarray) -> np.ndarray:
        """Dead traces."""
        is_live = (np.abs(y) > 0).any(axis=(1, 2, 3), keepdims=True)
        return (y == 0).all(axis=-1, keepdims=True) & is_live

    def read_examples(
        self, model: Pair, training: Training, name: str, source: Source, progress: bool
    ) -> Arrays:
        dataset = files.read_dataset(source)
        stack = dataset.train if getattr(dataset, name) is None else getattr(dataset, name)
        fitted = self._fitted(source, self._regridded(stack), _COUNTS["test"], training.seed)
        x = np.asarray(fitted, np.float32)
        return {name: x, f"{name}_data": _simulated(x, self.survey.covering(x), progress)}

    def masks(self, length: int) -> Arrays:
        gapped = {
            f"missing{share}": seismic.receiver_mask(share / 100, self.survey)[:, 0]
            for share in _MISSING
        }
        return {"full": np.ones(length, bool)} | gapped

    def sections(self, model: Pair, effort: Effort) -> list[Section]:
        from pair_jax.report.ensembles import Ensembles  # matplotlib is slow to import

        forward = self.forward() if effort.mlsi else None
        ensembles = Ensembles(model, forward, effort.mlsi, effort.iterations)
        return [ensembles, *trust_sections(model, effort, "missing90")]


def _simulated(x: np.ndarray, survey: Survey, progress: bool) -> np.ndarray:
    return seismic.simulate(x, survey, cache=cache_folder("waves"), progress=progress)


APPLICATION = Seismic
