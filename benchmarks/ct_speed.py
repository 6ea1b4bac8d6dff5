"""The default model's speed beside converged TV's, taken in turns in one process."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import (
    MASKS,
    RACE,
    images,
    in_turns,
    parser,
    print_table,
    race,
    race_row,
    seconds,
    sinograms,
    spread,
)
from ct_conditions import varied_masks

import pair_jax as pj
from pair_jax.report.metrics import rre


def against_tv(
    name: str, model: pj.Pair, x: np.ndarray, mask: np.ndarray, **settings: Any
) -> list[Any]:
    y, scanner = sinograms(x), pj.ct.projector()
    ours = functools.partial(pj.lsi, model, y, mask)
    rival = functools.partial(pj.ct.tv, scanner, y, mask, weight=0.5 * y.mean(), **settings)
    # TV factorises a shared mask too. A call with no iterations takes that off its time.
    times, first = in_turns(
        ours, rival, functools.partial(rival, iterations=0, tolerance=0.0), repeats=3
    )
    errors = f"{name} (RRE {rre(ours().x, x):.3f}, {rre(rival(), x):.3f})"
    return race_row(errors, len(x), times[0], times[1] - times[2], first[0])


def races(model: pj.Pair, test: np.ndarray) -> Iterator[list[Any]]:
    x, block = np.resize(test, (256, *test.shape[1:])), MASKS["block"]
    yield against_tv("shared mask, converged TV", model, x, block)
    yield against_tv(
        "shared mask, 150 iterations of TV", model, x, block, iterations=150, tolerance=0.0
    )
    yield against_tv(
        "a mask for each sample", model, x[:32], varied_masks(32, np.random.default_rng(0))
    )
    y = sinograms(x[:1])
    yield race(
        "an ensemble of 25, 25 single calls",
        1,
        lambda: pj.lsi(model, y, block, samples=25),
        lambda: [pj.lsi(model, y, block) for _ in range(25)],
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    options = arguments.parse_args()
    model, (_, test) = pj.load(options.run), images(options.data)
    print_table(RACE, races(model, test))
    y = sinograms(test[:1])
    new_masks = [np.roll(MASKS["block"], 7 * shift) for shift in range(1, 6)]
    preparing = [seconds(functools.partial(pj.lsi, model, y, mask)) for mask in new_masks]
    print(f"\nPreparing a new mask: {spread(preparing, 2)} s")
