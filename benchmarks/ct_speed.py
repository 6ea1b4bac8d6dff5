"""The default model's speed beside converged TV's, taken in turns in one process."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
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
from pair_jax.ct.tuning import tuned_tv
from pair_jax.layers.refiner import CONTEXT
from pair_jax.report.metrics import rre


def tuned_weight(x: np.ndarray, mask: np.ndarray) -> float:
    few = {"tuning": (x[:12], sinograms(x)[:12])}
    return tuned_tv(pj.ct.projector(), few, mask[:12] if mask.ndim == 3 else mask)["tuning"][1]


def against_tv(
    name: str, model: pj.Pair, x: np.ndarray, mask: np.ndarray, weight: float, **settings: Any
) -> list[Any]:
    y, scanner = sinograms(x), pj.ct.projector()
    ours = functools.partial(pj.lsi, model, y, mask)
    rival = functools.partial(pj.ct.tv, scanner, y, mask, weight=weight, **settings)
    # TV factorises a shared mask too. A call with no iterations takes that off its time.
    times, first = in_turns(
        ours, rival, functools.partial(rival, iterations=0, tolerance=0.0), repeats=3
    )
    errors = f"{name} (RRE {rre(ours().x, x):.3f}, {rre(rival(), x):.3f})"
    return race_row(errors, len(x), times[0], times[1] - times[2], first[0])


def races(model: pj.Pair, test: np.ndarray) -> Iterator[list[Any]]:
    x, block = np.resize(test, (256, *test.shape[1:])), MASKS["block"]
    shared = model, x, block, tuned_weight(x, block)
    yield against_tv("shared mask, converged TV", *shared)
    yield against_tv("shared mask, 150 iterations of TV", *shared, iterations=150, tolerance=0.0)
    masks = varied_masks(64, np.random.default_rng(0))
    yield against_tv("a mask for each sample", model, x[:64], masks, tuned_weight(x[:64], masks))
    y = sinograms(x[:1])
    yield race(
        "an ensemble of 25, 25 single calls",
        1,
        lambda: pj.lsi(model, y, block, samples=25),
        lambda: [pj.lsi(model, y, block) for _ in range(25)],
    )


def profile(model: pj.Pair, y: np.ndarray) -> list[str]:
    """Where a slice's time goes under a shared mask, and the least that its arithmetic allows."""
    size = model.prior("y").mean.size
    square, x = jax.numpy.ones((size, size)), jax.numpy.ones((len(y), *model.unknown_shape, 1))
    context, refiner = jax.numpy.zeros((len(y), CONTEXT)), model.architecture.refiner
    network = jax.jit(lambda p, x: refiner.apply(p, x, x[:1], 0.0, lambda x: x, context))
    both = jax.jit(lambda a, x: a.adjoint(a(x)))
    solve, rounds = jax.jit(jax.numpy.matmul), model.architecture.rounds
    times, _ = in_turns(
        lambda: pj.lsi(model, y, MASKS["block"]),
        lambda: network(model.params["network"], x),
        lambda: [solve(square[: len(y)], square) for _ in range(rounds)],
        lambda: both(pj.ct.projector(), x[..., 0]),
        lambda: solve(square, square),
    )
    *parts, product = np.median(times, axis=1)
    flops = network.lower(model.params["network"], x).cost_analysis()["flops"]
    least = (flops + 2 * rounds * len(y) * size**2) * product / (2 * size**3)
    return [f"{1000 * value / len(y):.2f}" for value in (*parts, least)]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    options = arguments.parse_args()
    model, (_, test) = pj.load(options.run), images(options.data)
    print_table(RACE, races(model, test))
    header = ["A slice, ms", "Network", "Solves", "Projections", "At a matrix product's rate"]
    print_table(header, [profile(model, sinograms(test[:64]))])
    y = sinograms(test[:1])
    new_masks = [np.roll(MASKS["block"], 7 * shift) for shift in range(1, 6)]
    preparing = [seconds(functools.partial(pj.lsi, model, y, mask)) for mask in new_masks]
    print(f"\nPreparing a new mask: {spread(preparing, 2)} s")
