"""Computed tomography for one geometry, from images alone."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from pair_jax import ct
from pair_jax.core.pair import Pair
from pair_jax.ct.protocol import NOISE, arc_gaps
from pair_jax.ct.scans.calibration import Response
from pair_jax.ct.tuning import tuned_tv
from pair_jax.files.sources import Source
from pair_jax.fitting import fit
from pair_jax.learning.noise import add_noise
from pair_jax.numerics.batching import in_batches
from pair_jax.report.evaluation import Contender, Estimates, Section, Sets, blind
from pair_jax.runs import images, methods
from pair_jax.runs.application import Application, trust_sections
from pair_jax.runs.applications.ct import FLAGS, SIZES, scans
from pair_jax.runs.applications.size_free.application import SizeFree
from pair_jax.runs.examples import Arrays, Material, spread
from pair_jax.runs.measurements import Reading, blank_projections
from pair_jax.runs.reconstruction import Reconstruction
from pair_jax.runs.settings import Effort, FitKeywords, Job, Measured, Solving, Training

_COUNTS = {"train": 4900, "test": 100, "ood": 125}  # as many phantoms as the paper has images
_QUICK = {"train": 1700, "test": 16, "ood": 16}
_MOST_TESTED = 200
_MOST_SMALL = 64  # pixels along a side
_LARGE_TESTED = 16
# Discs are all that such a run is for, and narrow arcs need more rounds and more steps.
_DISCS: dict[str, Any] = {"unfamiliar": 0.0, "rounds": 6, "batch_size": 8, "steps": 2500}
_DISC_COUNT = 8000
# Training draws its noise from its own seed, which is rarely one of these.
_NOISE_SEEDS = {"test": 1001, "ood": 1002}

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ct(Application):
    """Computed tomography, from images alone: ``pair-jax train ct``.

    Attributes:
        data: A file, a folder of images, or a folder with ``train.*``, ``test.*`` and ``ood.*``.
        phantoms: In place of ``data``, the built-in ``"mix"`` (the default) or ``"discs"``.
        size: Pixels along a side. By default the geometry's, or 128 for a measured scan. Past
            256 the run is a `SizeFree` one.
        scan: A .toml file or a complete measured scan, in place of ``geometry``.
        centre: The ray of ``scan`` on which the axis lies, counted from 0. By default it is found.
        noise: The usual relative noise. By default 0.1, or the scan's.
        geometry: By default the paper's, with its rays in proportion to ``size``.
        scanner: What training measured on ``scan``.

    Examples:
        >>> Ct(size=26).configured().geometry.sinogram_shape
        (48, 181)
    """

    data: Source | None = None
    phantoms: str | None = None
    size: int | None = None
    scan: Source | None = None
    centre: float | None = None
    noise: float | None = None
    geometry: ct.Geometry = ct.Geometry()
    scanner: Response | None = None

    name = "ct"
    flags = FLAGS
    records = {"geometry": ct.Geometry, "scanner": Response}
    slices = "angles"
    baselines = ("full", "random", "block")

    @property
    def source(self) -> Source | None:
        return self.data

    @property
    def noise_level(self) -> float:
        return NOISE if self.noise is None else self.noise

    def _size_free(self) -> Application:
        unused = {"--phantoms": self.phantoms, "--geometry": self.scan, "--noise": self.noise}
        for flag in (flag for flag, value in unused.items() if value is not None):
            _log.warning("%s is not used: a size-free run serves any scanner and dose.", flag)
        return SizeFree(data=self.data, size=self.size)

    def resuming(self, stored: Application) -> Application:
        if stored.name == SizeFree.name:
            return self._size_free().resuming(stored)
        return super().resuming(stored)

    def configured(self) -> Application:
        if self.data is not None and self.phantoms is not None:
            raise ValueError("Give either --data or --phantoms, not both.")
        if self.size and self.size > SIZES.most:
            return self._size_free()
        if self.centre is not None and self.scan is None:
            raise ValueError("--centre belongs to the scan that --geometry names.")
        geometry, scanner = self.geometry, self.scanner
        if geometry != ct.Geometry():
            if self.scan is not None or self.size not in (None, geometry.size):
                raise ValueError("Give either geometry, or scan and size.")
        elif self.scan is not None:
            geometry, scanner = scans.training_geometry(
                self.scan, self.size, self.phantoms, self.centre
            )
        elif self.size:
            geometry = ct.Geometry.for_size(self.size)
        return dataclasses.replace(
            self,
            phantoms=self.phantoms or "mix",
            size=geometry.size,
            noise=scanner.noise if scanner and self.noise is None else self.noise_level,
            geometry=geometry,
            scanner=scanner,
        )

    def describes(self, model: Pair) -> bool:
        shapes = self.geometry.image_shape, self.geometry.sinogram_shape
        return shapes == (model.unknown_shape, model.data_shape)

    def facts(self) -> dict[str, str]:
        angles, beam = self.geometry.angles, "fan" if self.geometry.source_distance else "parallel"
        return {
            "Scan": f"rays × angles, {beam} beam from {angles[0]:g}° to {angles[-1]:g}°",
            "Noise": f"{self.noise_level:.1%} of each complete sinogram's norm",
        }

    def material(self, training: Training, progress: bool) -> tuple[Self, Material]:
        size = scans.within_limits("The run's geometry", self.geometry).size
        quick, subjects = training.preset == "quick", None
        if self.data is None:
            sets = self._phantoms(quick, training.seed)
        else:
            most = _QUICK["train"] if quick else None
            sets, subjects = images.read_sets(self.data, size, training.seed, most)
        most = _LARGE_TESTED if quick or size > _MOST_SMALL else _MOST_TESTED
        x, kept = sets.pop("train"), {name: spread(x, most) for name, x in sets.items()}
        images.check_sets({"train": x, **kept})
        return self, Material(x, None, kept, subjects)

    def _phantoms(self, quick: bool, seed: int) -> Arrays:
        _log.info("Drawing phantoms")
        counts, kind, sets = dict(_QUICK if quick else _COUNTS), self.phantoms or "mix", {}
        if kind == "discs" and not quick:
            counts["train"] = _DISC_COUNT
        for index, (name, count) in enumerate(counts.items()):
            shown, size = "other" if name == "ood" else kind, self.geometry.size
            sets[name] = ct.phantoms(count, size=size, kind=shown, seed=3 * seed + index)
            sets[name] *= self.scanner.density if self.scanner else 1
        return sets

    def fit(self, material: Material, keywords: FitKeywords) -> Pair:
        is_discs = self.phantoms == "discs" and keywords["preset"] == "default"
        return fit(
            material.x,
            forward=self.forward(),
            noise=self.noise_level,
            subjects=material.subjects,
            gaps=arc_gaps(self.geometry) if self.geometry.is_full_circle else None,
            **keywords,
            **(_DISCS if is_discs else {}),
        )

    def baseline_fits(
        self, material: Material, training: Training
    ) -> dict[str, Callable[[FitKeywords], Pair]]:
        """The paper's encoder-decoder for each of three masks."""

        def fit_for(name: str, keywords: FitKeywords) -> Pair:
            mask = ct.standard_masks(len(self.geometry.angles))[name]
            y = self._noisy(material.x, training.seed) * mask
            return fit(material.x, y, inverse_only=True, calibrate=False, **keywords)

        names = self.baselines if training.preset in ("paper", "narrow") else ()
        return {name: functools.partial(fit_for, name) for name in names}

    def _noisy(self, x: np.ndarray, seed: int) -> np.ndarray:
        return add_noise(in_batches(self.forward(), x), self.noise_level, seed=seed)

    def read_unknowns(self, model: Pair, source: Source) -> tuple[np.ndarray, bool]:
        return images.read_unknowns(source, self.geometry.size)

    def predict(self, model: Pair, x: np.ndarray) -> np.ndarray:
        return np.asarray(in_batches(self.forward(), x))

    def forward(self) -> ct.Projector:
        """The projector of the run's geometry."""
        return ct.projector(self.geometry)

    def read_data(self, model: Pair, measured: Measured) -> Reading:
        return scans.read_sinograms(model, self.geometry, self.scanner, measured)

    def gap_axis(self, model: Pair) -> int:
        return 1

    def blank_slices(self, y: np.ndarray) -> np.ndarray:
        return blank_projections(y)

    def method(self, model: Pair, solving: Solving) -> methods.Method:
        classical: dict[str, Callable[..., Any]] = {"fbp": ct.fbp, "tv": ct.tv}
        if (solve := classical.get(solving.method)) is None:
            return super().method(model, solving)

        def method(y: np.ndarray, known: methods.Keywords) -> methods.Outputs:
            forward = known.get("forward") or self.forward()
            x = solve(forward, y, **solving.options)
            return methods.scored(x, y, lambda x: np.asarray(in_batches(forward, x)))

        return method

    def reconstruct(self, model: Pair, job: Job) -> Reconstruction:
        measured = dataclasses.replace(job.measured, own_rays=job.solving.method == "tv")
        return super().reconstruct(model, dataclasses.replace(job, measured=measured))

    def read_examples(
        self, model: Pair, training: Training, name: str, source: Source, progress: bool
    ) -> Arrays:
        return images.read_examples(source, self.geometry.size, name)

    def sets(self, kept: Arrays) -> Sets:
        return {n: (kept[n], self._noisy(kept[n], s)) for n, s in _NOISE_SEEDS.items() if n in kept}

    def masks(self, length: int) -> Arrays:
        if not self.geometry.is_full_circle:
            return ct.standard_masks(length)
        turned = np.array(self.geometry.angles) - self.geometry.angles[0]
        return {
            f"arc{arc}" if arc < 360 else "full": np.abs(turned) <= arc for arc in (360, 90, 60, 30)
        }

    def rivals(self, training: Training, effort: Effort) -> dict[str, Contender]:
        def tv(sets: Sets, mask: np.ndarray) -> Estimates:
            count = 3 if training.preset == "quick" else 12
            tuned = tuned_tv(self.forward(), sets, mask, tuning_images=count)
            return {name: (x, {"weight": weight}) for name, (x, weight) in tuned.items()}

        fbp = blind(functools.partial(ct.fbp, self.forward()))
        is_affordable = effort.slow or self.geometry.size <= _MOST_SMALL
        return {"tv": tv, "fbp": fbp} if is_affordable else {"fbp": fbp}

    def sections(self, model: Pair, effort: Effort) -> list[Section]:
        mask = "arc60" if self.geometry.is_full_circle else "block"
        return trust_sections(model, effort, mask, self.forward())


APPLICATION = Ct
