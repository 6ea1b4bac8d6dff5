"""The general model's half for CT, trained and calibrated on generated slices and slabs."""

import numpy as np

from pair_jax.core.pair import Pair
from pair_jax.ct.synthetic.augment import resized
from pair_jax.ct.synthetic.slabs import slab
from pair_jax.families.unrolled import calibration
from pair_jax.families.unrolled.fit import GENERAL
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.subjects import SCANNERS, Subjects
from pair_jax.families.unrolled.training import COARSE, FINEST, MIDDLE, Trainer
from pair_jax.general import general_model
from pair_jax.learning.loop import Training
from pair_jax.retraining.pace import paced
from pair_jax.retraining.specimens import Specimens

_RATE = 0.008
_SCANS = 120  # to calibrate by
_SMALL = 128  # pixels along a side


def general_size_free(
    images: Specimens, training: Training, minutes: float, *, further: bool, volumes: bool
) -> Pair:
    """From random weights, unless it goes ``further`` or trains only for ``volumes``."""
    assert training.checkpoints
    shipped = general_model().params
    trainer = Trainer(
        multigrid=GENERAL.multigrid,
        subjects=Subjects(images, slab),
        training=training,
        steps=1,
        learning_rate=_RATE,
        start=shipped if further else None,
    )
    others = [] if volumes else [*COARSE, *MIDDLE, *[FINEST] * GENERAL.rounds]
    note = training.checkpoints / "pace.json"
    trainer = paced(trainer, shipped, trainer.volume_efforts + others, minutes, note)
    params = trainer.train_volume(shipped) if volumes else trainer.train()
    return calibrated(params, images.side, training)


def calibrated(params: SizeFreeParams, side: int, training: Training) -> Pair:
    """Half of the scans are of slabs."""
    images, small = Specimens(side, training.seed + 1), min(side, _SMALL)

    def subject(index: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        if index % 2:
            kind = 1 if index % 6 == 1 else 2
            return slab(calibration.DEPTH, max(side >> kind, small), rng), kind
        kind = SCANNERS[index // 2 % len(SCANNERS)]
        return resized(images[index], max(side >> kind, small))[None], kind

    found = calibration.calibrate(GENERAL.multigrid, params, subject, (), training, _SCANS)
    return Pair.unscaled(GENERAL, params).replace(calibration=found)
