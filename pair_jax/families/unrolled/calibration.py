"""Fitting an `ImageCalibration` to random scans of the images that were set aside."""

import numpy as np

from pair_jax.core.pair import Calibration
from pair_jax.ct.synthetic.augment import resized
from pair_jax.ct.synthetic.scans import acquire
from pair_jax.families.unrolled.multigrid import Multigrid
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.reconstruction import reconstruct
from pair_jax.families.unrolled.training import LARGEST, SCANNERS, Pictures
from pair_jax.learning.task import Task
from pair_jax.numerics.devices import core_count
from pair_jax.trust.image_calibration import DESCRIBED, fit_image_calibration
from pair_jax.trust.images import AIR, ImageCalibration, descriptor, image_scores
from pair_jax.trust.trials import Trials, run_trials

_SCANS, _FEW_SCANS = 60, 10
_WEDGES = 1 / 3  # of the scans


def calibrate(
    multigrid: Multigrid, params: SizeFreeParams, task: Task, *, brief: bool
) -> Calibration:
    known, held = Pictures(task.examples.sample(DESCRIBED)), Pictures(task.held)
    if not held:
        return Calibration()
    descriptors = np.stack([descriptor(image) for image in known])
    count = _FEW_SCANS if brief else _SCANS
    # An image's own grain is much of its error, so a few would set every interval's width. Training
    # shows no image as it is, so its own can fill in, though not for judging what is novel.
    others = np.linspace(0, len(known) - 1, max(count - len(held), 0)).astype(int)

    def trial(index: int, rng: np.random.Generator) -> Trials:
        # The shift meets each image with each scanner.
        kind = SCANNERS[(index + index // len(held)) % len(SCANNERS)]
        image = held[index % len(held)] if index < count else known[int(others[index - count])]
        side = min(len(image), LARGEST)
        x = resized(image, max(side >> kind, min(side, multigrid.base)))
        scan = acquire(x, kind, _WEDGES, rng)
        physical = params.replace(levels=multigrid.levels(scan.operator))
        found = reconstruct(multigrid, physical, scan.y, scan.deviation)
        scale, measured = float(found.scale), np.isfinite(scan.deviation)
        scores, conditions = image_scores(
            descriptors,
            x=found.x[None],
            completed=scan.operator(found.x)[None],
            y=scan.y[None],
            mask=measured[None],
            deviation=np.where(measured, scan.deviation, 1)[None],
        )
        return Trials(
            example=np.array([index]),
            features=found.features.reshape(1, x.size, -1),
            errors=np.abs(np.asarray(found.x) - x).reshape(1, -1) / scale,
            inside=(x > min(AIR * scale, x.max() / 2)).reshape(1, -1),
            scores=scores,
            conditions=conditions,
        )

    trials = run_trials(trial, count + len(others), task.training, threads=min(core_count(), 8))
    return fit_image_calibration(
        ImageCalibration,
        trials=trials.take(trials.example >= len(others)),
        unseen=trials.take(trials.example < count),
        descriptors=descriptors,
    )
