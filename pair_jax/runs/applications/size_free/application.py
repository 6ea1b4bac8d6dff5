"""Computed tomography with a size-free pair, which reconstructs on each scan's own geometry."""

import dataclasses
import functools
import logging
from typing import Self

import numpy as np
from jaxtyping import Float

from pair_jax import ct
from pair_jax.core.pair import Pair
from pair_jax.ct.synthetic.scans import scanner
from pair_jax.ct.tuning import tuned_tv
from pair_jax.files.sources import Source
from pair_jax.fitting import fit
from pair_jax.inference.lsi import lsi
from pair_jax.report.evaluation import Contender, Estimates, Section, Sets, blind
from pair_jax.runs import images
from pair_jax.runs.application import Application
from pair_jax.runs.applications.size_free import FLAGS, SIZES, scans
from pair_jax.runs.applications.size_free.volumes import Volume
from pair_jax.runs.examples import Arrays, Material, spread
from pair_jax.runs.measurements import Measurements, Reading, blank_projections, marked
from pair_jax.runs.reconstruction import Reconstruction, reconstruct
from pair_jax.runs.settings import Effort, FitKeywords, Job, Measured, Training

PHOTONS = 20_000
"""In the open beam of the report's scans."""
_DEPTH = 4.5  # the line integral that a tenth of the rays through an object exceed, in those scans
_SIZE = 512
_PHANTOMS = {"train": 240, "test": 8, "ood": 8}
_MOST_TESTED, _QUICKLY_TESTED = 10, 2
_NOISE_SEEDS = {"test": 1001, "ood": 1002}

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SizeFree(Application):
    """CT for any scanner, dose and image size: ``pair-jax train size-free``.

    The run holds a prior and no scan. Only its report and ``simulate`` use a `geometry`.

    Attributes:
        data: A file, a folder of images, or a folder with ``train.*``, ``test.*`` and ``ood.*``.
            By default, built-in phantoms.
        size: Pixels along a side of the training images. By default 512, or those of a smaller
            volume.

    Examples:
        >>> SizeFree().geometry.sinogram_shape
        (736, 360)
    """

    data: Source | None = None
    size: int | None = None

    name = "size-free"
    flags = FLAGS
    slices = "angles"

    @property
    def source(self) -> Source | None:
        return self.data

    @property
    def geometry(self) -> ct.Geometry:
        """A parallel beam over half a turn, whose rays cover the image's corners."""
        return self.forward().geometry

    @property
    def noise_level(self) -> float:
        return 0.02

    def forward(self) -> ct.Projector:
        """The projector of `geometry`."""
        return scanner(self.size or _SIZE, 0)

    def configured(self) -> Self:
        # Enlarged slices would lie further apart than their pixels do.
        own = self.size or (self.data and images.side_of_volume(self.data)) or _SIZE
        return dataclasses.replace(self, size=self.size or int(np.clip(own, SIZES.least, _SIZE)))

    def describes(self, model: Pair) -> bool:
        return model.needs_physics

    def facts(self) -> dict[str, str]:
        rays, angles = self.geometry.sinogram_shape
        return {
            "Unknown": f"any size; trained at {self.geometry.size} × {self.geometry.size}",
            "Data": "any parallel, fan or cone beam, at any dose",
            "Report's scan": f"{rays} rays × {angles} angles, with {PHOTONS:,} photons a ray",
        }

    def material(self, training: Training, progress: bool) -> tuple[Self, Material]:
        if training.preset not in ("default", "quick"):
            raise ValueError(
                f"The {training.preset} preset is for one scan of up to 256×256. A size-free run "
                "takes the default or the quick preset."
            )
        size, subjects = self.geometry.size, None
        if self.data is None:
            _log.info("Drawing phantoms")
            sets = {
                name: ct.phantoms(count, size=size, kind=kind, seed=3 * training.seed + index)
                for index, ((name, count), kind) in enumerate(
                    zip(_PHANTOMS.items(), ("mix", "mix", "other"), strict=True)
                )
            }
        else:
            sets, subjects = images.read_sets(self.data, size, training.seed, None)
        most = _QUICKLY_TESTED if training.preset == "quick" else _MOST_TESTED
        x, kept = sets.pop("train"), {name: spread(x, most) for name, x in sets.items()}
        images.check_sets({"train": x, **kept})
        return self, Material(x, None, kept, subjects)

    def fit(self, material: Material, keywords: FitKeywords) -> Pair:
        return fit(material.x, forward=self.forward(), subjects=material.subjects, **keywords)

    def read_unknowns(self, model: Pair, source: Source) -> tuple[np.ndarray, bool]:
        return images.read_unknowns(source, self.geometry.size)

    def predict(self, model: Pair, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.forward()(x))

    def read_data(self, model: Pair, measured: Measured) -> Reading:
        scan = scans.open_measured(measured, self.geometry)
        return Reading(scan.read().sinograms, single=scans.is_single(scan))

    def measurements(self, model: Pair, measured: Measured) -> Measurements:
        reading = self.read_data(model, measured)  # which has marked the gaps
        return marked(reading, Measured(measured.source), 1, self.blank_slices)

    def reconstruct(self, model: Pair, job: Job) -> Reconstruction:
        return reconstruct(job, Volume(model, job, self.geometry))

    def gap_axis(self, model: Pair) -> int:
        return 1

    def blank_slices(self, y: np.ndarray) -> np.ndarray:
        return blank_projections(y)

    def read_examples(
        self, model: Pair, training: Training, name: str, source: Source, progress: bool
    ) -> Arrays:
        return images.read_examples(source, self.geometry.size, name)

    def sets(self, kept: Arrays) -> Sets:
        return {n: (kept[n], self._scan(kept[n], s)) for n, s in _NOISE_SEEDS.items() if n in kept}

    def _scan(self, x: np.ndarray, seed: int) -> Float[np.ndarray, "batch rays angles"]:
        clean = np.maximum(self.forward()(x), 0)
        unit = _unit_of(clean)
        counts = np.random.default_rng(seed).poisson(PHOTONS * np.exp(-clean / unit))
        return (unit * np.log(PHOTONS / np.maximum(counts, 0.5))).astype(np.float32)

    def masks(self, length: int) -> Arrays:
        index = np.arange(length)
        return {
            "full": index >= 0,
            "block": (index < length / 3) | (index >= 7 * length / 12),
            "sparse": index % 8 == 0,
            "random": np.random.default_rng(0).permutation(length) < length / 4,
        }

    def contenders(self, model: Pair) -> dict[str, Contender]:
        return {"lsi": blind(lambda y, mask: lsi(model, y, mask, forward=self.forward()).x)}

    def rivals(self, training: Training, effort: Effort) -> dict[str, Contender]:
        def tv(sets: Sets, mask: np.ndarray) -> Estimates:
            tuned = tuned_tv(self.forward(), sets, mask, tuning_images=2, deviation=_photon_noise)
            return {name: (x, {"weight": weight}) for name, (x, weight) in tuned.items()}

        fbp = blind(functools.partial(ct.fbp, self.forward()))
        return {"tv": tv, "fbp": fbp} if effort.slow else {"fbp": fbp}

    def sections(self, model: Pair, effort: Effort) -> list[Section]:
        from pair_jax.report.trust import Trust  # matplotlib is slow to import

        if effort.brief or not model.calibration:
            return []
        return [Trust(model.with_physics(self.forward()), None, shown_mask=None, samples=None)]


def _unit_of(y: Float[np.ndarray, "batch rays angles"]) -> Float[np.ndarray, "batch 1 1"]:
    """What stands for a line integral of 1 in each sinogram, whatever the images' units."""
    deep = [np.quantile(one[one >= 0.05 * one.max()], 0.9) for one in y]
    return np.maximum(deep, 1e-30)[:, None, None] / _DEPTH


def _photon_noise(y: Float[np.ndarray, "batch rays angles"]) -> np.ndarray:
    return (unit := _unit_of(y)) * np.exp(y / unit / 2) / PHOTONS**0.5


APPLICATION = SizeFree
