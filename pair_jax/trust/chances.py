"""Probabilities of classes, for a model that only estimates their mean."""

import numpy as np
import scipy.ndimage

from pair_jax.core.pair import Pair
from pair_jax.core.support import Support
from pair_jax.inference.lsi import lsi
from pair_jax.learning.task import Task

_KNOTS = 33
_MASKS, _FIRST_MASK, _EACH = 20, 8000, 16


def with_chances(model: Pair, task: Task) -> Pair:
    """With a table from estimates to probabilities, counted on the examples set aside."""
    if not model.support or model.support.classes is None:
        return model
    classes = np.asarray(model.support.classes)
    counts = np.zeros((_KNOTS, len(classes)))
    for index in range(_MASKS):
        x, y = task.held.pairs(np.arange(index * _EACH, (index + 1) * _EACH) % len(task.held))
        found = lsi(model, y, task.mask(_FIRST_MASK + index), check=False)
        place = (np.nan_to_num(np.asarray(found.x)) - classes[0]) / np.ptp(classes) * (_KNOTS - 1)
        knots = np.rint(place).astype(int).clip(0, _KNOTS - 1)
        np.add.at(counts, (knots, np.searchsorted(classes, x)), 1)
    # Estimates that were seldom seen lean on their neighbours.
    counts += 0.1 * scipy.ndimage.gaussian_filter1d(np.sqrt(counts), 2, axis=0, truncate=16) + 1e-30
    chances = (counts / counts.sum(axis=1, keepdims=True)).astype(classes.dtype)
    return model.replace(support=Support.on_device(chances.dtype, **model.support, chances=chances))
