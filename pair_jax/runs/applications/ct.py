"""Computed tomography, from images alone."""

import functools
import logging
from typing import Any, ClassVar

import numpy as np

from pair_jax import ct, files
from pair_jax.ct.protocol import NOISE, arc_gaps
from pair_jax.ct.tuning import tuned_tv
from pair_jax.fitting import fit
from pair_jax.learning.noise import add_noise
from pair_jax.numerics.batching import in_batches
from pair_jax.pair import Pair
from pair_jax.report.evaluation import blind
from pair_jax.runs.applications import ct_scans
from pair_jax.runs.applications.base import (
    Application,
    Arrays,
    Material,
    Reading,
    Rival,
    Sets,
    split_off_test,
    spread,
)

_COUNTS = {"train": 4900, "test": 100, "ood": 125}  # as many phantoms as the paper has images
_QUICK = {"train": 1700, "test": 16, "ood": 16}
_MOST_TESTED = 200
_MOST_SMALL = 64  # pixels along a side
_LARGE_TESTED = 16
# Discs are all that such a run is for, and narrow arcs need more rounds and more steps.
_DISCS = {"unfamiliar": 0.0, "rounds": 6, "batch_size": 8, "steps": 2500}
_DISC_COUNT = 8000
# Training draws its noise from its own seed, which is rarely one of these.
_NOISE_SEEDS = {"test": 1001, "ood": 1002}

_log = logging.getLogger("pair_jax")


class Ct(Application):
    defaults: ClassVar[dict[str, Any]] = {
        "data": None,
        "phantoms": "mix",
        "size": None,
        "scan": None,
        "noise": None,
    }
    slices = "angles"

    @functools.cached_property
    def geometry(self) -> ct.Geometry:
        return ct.Geometry(**self.settings["geometry"])

    @property
    def projector(self) -> ct.Projector:
        return ct.projector(self.geometry)

    def configure(self) -> None:
        settings = self.settings
        settings |= ct_scans.training_geometry(
            settings["scan"], settings["size"], settings["phantoms"] == "discs"
        )
        settings["size"] = self.geometry.size
        if settings["noise"] is None:
            settings["noise"] = settings.get("scanner", {}).get("noise", NOISE)

    def material(self) -> Material:
        quick = self.settings["preset"] == "quick"
        images, subjects = (
            self._phantoms(quick) if self.settings["data"] is None else self._read(quick)
        )
        most = _LARGE_TESTED if quick or self.geometry.size > _MOST_SMALL else _MOST_TESTED
        x, kept = images.pop("train"), {name: spread(x, most) for name, x in images.items()}
        for name, sample in {"train": spread(x, _MOST_TESTED), **kept}.items():
            _check_images(f"The {name} set", sample)
        return Material(x, None, kept, subjects)

    def _phantoms(self, quick: bool) -> tuple[Arrays, None]:
        _log.info("Drawing phantoms")
        settings, images = self.settings, {}
        counts, kind = dict(_QUICK if quick else _COUNTS), settings["phantoms"]
        if kind == "discs" and not quick:
            counts["train"] = _DISC_COUNT
        for index, (name, count) in enumerate(counts.items()):
            shown, seed = "other" if name == "ood" else kind, 3 * settings["seed"] + index
            images[name] = ct.phantoms(count, size=self.geometry.size, kind=shown, seed=seed)
            images[name] *= settings.get("scanner", {}).get("density", 1)
        return images, None

    def _read(self, quick: bool) -> tuple[Arrays, np.ndarray | None]:
        dataset = files.read_dataset(self.settings["data"], size=self.geometry.size)
        x, test, subjects = dataset.train, dataset.test, dataset.subjects
        if test is None:
            train, aside = split_off_test(len(x), subjects, self.settings["seed"])
            x, test, subjects = x[train], x[aside], None if subjects is None else subjects[train]
        if quick and len(x) > _QUICK["train"]:
            chosen = np.linspace(0, len(x) - 1, _QUICK["train"]).astype(int)
            x, subjects = x[chosen], None if subjects is None else subjects[chosen]
        return {"train": x, "test": test} | (
            {} if dataset.ood is None else {"ood": dataset.ood}
        ), subjects

    def fit(self, material: Material, *, mask: np.ndarray | None = None, **options: Any) -> Pair:
        """With a ``mask``, the paper's encoder-decoder for it."""
        noise = self.settings["noise"]
        if mask is not None:
            y = (
                add_noise(in_batches(self.projector, material.x), noise, seed=options["seed"])
                * mask
            )
            return fit(material.x, y, inverse_only=True, calibrate=False, **options)
        if self.settings["phantoms"] == "discs" and options["preset"] == "default":
            options = _DISCS | options
        gaps = arc_gaps(self.geometry) if self.geometry.is_full_circle else None
        return fit(
            material.x,
            forward=self.projector,
            noise=noise,
            subjects=material.subjects,
            gaps=gaps,
            **options,
        )

    def read_unknowns(self, model: Pair, source: str) -> tuple[np.ndarray, bool]:
        x = files.read_images(source, size=self.geometry.size)
        return x, len(x) == 1 and files.read_array(source, prefer=("images", "x")).ndim == 2

    def simulate(self, model: Pair, x: np.ndarray) -> np.ndarray:
        return np.asarray(in_batches(self.projector, x))

    def read_examples(self, model: Pair, name: str, source: str) -> Arrays:
        dataset = files.read_dataset(source, size=self.geometry.size)
        found = {"ood": dataset.ood, name: dataset.train}
        if name == "test" and dataset.test is not None:
            found["test"] = dataset.test
        elif name == "ood" and dataset.ood is not None:
            found["ood"] = dataset.ood
        examples = {key: np.asarray(x, np.float32) for key, x in found.items() if x is not None}
        for key, x in examples.items():
            _check_images(f"The {key} set", x)
        return examples

    def read_data(self, model: Pair, options: Any) -> Reading:
        return ct_scans.read_sinograms(
            model, self.geometry, self.settings.get("scanner", {}), options
        )

    def forward(self) -> ct.Projector:
        return self.projector

    def sets(self, kept: Arrays) -> Sets:
        level = self.settings["noise"]
        return {
            name: (kept[name], add_noise(in_batches(self.projector, kept[name]), level, seed=seed))
            for name, seed in _NOISE_SEEDS.items()
            if name in kept
        }

    def gap_axis(self, model: Pair) -> int:
        return 1

    def masks(self, length: int) -> Arrays:
        if not self.geometry.is_full_circle:
            return ct.standard_masks(length)
        turned = np.array(self.geometry.angles) - self.geometry.angles[0]
        return {
            f"arc{arc}" if arc < 360 else "full": np.abs(turned) <= arc for arc in (360, 90, 60, 30)
        }

    def rivals(self, *, slow: bool) -> dict[str, Rival]:
        def tv(sets: Sets, mask: np.ndarray) -> dict[str, Any]:
            count = 3 if self.settings["preset"] == "quick" else 12
            tuned = tuned_tv(self.projector, sets, mask, tuning_images=count)
            return {name: (x, {"weight": weight}) for name, (x, weight) in tuned.items()}

        fbp = blind(functools.partial(ct.fbp, self.projector))
        return ({"tv": tv} if slow or self.geometry.size <= _MOST_SMALL else {}) | {"fbp": fbp}

    def facts(self) -> dict[str, str]:
        angles, beam = self.geometry.angles, "fan" if self.geometry.source_distance else "parallel"
        return {
            "Scan": f"rays × angles, {beam} beam from {angles[0]:g}° to {angles[-1]:g}°",
            "Noise": f"{self.settings['noise']:.1%} of each complete sinogram's norm",
        }


def _check_images(what: str, images: np.ndarray) -> None:
    if not images.any():
        raise ValueError(f"{what} has only blank images.")
    if images.min() < -0.2 * images.max():
        _log.warning(
            "%s has values down to %.4g, but CT takes air as 0, and TV allows nothing less. "
            "Add 1000 to Hounsfield units.",
            what,
            images.min(),
        )
