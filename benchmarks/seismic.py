"""A seismic run beside a tuned linear pair, M-LSI and plain full-waveform inversion."""

import argparse
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
from common import in_turns, print_table

import pair_jax as pj
from pair_jax.report.metrics import rre

SEEDS = range(5)  # of the masks
Score = Callable[[Any, np.ndarray], float]


def accuracy(
    name: str,
    model: pj.Pair,
    survey: Any,
    x: np.ndarray,
    y: np.ndarray,
    score: Score,
    **options: Any,
) -> list[Any]:
    """Means over five random masks."""
    row = [name, score(pj.lsi(model, y, **options).x, x)]
    for share in (0.5, 0.9):
        masks = [pj.seismic.receiver_mask(share, survey, seed=seed) for seed in SEEDS]
        found = [pj.lsi(model, y, mask, **options) for mask in masks]
        row += [float(np.mean([score(result.x, x) for result in found]))]
    direct = float(np.mean([score(pj.invert(model, y, mask), x) for mask in masks]))
    completed = [rre(result.y, y) for result in found]
    return [*row, direct, f"{np.mean(completed):.3f} ({min(completed):.3f}–{max(completed):.3f})"]


def receivers(model: pj.Pair, x: np.ndarray, y: np.ndarray, score: Score) -> list[Any]:
    count, rng = y.shape[2], np.random.default_rng(0)

    def error(chosen: np.ndarray) -> float:
        return score(pj.lsi(model, y, np.isin(np.arange(count), chosen)[:, None]).x, x)

    chosen, even = pj.design(model, 5), np.round(np.linspace(0, count - 1, 5))
    random = np.median([error(rng.choice(count, 5, replace=False)) for _ in range(7)])
    return [chosen.tolist(), *(f"{value:.4f}" for value in (error(chosen), error(even), random))]


def with_physics(
    model: pj.Pair, survey: Any, x: np.ndarray, y: np.ndarray, iterations: int, score: Score
) -> Iterator[list[Any]]:
    """With 90% of the receivers missing. The rival gets as many gradients as M-LSI took."""
    mask, forward, calls = pj.seismic.receiver_mask(0.9, survey), pj.seismic.forward(survey), []

    @jax.custom_vjp
    def tallied(velocities: jax.Array) -> jax.Array:
        return velocities

    def tally(_: None, slope: jax.Array) -> tuple[jax.Array]:
        jax.debug.callback(lambda: calls.append(1))
        return (slope,)

    tallied.defvjp(lambda velocities: (velocities, None), tally)

    def counted(velocities: jax.Array) -> jax.Array:
        return forward(tallied(velocities))

    def row(name: str, estimates: Any, solves: float, taken: float) -> list[Any]:
        simulated = pj.seismic.simulate(np.clip(estimates, *forward.limits), survey)
        misfits = rre(simulated * mask, y * mask), rre(simulated, y)
        return [name, score(estimates, x), *misfits, f"{solves:.0f}", f"{taken:.3g}"]

    works = (lambda: pj.lsi(model, y[0], mask), lambda: pj.lsi(model, y[0], mask, samples=25))
    for name, times in zip(
        ("LSI", "LSI, with an ensemble of 25"), in_turns(*works)[0], strict=True
    ):
        yield row(name, pj.lsi(model, y, mask).x, 0, np.median(times))
    options = {"limits": forward.limits, "iterations": iterations}
    pj.mlsi(model, counted, y[0], mask, **options | {"iterations": 0})  # compiles
    for start in ("lsi", "mean"):
        calls.clear()
        began = time.perf_counter()
        estimates = np.asarray(pj.mlsi(model, counted, y, mask, start=start, **options).x)
        solves = len(calls) / len(x)
        yield row(f"M-LSI from {start}", estimates, solves, (time.perf_counter() - began) / len(x))

    scale, usual = float(model.data_scaling.scale), float(model.unknown_scaling.shift)
    gradient = jax.jit(
        jax.value_and_grad(lambda v, y: ((mask * (forward(100 * v) - y) / scale) ** 2).sum())
    )

    def invert_waveforms(observed: np.ndarray) -> np.ndarray:
        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = gradient(flat.reshape(x.shape[1:]).astype(np.float32), observed)
            return float(value), np.ravel(slope).astype(float)

        start, limits = (
            np.full(x[0].size, usual / 100),
            scipy.optimize.Bounds(*np.divide(forward.limits, 100)),
        )
        found = scipy.optimize.minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=limits,
            options={"maxfun": round(solves)},
        )
        calls.extend([1] * found.nfev)
        return 100 * found.x.reshape(x.shape[1:])

    calls.clear()
    began = time.perf_counter()
    estimates = np.array([invert_waveforms(observed) for observed in y])
    yield row(
        "Full-waveform inversion from the mean",
        estimates,
        len(calls) / len(x),
        (time.perf_counter() - began) / len(x),
    )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("run", type=Path, help="a seismic run of the default preset")
    arguments.add_argument("--linear", help="a run of the linear preset on the same models")
    arguments.add_argument("--models", type=int, default=2, help="for M-LSI; 0 skips it")
    arguments.add_argument("--iterations", type=int, default=100, help="of M-LSI")
    options = arguments.parse_args()
    run = pj.Run(options.run)
    model, survey, (x, y) = (
        run.model,
        run.application.survey,
        run.application.sets(run.examples)["test"],
    )
    mean = np.asarray(
        model.unknown_scaling.restore(model.params["unknown_mean"].reshape(x.shape[1:]))
    )

    def score(estimates: Any, truths: np.ndarray) -> float:
        return rre(estimates, truths) / rre(np.broadcast_to(mean, truths.shape), truths)

    rows = [accuracy("default", model, survey, x, y, score)]
    if options.linear:
        linear = pj.load(options.linear)
        # What its decoder misses is smooth, so the prior deserves more than its usual weight.
        rows += [accuracy("linear", linear, survey, x, y, score, prior_weight=30)]
    print_table(
        ["Model", "Complete", "50% missing", "90% missing", "90%, direct", "90%, completed data"],
        rows,
    )
    print_table(
        ["Designed receivers", "Error", "Even", "Median of 7 random"],
        [receivers(model, x, y, score)],
    )
    if count := options.models:
        header = ["Method", "Error", "Misfit", "On all receivers", "Gradients", "Seconds"]
        print_table(
            header, with_physics(model, survey, x[:count], y[:count], options.iterations, score)
        )
