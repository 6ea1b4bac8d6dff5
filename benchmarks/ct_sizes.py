"""Time and memory for each slice as the image grows, beside the projector's own cost."""

import argparse
from typing import Any

import jax
import numpy as np
from common import in_turns, print_table, seconds

import pair_jax as pj

BATCH = 32


def measure(size: int) -> list[Any]:
    """Speed does not depend on the weights, so the network is trained for one step."""
    scanner = pj.ct.projector(pj.ct.Geometry.for_size(size))
    x, mask = pj.ct.phantoms(128, size=size), pj.ct.standard_masks()["block"]
    model = pj.fit(x, forward=scanner, steps=1, batch_size=1, calibrate=False)
    y, both = pj.add_noise(scanner(x[:BATCH]), 0.1), jax.jit(lambda a, x: a.adjoint(a(x)))
    times, _ = in_turns(lambda: pj.lsi(model, y, mask), lambda: both(scanner, x[:BATCH]))
    preparing = seconds(lambda: pj.lsi(model, y, np.roll(mask, 9))) - np.median(times[0])
    program = jax.jit(lambda y: pj.lsi(model, y, mask).x).lower(y).compile()
    working = program.memory_analysis().temp_size_in_bytes / BATCH
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(model))
    milliseconds = (f"{value:.2f}" for value in 1000 * np.median(times, axis=1) / BATCH)
    return [
        size,
        *milliseconds,
        f"{working / 2**20:.1f}",
        f"{stored / 2**20:.0f}",
        f"{preparing:.1f}",
    ]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("sizes", type=int, nargs="*", default=[52, 104, 164, 256])
    header = [
        "Size",
        "LSI, ms",
        "Projector and adjoint, ms",
        "MiB a slice",
        "MiB of model",
        "New mask, s",
    ]
    print_table(header, map(measure, arguments.parse_args().sizes))
