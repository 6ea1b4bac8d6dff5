"""Any inverse problem, from pairs and no physics."""

import dataclasses
import logging
from typing import Self

import numpy as np

from pair_jax import files
from pair_jax.core.pair import Pair
from pair_jax.files.sources import Source
from pair_jax.fitting import fit
from pair_jax.numerics.arrays import Shape
from pair_jax.numerics.parts import single_precision
from pair_jax.runs.application import Application
from pair_jax.runs.applications.pairs import FLAGS
from pair_jax.runs.examples import Arrays, Material, require_finite, split_off_test
from pair_jax.runs.settings import FitKeywords, Training


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pairs(Application):
    """Any inverse problem, from pairs and no physics: ``pair-jax train pairs``.

    Attributes:
        x: A file of the unknowns, with examples along the first axis.
        y: A file of their complete data.

    Examples:
        >>> Pairs(x="pairs.npz:x", y="pairs.npz:y").source
        'pairs.npz:x'
    """

    x: Source | None = None
    y: Source | None = None

    name = "pairs"
    flags = FLAGS

    @property
    def source(self) -> Source | None:
        return self.x

    def material(self, training: Training, progress: bool) -> tuple[Self, Material]:
        if self.x is None or self.y is None:
            raise ValueError("train pairs needs both --x and --y.")
        x, y = (
            files.read_array(source, prefer=(key,), real=False)
            for source, key in ((self.x, "x"), (self.y, "y"))
        )
        if min(x.ndim, y.ndim) < 2 or len(x) != len(y):
            raise ValueError(
                f"--x has shape {x.shape} and --y {y.shape}. Both need the same number of "
                "examples, along their first axis."
            )
        require_finite(self.x, x)
        require_finite(self.y, y)
        train, test = split_off_test(len(x), None, training.seed)
        return self, Material(x[train], y[train], _kept("test", x[test], y[test]))

    def fit(self, material: Material, keywords: FitKeywords) -> Pair:
        return fit(material.x, material.y, **keywords)

    def read_unknowns(self, model: Pair, source: Source) -> tuple[np.ndarray, bool]:
        array = files.read_array(source, prefer=("x", "images"), real=not model.complexity.unknown)
        logging.getLogger("pair_jax").warning(
            "This run has no physics, so the data come from its learned surrogate."
        )
        return files.orient(array, model.unknown_shape, what=str(source))

    def read_examples(
        self, model: Pair, training: Training, name: str, source: Source, progress: bool
    ) -> Arrays:
        def read(key: str, shape: Shape, is_complex: bool) -> np.ndarray:
            array = files.read_array(f"{source}:{key}", real=not is_complex)
            array = files.orient(array, shape, what=f"{source}:{key}")[0]
            return array + 0j if is_complex else array

        x, y = map(read, "xy", (model.unknown_shape, model.data_shape), model.complexity)
        if len(x) != len(y):
            raise ValueError(f"{source}: x has {len(x)} examples but y has {len(y)}.")
        require_finite(f"{source}:x", x)
        require_finite(f"{source}:y", y)
        return _kept(name, x, y)


def _kept(name: str, x: np.ndarray, y: np.ndarray) -> Arrays:
    return {name: single_precision(x), f"{name}_data": single_precision(y)}


APPLICATION = Pairs
