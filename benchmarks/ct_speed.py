"""The default model's speed beside converged TV's, taken in turns in one process."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import MASKS, images, parser, print_table, seconds, sinograms, spread
from ct_conditions import varied_masks

import pair_jax as pj
from pair_jax.report.metrics import rre

REPEATS = 5


def race(model: pj.Pair, x: np.ndarray, mask: np.ndarray, **settings: Any) -> list[Any]:
    y, scanner = sinograms(x), pj.ct.projector()
    ours = functools.partial(pj.lsi, model, y, mask)
    rival = functools.partial(pj.ct.tv, scanner, y, mask, weight=0.5 * y.mean(), **settings)
    first = seconds(ours)
    errors = f"{rre(ours().x, x):.3f}, {rre(rival(), x):.3f}"
    # TV factorises a shared mask too. A call with no iterations takes that off its time.
    rival(iterations=0, tolerance=0.0)
    times = np.array(
        [
            [seconds(ours), seconds(rival) - seconds(lambda: rival(iterations=0, tolerance=0.0))]
            for _ in range(REPEATS)
        ]
    )
    each = (spread(list(column * 1000 / len(x))) for column in times.T)
    return [*each, spread(list(times[:, 1] / times[:, 0])), errors, f"{first:.1f}"]


def races(model: pj.Pair, test: np.ndarray) -> Iterator[list[Any]]:
    x = np.resize(test, (256, *test.shape[1:]))
    yield ["shared mask", *race(model, x, MASKS["block"])]
    fixed = race(model, x, MASKS["block"], iterations=150, tolerance=0.0)
    yield ["shared mask, TV for 150 iterations", *fixed]
    masks = varied_masks(64, np.random.default_rng(0))
    yield ["a mask for each sample", *race(model, x[:64], masks)]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    options = arguments.parse_args()
    model, (_, test) = pj.load(options.run), images(options.data)
    header = ["Case", "LSI, ms", "TV, ms", "Ratio", "RRE of LSI, TV", "First call, s"]
    print_table(header, races(model, test))
    y = sinograms(test[:1])
    pj.lsi(model, y)
    new_masks = [np.roll(MASKS["block"], 7 * shift) for shift in range(1, REPEATS + 1)]
    preparing = [seconds(functools.partial(pj.lsi, model, y, mask)) for mask in new_masks]
    print(f"\nPreparing a new mask: {spread(preparing, 2)} s")
