"""Any inverse problem, from pairs and no physics."""

import logging
from typing import Any, ClassVar

import numpy as np

from pair_jax import files
from pair_jax.fitting import fit
from pair_jax.inference.direct import surrogate
from pair_jax.pair import Pair
from pair_jax.runs.applications.base import (
    Application,
    Arrays,
    Material,
    require_finite,
    split_off_test,
)


class Pairs(Application):
    defaults: ClassVar[dict[str, Any]] = {"x": None, "y": None}

    def material(self) -> Material:
        settings = self.settings
        if settings["x"] is None or settings["y"] is None:
            raise ValueError("train pairs needs both --x and --y.")
        x, y = (files.read_array(settings[name], prefer=(name,)) for name in "xy")
        if min(x.ndim, y.ndim) < 2 or len(x) != len(y):
            raise ValueError(
                f"--x has shape {x.shape} and --y {y.shape}. Both need the same number of "
                "examples, along their first axis."
            )
        for name, values in (("x", x), ("y", y)):
            require_finite(settings[name], values)
        train, test = split_off_test(len(x), None, settings["seed"])
        kept = {
            "test": np.asarray(x[test], np.float32),
            "test_data": np.asarray(y[test], np.float32),
        }
        return Material(x[train], y[train], kept)

    def fit(self, material: Material, **options: Any) -> Pair:
        return fit(material.x, material.y, **options)

    def read_unknowns(self, model: Pair, source: str) -> tuple[np.ndarray, bool]:
        array = files.read_array(source, prefer=("x", "images"))
        logging.getLogger("pair_jax").warning(
            "This run has no physics, so the data come from its learned surrogate."
        )
        return files.orient(array, model.unknown_shape, what=source)

    def simulate(self, model: Pair, x: np.ndarray) -> np.ndarray:
        return np.asarray(surrogate(model, x))

    def read_examples(self, model: Pair, name: str, source: str) -> Arrays:
        x, y = (
            files.orient(files.read_array(f"{source}:{key}"), shape, what=f"{source}:{key}")[0]
            for key, shape in (("x", model.unknown_shape), ("y", model.data_shape))
        )
        if len(x) != len(y):
            raise ValueError(f"{source}: x has {len(x)} examples but y has {len(y)}.")
        require_finite(f"{source}:x", x)
        require_finite(f"{source}:y", y)
        return {name: np.asarray(x, np.float32), f"{name}_data": np.asarray(y, np.float32)}

    def blank_slices(self, y: np.ndarray, axis: int) -> np.ndarray:
        """In data of an unknown kind, zero may well be what was measured."""
        return np.zeros((), bool)
