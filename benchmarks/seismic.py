"""A seismic run beside a tuned linear pair, M-LSI and plain full-waveform inversion."""

import time

import jax
import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

import pair_jax as pj
from benchmarks.common import Row, Table, in_turns
from pair_jax.report.metrics import rre

SEEDS = range(5)  # of the masks


class SeismicBench:
    """A seismic run with its survey, and its first ``count`` test models with their data."""

    def __init__(self, run: pj.Run, count: int | None = None) -> None:
        if not isinstance(run.application, pj.runs.Seismic):
            raise SystemExit(f"This table needs a seismic run, and {run.folder} is not one.")
        self.model, self.survey = run.model, run.application.survey
        self.x, self.y = (run.examples[name][:count] for name in ("test", "test_data"))

    def score(self, estimates: ArrayLike) -> float:
        """The RRE over that of guessing the mean model."""
        return rre(estimates, self.x) / rre(mean_model(self.model, len(self.x)), self.x)


def mean_model(model: pj.Pair, count: int) -> np.ndarray:
    usual = model.calibration.usual_unknown
    mean = model.params.unknown_mean if usual is None else usual
    mean = model.unknown_scaling.restore(mean.reshape(model.unknown_shape))
    return np.broadcast_to(mean, (count, *mean.shape))


def accuracy(run: pj.Run, *, linear: str | None = None) -> Table:
    """The error over that of the mean model, as a mean over five random masks.

    --linear is a run of the linear preset on the same models.
    """
    bench = SeismicBench(run)
    yield ["Preset", "Complete", "50% missing", "90% missing", "90%, direct", "90%, completed data"]
    yield [run.training.preset, *_errors(bench, run.model)]
    if linear:
        # What its decoder misses is smooth, so the prior deserves more than its usual weight.
        yield ["linear", *_errors(bench, pj.load(linear), prior_weight=30)]


def _errors(bench: SeismicBench, model: pj.Pair, **options: float) -> Row:
    y, score = bench.y, bench.score
    row = [score(pj.lsi(model, y, **options).x)]
    for share in (0.5, 0.9):
        masks = [pj.seismic.receiver_mask(share, bench.survey, seed=seed) for seed in SEEDS]
        found = [pj.lsi(model, y, mask, **options) for mask in masks]
        row += [np.mean([score(result.x) for result in found])]
    direct = np.mean([score(pj.invert(model, y, mask)) for mask in masks])
    completed = [rre(result.y, y) for result in found]
    return [*row, direct, f"{np.mean(completed):.3f} ({min(completed):.3f}–{max(completed):.3f})"]


def receivers(run: pj.Run, *, keep: int = 5) -> Table:
    """The error from designed receivers, beside evenly spaced and random ones."""
    bench, rng = SeismicBench(run), np.random.default_rng(0)
    count = bench.y.shape[2]

    def error(chosen: np.ndarray) -> float:
        mask = np.isin(np.arange(count), chosen)[:, None]
        return bench.score(pj.lsi(run.model, bench.y, mask).x)

    chosen, even = pj.design(run.model, keep), np.round(np.linspace(0, count - 1, keep))
    random = np.median([error(rng.choice(count, keep, replace=False)) for _ in range(7)])
    yield ["Receivers", "Designed", "Even", "Median of 7 random"]
    yield [chosen.tolist(), *(f"{value:.4f}" for value in (error(chosen), error(even), random))]


def with_physics(run: pj.Run, *, models: int = 2, iterations: int = 30) -> Table:
    """M-LSI and full-waveform inversion on some --models, with 90% of the receivers missing.

    The rival gets as many gradients as M-LSI took in its --iterations.
    """
    bench = SeismicBench(run, models)
    model, survey, x, y = bench.model, bench.survey, bench.x, bench.y
    mask, forward, calls = pj.seismic.receiver_mask(0.9, survey), pj.seismic.forward(survey), []
    yield ["Method", "Error", "Misfit", "On all receivers", "Gradients", "Seconds"]

    @jax.custom_vjp
    def tallied(velocities: jax.Array) -> jax.Array:
        return velocities

    def tally(_: None, slope: jax.Array) -> tuple[jax.Array]:
        jax.debug.callback(lambda: calls.append(1))
        return (slope,)

    tallied.defvjp(lambda velocities: (velocities, None), tally)

    def counted(velocities: jax.Array) -> jax.Array:
        return forward(tallied(velocities))

    def row(name: str, estimates: ArrayLike, solves: float, taken: float) -> Row:
        simulated = pj.seismic.simulate(np.clip(estimates, *forward.limits), survey)
        misfits = rre(simulated * mask, y * mask), rre(simulated, y)
        return [name, bench.score(estimates), *misfits, f"{solves:.0f}", f"{taken:.3g}"]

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


def transfer(run: pj.Run, *, other: str | None = None) -> Table:
    """The RRE on the run's test models, for it and for an --other run with the same survey."""
    bench = SeismicBench(run)
    x, y, mask = bench.x, bench.y, pj.seismic.receiver_mask(0.9, bench.survey)
    yield ["Run", "Its mean model", "Complete", "90% missing", "Flagged"]
    for each in [run, pj.Run(other)] if other else [run]:
        model = each.model
        estimates = mean_model(model, len(x)), pj.lsi(model, y).x, pj.lsi(model, y, mask).x
        flagged = pj.diagnose(model, y, mask).flagged.mean()
        yield [each.folder.name, *(rre(found, x) for found in estimates), f"{flagged:.0%}"]
