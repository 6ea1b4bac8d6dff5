"""A seismic run under field conditions, of which it is told none."""

import dataclasses
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.ndimage
import scipy.signal

import pair_jax as pj
from benchmarks.common import Table
from benchmarks.seismic import SeismicBench
from pair_jax.caches import cache_folder


@dataclasses.dataclass(frozen=True, kw_only=True)
class OtherSource(pj.seismic.Survey):
    """The Ricker wavelet has its ``own`` frequency, and its phase is turned by ``turn − 1``."""

    own: float = 10.0
    turn: float = 1.0

    def wavelet(self) -> np.ndarray:
        time = np.arange(-512, 512) * self.interval - self.peak_time
        squares = (np.pi * self.own * time) ** 2
        analytic = scipy.signal.hilbert((1 - 2 * squares) * np.exp(-squares))
        return (analytic * np.exp(1j * (self.turn - 1))).real[512:][: self.samples]


def conditions(
    survey: pj.seismic.Survey, x: np.ndarray, y: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each model has its own draw of each. Other wavelets are simulated, not filtered in."""
    rng, (count, sources, receivers, _) = np.random.default_rng(0), y.shape

    def own_wavelet(model: np.ndarray) -> np.ndarray:
        own, turn = survey.frequency * rng.uniform(0.9, 1.1), rng.uniform(0.5, 1.5)
        other = OtherSource(**dataclasses.asdict(survey), own=own, turn=turn)
        return pj.seismic.simulate(model, other, cache=cache_folder("waves"))

    def noisy(data: np.ndarray, level: float, colour: Callable = np.asarray) -> np.ndarray:
        noise = colour(rng.standard_normal(data.shape, np.float32))
        size = np.std(data, axis=(1, 2, 3), keepdims=True, dtype=float)
        return (data + level * size / noise.std() * noise).astype(np.float32)

    def in_band(noise: np.ndarray) -> np.ndarray:
        noise = scipy.ndimage.convolve1d(noise, survey.wavelet(), axis=-1, mode="wrap")
        return scipy.ndimage.gaussian_filter1d(noise, 1, axis=2)

    other = np.stack([own_wavelet(model) for model in x])
    units = (10 ** rng.uniform(-6, 6, (count, 1, 1, 1))).astype(np.float32)
    shots, wells = (
        rng.normal(size=(count, sources, 1, 1)),
        rng.normal(size=(count, 2, receivers, 1)),
    )
    gains = np.exp(0.25 * (shots + np.repeat(wells, sources // 2, axis=1))).astype(np.float32)
    yield "clean", y
    yield "20% noise", noisy(y, 0.2)
    yield "units from 1e-6 to 1e6", units * y
    yield "gains", gains * y
    yield "another wavelet", other
    yield "units, gains, wavelet and 10% noise", noisy(units * gains * other, 0.1)
    yield "30% noise in the signal's band", noisy(y, 0.3, in_band)
    late = rng.normal(0, 0.004 / survey.interval, (count, sources))
    shifted = [
        [
            scipy.ndimage.shift(shot, (0, by), order=5, mode="nearest")
            for shot, by in zip(*one, strict=True)
        ]
        for one in zip(y, late, strict=True)
    ]
    yield "shots mistimed by 4 ms", np.array(shifted)
    fault = rng.random((count, sources, receivers, 1))
    bad = np.select([fault < 0.01, fault < 0.02, fault < 0.03], [-y, 0 * y, noisy(y, 5)], y)
    yield "1% each of reversed, dead and wild traces", bad


def field(run: pj.Run, *, models: int = 100) -> Table:
    """The error over that of the mean model, with half of the receivers missing."""
    bench, errors = SeismicBench(run, models), []
    mask, x = pj.seismic.receiver_mask(0.5, bench.survey), bench.x
    yield ["Data", "Error", "Over clean", "With nuisance=False", "Flagged", "Coverage"]
    for name, y in conditions(bench.survey, x, bench.y):
        found = pj.lsi(run.model, y, mask, samples=4)
        errors.append(bench.score(found.x))
        plain = bench.score(pj.lsi(run.model, y, mask, nuisance=False).x)
        flagged = pj.diagnose(run.model, y, mask, result=found).flagged.mean()
        covered = np.mean((found.lower <= x) & (x <= found.upper))
        ratio = f"{errors[-1] / errors[0]:.2f}"
        yield [name, errors[-1], ratio, f"{plain:.3g}", f"{flagged:.0%}", f"{covered:.1%}"]


def polish(run: pj.Run, *, models: int = 10, iterations: tuple[int, ...] = (6,)) -> Table:
    """M-LSI from LSI's answer on clean data, with half of the receivers missing."""
    bench = SeismicBench(run, models)
    mask, forward = pj.seismic.receiver_mask(0.5, bench.survey), pj.seismic.forward(bench.survey)
    first = bench.score(pj.lsi(run.model, bench.y, mask).x)
    yield ["Iterations", "LSI", "M-LSI", "Over LSI", "Seconds for each model"]
    pj.mlsi(run.model, forward, bench.y[0], mask, start="lsi", iterations=0)  # compiles
    for count in iterations:
        began = time.perf_counter()
        found = pj.mlsi(run.model, forward, bench.y, mask, start="lsi", iterations=count)
        error, seconds = bench.score(found.x), (time.perf_counter() - began) / len(bench.x)
        yield [count, first, error, error / first, f"{seconds:.1f}"]
