"""What a kind of problem tells a run. Nothing else in a run knows which kind it holds."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np

from pair_jax import files
from pair_jax.core.pair import Pair
from pair_jax.ct.protocol import standard_masks
from pair_jax.files.outputs import Savers
from pair_jax.files.sources import Source
from pair_jax.inference.direct import invert, surrogate
from pair_jax.inference.lsi import lsi
from pair_jax.learning.masks import long_axes
from pair_jax.numerics.arrays import Forward
from pair_jax.report.evaluation import Contender, Section, Sets, blind
from pair_jax.runs import methods
from pair_jax.runs.batch import Batch
from pair_jax.runs.examples import Arrays, Material
from pair_jax.runs.flags import PATH, Flag
from pair_jax.runs.measurements import (
    Measurements,
    Reading,
    marked,
    oriented,
    read_data_array,
    with_zeros_as_gaps,
)
from pair_jax.runs.reconstruction import Reconstruction, reconstruct
from pair_jax.runs.settings import Effort, FitKeywords, Job, Measured, Solving, Training


@dataclasses.dataclass(frozen=True, kw_only=True)
class Application(abc.ABC):
    """A kind of problem. A subclass's fields are its settings, as ``run.json`` holds them."""

    name: ClassVar[str]
    flags: ClassVar[tuple[Flag, ...]]
    records: ClassVar[Mapping[str, Callable[..., object]]] = {}
    """The fields that are dataclasses, with their classes."""
    slices: ClassVar[str] = "slices"
    """What ``--missing`` counts."""
    baselines: ClassVar[tuple[str, ...]] = ()
    """The names of the further models that a run may hold."""
    runs_mlsi: ClassVar[bool] = False
    """Whether its report can include M-LSI."""

    # Settings

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        given = {}
        for field in dataclasses.fields(cls):
            record = cls.records.get(field.name)
            if record and (field.name in content or field.default is not None):
                given[field.name] = record(**content[field.name])
            elif field.name in content:
                given[field.name] = content[field.name]
        return cls(**given)

    def to_json(self) -> dict[str, object]:
        content = dataclasses.asdict(self).items()
        return {name: v for name, v in content if v is not None or name not in self.records}

    def paths(self) -> dict[Flag, Source]:
        """The files that its settings name."""
        named = {flag: getattr(self, flag.field) for flag in self.flags if flag.values is PATH}
        return {flag: path for flag, path in named.items() if path is not None}

    def with_paths(self, change: Callable[[Source], Source]) -> Self:
        changed: dict[str, Any] = {flag.field: change(path) for flag, path in self.paths().items()}
        return dataclasses.replace(self, **changed)

    def configured(self) -> "Application":
        """For a new run: with all that these settings imply. It may be another application."""
        return self

    def resuming(self, stored: "Application") -> "Application":
        """The stored settings, if those given here agree with them."""
        require_same("application", self.name, stored.name)
        paths, moved = {flag.field for flag in self.flags if flag.values is PATH}, {}
        for field in dataclasses.fields(self):
            if (value := getattr(self, field.name)) == field.default:
                continue
            # The data may have moved, as the checkpoint knows them by their content.
            if field.name in paths and getattr(stored, field.name):
                moved[field.name] = value
            else:
                require_same(field.name, value, getattr(stored, field.name))
        return dataclasses.replace(stored, **moved)

    def describes(self, model: Pair) -> bool:
        """Whether these settings can be the model's."""
        return True

    def facts(self) -> dict[str, str]:
        return {}

    @property
    @abc.abstractmethod
    def source(self) -> Source | None:
        """Where the examples came from, unless they were generated."""

    # Training

    @abc.abstractmethod
    def material(self, training: Training, progress: bool) -> tuple["Application", Material]:
        """Read or make the examples. They come with the settings, which they may have widened."""

    @abc.abstractmethod
    def fit(self, material: Material, keywords: FitKeywords) -> Pair:
        """Train the run's model."""

    def baseline_fits(
        self, material: Material, training: Training
    ) -> Mapping[str, Callable[[FitKeywords], Pair]]:
        """How to train each of the `baselines` that this run is to have."""
        return {}

    # Simulating

    @property
    def noise_level(self) -> float:
        """What ``simulate`` adds unless told."""
        return 0.1

    @abc.abstractmethod
    def read_unknowns(self, model: Pair, source: Source) -> tuple[np.ndarray, bool]:
        """A batch, and whether the file held one sample without a batch axis."""

    def simulate(self, model: Pair, x: np.ndarray) -> np.ndarray:
        """Noise-free data."""
        return self.predict(model, x)

    def predict(self, model: Pair, x: np.ndarray) -> np.ndarray:
        """The data of an estimate, by a way that is quick and takes any values."""
        return np.asarray(surrogate(model, x))

    def forward(self) -> Forward:
        raise ValueError("This run has no physics, which M-LSI needs. Use --method lsi.")

    def savers(self, what: Literal["x", "y"]) -> Savers:
        """The formats of its own field, for unknowns or for data."""
        return {}

    def wavelet(self) -> np.ndarray | None:
        """The source of the training data, if they are time traces and it is known."""
        return None

    # Reconstructing

    def read_data(self, model: Pair, measured: Measured) -> Reading:
        for flag in ("angles", "geometry", "centre"):
            if getattr(measured, flag) is not None:
                raise ValueError(f"--{flag} needs a CT run. Use --missing or --mask.")
        source = measured.source
        if not model.complexity.data:
            return Reading(*oriented(self.read_array(source), model, source))
        if not np.iscomplexobj(array := read_data_array(source, real=False)):
            raise ValueError(f"{source}: holds real numbers, but this run's data are complex.")
        return Reading(*oriented(array, model, source))

    def read_array(self, source: Source) -> np.ndarray:
        return read_data_array(source)

    def gap_axis(self, model: Pair) -> int:
        known = model.calibration.gap_axis
        return long_axes(model.data_shape)[-1] if known is None else known

    def blank_slices(self, y: np.ndarray) -> np.ndarray:
        """Where zeros stand for a gap. In data of an unknown kind, they may be measured."""
        return np.zeros((), bool)

    def method(self, model: Pair, solving: Solving) -> methods.Method:
        predict = functools.partial(self.predict, model)
        return methods.learned(model, solving, predict, self.forward)

    def measurements(self, model: Pair, measured: Measured) -> Measurements:
        """`read_data`, with every gap that the user names."""
        reading = self.read_data(model, measured)
        if not (measured.mask or model.acquisition):
            reading = with_zeros_as_gaps(reading)
        return marked(reading, measured, self.gap_axis(model), self.blank_slices)

    def reconstruct(self, model: Pair, job: Job) -> Reconstruction:
        """From the job's file of data to its file of estimates."""
        for name in job.measured.scan:
            flag = f"--{'no-' * (job.measured.scan[name] is False)}{name.replace('_', '-')}"
            raise ValueError(f"{flag} needs a size-free run, and {job.run} is not one.")
        if jax.process_count() > 1:
            raise ValueError(f"Only a size-free run shares out a scan, and {job.run} is not one.")
        for path in job.outputs:
            files.check_output(path, more=self.savers("x"))
        solve = self.method(model, job.solving)
        batch = Batch(
            job,
            self.measurements(model, job.measured),
            solve,
            is_judged=methods.is_judged(model, job.solving),
            savers=self.savers("x"),
            wavelet=self.wavelet(),
        )
        return reconstruct(job, batch)

    # Evaluating

    @abc.abstractmethod
    def read_examples(
        self, model: Pair, training: Training, name: str, source: Source, progress: bool
    ) -> Arrays:
        """What ``evaluate`` was given for the set ``name``, in the form that a run keeps."""

    def sets(self, kept: Arrays) -> Sets:
        """The unknowns and the complete data of each set."""
        return {n: (kept[n], kept[f"{n}_data"]) for n in ("test", "ood") if n in kept}

    def masks(self, length: int) -> Arrays:
        """Which of ``length`` slices are measured, starting with all, under the name ``full``."""
        return standard_masks(length)

    def contenders(self, model: Pair) -> dict[str, Contender]:
        """The model's own rows of the report."""
        return {
            "lsi": blind(lambda y, mask: lsi(model, y, mask).x),
            "pair": blind(functools.partial(invert, model)),
        }

    def rivals(self, training: Training, effort: Effort) -> dict[str, Contender]:
        """The classical methods."""
        return {}

    def sections(self, model: Pair, effort: Effort) -> list[Section]:
        """The report's further parts."""
        return trust_sections(model, effort, "block")


def trust_sections(
    model: Pair, effort: Effort, mask: str, forward: Forward | None = None
) -> list[Section]:
    """The section on trust, if the report is to have it, with its bounds under ``mask``."""
    from pair_jax.report.trust import Trust  # matplotlib is slow to import

    return [Trust(model, forward, mask)] if model.calibration and not effort.brief else []


def require_same(name: str, given: object, stored: object) -> None:
    if given != stored:
        before = f"another {name}" if dataclasses.is_dataclass(given) else f"{name} {stored}"
        now = "" if dataclasses.is_dataclass(given) else f", not {given}"
        raise ValueError(
            f"This run was started with {before}{now}. "
            "Resume it with the same settings, or choose another --out."
        )
