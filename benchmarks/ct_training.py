"""Lesser versions of a CT run's model, trained here on the same images."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

import pair_jax as pj
from benchmarks.common import CtBench, Table, both_scores
from pair_jax.report.metrics import rre

Method = Callable[[np.ndarray, np.ndarray], ArrayLike]


def ablation(run: pj.Run, *, data: str | None = None) -> Table:
    """What each part of the default model adds, as RRE. It trains two lesser networks.

    --data is where the run's images are now, if they have moved.
    """
    bench = CtBench(run)
    cases = {name: (bench.x, mask) for name, mask in bench.masks.items()}
    if (other := run.examples.get("ood")) is not None:
        cases |= {f"unfamiliar, {name}": (other, bench.masks[name]) for name in ("full", "half")}
    yield ["RRE", *cases]
    for name, method in _stages(bench, data):
        yield [name, *(rre(method(bench.sinograms(x), mask), x) for x, mask in cases.values())]


def _stages(bench: CtBench, data: str | None) -> Iterator[tuple[str, Method]]:
    model, given = bench.model, bench.training(data)

    def linear(y: np.ndarray, mask: np.ndarray) -> ArrayLike:
        estimate = model.architecture.linear_estimate(model.params, pj.lsi(model, y, mask).z)
        return model.unknown_scaling.restore(estimate)

    def trained(**settings: float) -> Method:
        lesser = pj.fit(
            given.x, forward=bench.scanner, subjects=given.subjects, calibrate=False, **settings
        )
        return lambda y, mask: pj.lsi(lesser, y, mask).x

    floor = model.unknown_scaling.restore(model.params.floor)
    yield "LSI with the physics and a Gaussian prior", linear
    yield "+ a floor at air", lambda y, mask: np.maximum(linear(y, mask), floor)
    yield "+ one round of the network", trained(rounds=1, unfamiliar=0.0)
    yield "+ three rounds that consult the data", trained(unfamiliar=0.0)
    yield "+ unfamiliar objects in training", lambda y, mask: pj.lsi(model, y, mask).x


def bare_pairs(run: pj.Run, *, data: str | None = None) -> Table:
    """RRE / SSIM of the default model when it is trained on pairs, with no projector.

    --data is where the run's images are now, if they have moved.
    """
    bench = CtBench(run)
    x, y = bench.training(data).x, bench.sinograms(bench.x)
    model = pj.fit(x, pj.add_noise(bench.scanner(x), 0.1), calibrate=False, progress=True)
    estimates = (pj.lsi(model, y, mask).x for mask in bench.masks.values())
    yield ["", *bench.masks]
    yield ["from bare pairs", *(both_scores(found, bench.x) for found in estimates)]
