"""``pair-jax simulate``."""

import argparse
import logging

import numpy as np

from pair_jax import files
from pair_jax.batching import in_batches
from pair_jax.cli.examples import require_finite
from pair_jax.cli.runs import Run
from pair_jax.inference.direct import surrogate
from pair_jax.learning.noise import add_noise

_CHUNK = 512


def run(options: argparse.Namespace) -> None:
    files.check_output(options.out, inputs=[options.unknowns])
    opened = Run.open(options.run)
    if projector := opened.projector:
        x = files.read_images(options.unknowns, size=projector.geometry.size)
        single = (
            len(x) == 1 and files.read_array(options.unknowns, prefer=("images", "x")).ndim == 2
        )
    else:
        array = files.read_array(options.unknowns, prefer=("x", "images"))
        x, single = files.orient(array, opened.model.unknown_shape, what=options.unknowns)
        require_finite(options.unknowns, x)
        logging.getLogger("pair_jax").warning(
            "This run has no physics, so the data come from its learned surrogate."
        )
    rng = np.random.default_rng(options.seed)
    with files.ArrayWriter(options.out, count=len(x), single=single, main="y") as writer:
        for first in range(0, len(x), _CHUNK):
            chunk = np.asarray(x[first : first + _CHUNK], np.float32)
            clean = in_batches(projector, chunk) if projector else surrogate(opened.model, chunk)
            writer.write({"y": add_noise(clean, options.noise, seed=rng)})
    shape = clean.shape[1:] if single else (len(x), *clean.shape[1:])
    print(f"Wrote data of shape {shape} to {options.out}")
