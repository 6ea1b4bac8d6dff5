"""The default CT model's speed: beside converged TV's, part by part, and as the image grows."""

import functools
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import pair_jax as pj
from benchmarks.common import RACE, CtBench, Row, Table, in_turns, race, race_row, seconds
from pair_jax.ct.tuning import tuned_tv
from pair_jax.layers.refiner import CONTEXT
from pair_jax.report.metrics import rre

_there_and_back = jax.jit(lambda scanner, x: scanner.adjoint(scanner(x)))


def races(run: pj.Run, *, data: str | None = None) -> Table:
    """LSI and TV, taken in turns in one process. --data has other images to test on."""
    bench, model = CtBench(run), run.model
    if data:
        bench.x = run.application.read_examples(model, run.training, "test", data, False)["test"]
    x, block = bench.images(256), bench.masks["block"]
    shared = bench, x, block, _tuned_weight(bench, x, block)
    yield RACE
    yield _against_tv("shared mask, converged TV", *shared)
    yield _against_tv("shared mask, 150 iterations of TV", *shared, iterations=150, tolerance=0.0)
    x, masks = x[:64], bench.varied_masks(64, np.random.default_rng(0))
    yield _against_tv("a mask for each sample", bench, x, masks, _tuned_weight(bench, x, masks))
    y = bench.sinograms(x[:1])
    yield race(
        "an ensemble of 25, 25 single calls",
        1,
        lambda: pj.lsi(model, y, block, samples=25),
        lambda: [pj.lsi(model, y, block) for _ in range(25)],
    )


def _tuned_weight(bench: CtBench, x: np.ndarray, mask: np.ndarray) -> float:
    few = {"tuning": (x[:12], bench.sinograms(x)[:12])}
    return tuned_tv(bench.scanner, few, mask[:12] if mask.ndim == 3 else mask)["tuning"][1]


def _against_tv(
    name: str, bench: CtBench, x: np.ndarray, mask: np.ndarray, weight: float, **settings: float
) -> Row:
    y = bench.sinograms(x)
    ours = functools.partial(pj.lsi, bench.model, y, mask)
    rival = functools.partial(pj.ct.tv, bench.scanner, y, mask, weight=weight, **settings)
    # TV factorises a shared mask too. A call with no iterations takes that off its time.
    idle = functools.partial(rival, iterations=0, tolerance=0.0)
    times, first = in_turns(ours, rival, idle, repeats=3)
    errors = f"{name} (RRE {rre(ours().x, x):.3f}, {rre(rival(), x):.3f})"
    return race_row(errors, len(x), times[0], times[1] - times[2], first[0])


def profile(run: pj.Run) -> Table:
    """Where a slice's time goes under a shared mask, and the least that its arithmetic allows."""
    bench, model = CtBench(run), run.model
    y, block = bench.sinograms(bench.images(64)), bench.masks["block"]
    size = model.prior("y").mean.size
    square, x = jnp.ones((size, size)), jnp.ones((len(y), *model.unknown_shape, 1))
    context, refiner = jnp.zeros((len(y), CONTEXT)), model.architecture.refiner
    network = jax.jit(lambda p, x: refiner.apply(p, x, x[:1], 0.0, lambda x: x, context))
    solve, rounds = jax.jit(jnp.matmul), model.architecture.rounds
    times, _ = in_turns(
        lambda: pj.lsi(model, y, block),
        lambda: network(model.params.network, x),
        lambda: [solve(square[: len(y)], square) for _ in range(rounds)],
        lambda: _there_and_back(bench.scanner, x[..., 0]),
        lambda: solve(square, square),
    )
    *parts, product = np.median(times, axis=1)
    flops = network.lower(model.params.network, x).cost_analysis()["flops"]
    least = (flops + 2 * rounds * len(y) * size**2) * product / (2 * size**3)
    new_masks = (np.roll(block, 7 * shift) for shift in range(6))
    preparing = [seconds(functools.partial(pj.lsi, model, y[:1], mask)) for mask in new_masks][1:]
    yield ["A slice, ms", "Network", "Solves", "Projections", "At a product's rate", "New mask, s"]
    yield [*(f"{1000 * value / len(y):.2f}" for value in (*parts, least)), np.median(preparing)]


def sizes(*, sides: Sequence[int] = (52, 104, 164, 256)) -> Table:
    """Time and memory for each slice of a batch of 32, beside the projector's own cost."""
    times = ["LSI, ms", "Projector and adjoint, ms"]
    yield ["Side", *times, "Working memory, MiB", "The model, MiB", "A new mask, s"]
    yield from map(_at_size, sides)


def _at_size(size: int, batch: int = 32) -> Row:
    """Speed does not depend on the weights, so the network is trained for one step."""
    scanner = pj.ct.projector(pj.ct.Geometry.for_size(size))
    x, mask = pj.ct.phantoms(128, size=size), pj.ct.standard_masks()["block"]
    model = pj.fit(x, forward=scanner, steps=1, batch_size=1, calibrate=False)
    y = pj.add_noise(scanner(x[:batch]), 0.1)
    times, _ = in_turns(lambda: pj.lsi(model, y, mask), lambda: _there_and_back(scanner, x[:batch]))
    preparing = seconds(lambda: pj.lsi(model, y, np.roll(mask, 9))) - np.median(times[0])
    program = jax.jit(lambda y: pj.lsi(model, y, mask).x).lower(y).compile()
    working = program.memory_analysis().temp_size_in_bytes / batch / 2**20
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(model)) / 2**20
    milliseconds = (f"{value:.2f}" for value in 1000 * np.median(times, axis=1) / batch)
    return [size, *milliseconds, f"{working:.1f}", f"{stored:.0f}", f"{preparing:.1f}"]


if __name__ == "__main__":
    from benchmarks.__main__ import main

    main(["speed", *sys.argv[1:]])
