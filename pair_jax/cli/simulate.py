"""``pair-jax simulate``."""

import argparse

import numpy as np

from pair_jax import files
from pair_jax.learning.noise import add_noise
from pair_jax.runs.applications.base import require_finite
from pair_jax.runs.run import Run

_CHUNK = 128


def run(options: argparse.Namespace) -> None:
    files.check_output(options.out, inputs=[options.unknowns])
    opened = Run.open(options.run)
    application = opened.application
    x, single = application.read_unknowns(opened.model, options.unknowns)
    require_finite(options.unknowns, x)
    level = (
        opened.settings.get("noise", application.noise) if options.noise is None else options.noise
    )
    rng = np.random.default_rng(options.seed)
    with files.ArrayWriter(options.out, count=len(x), single=single, main="y") as writer:
        for first in range(0, len(x), _CHUNK):
            chunk = np.asarray(x[first : first + _CHUNK], np.float32)
            clean = application.simulate(opened.model, chunk)
            writer.write({"y": add_noise(clean, level, seed=rng)})
    shape = clean.shape[1:] if single else (len(x), *clean.shape[1:])
    print(f"Wrote data of shape {shape} to {options.out}")
