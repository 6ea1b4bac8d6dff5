"""What each part of the default model adds. The two lesser networks are trained here."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import MASKS, images_and_subjects, parser, print_table, sinograms

import pair_jax as pj
from pair_jax.report.metrics import rre

Method = Callable[[np.ndarray, np.ndarray], Any]


def stages(model: pj.Pair, x: np.ndarray, subjects: Any) -> Iterator[tuple[str, Method]]:
    def linear(y: np.ndarray, mask: np.ndarray) -> np.ndarray:
        estimate = model.architecture.linear_estimate(model.params, pj.lsi(model, y, mask).z)
        return model.unknown_scaling.restore(estimate)

    def trained(**settings: Any) -> Method:
        lesser = pj.fit(
            x, forward=pj.ct.projector(), subjects=subjects, calibrate=False, **settings
        )
        return lambda y, mask: pj.lsi(lesser, y, mask).x

    floor = model.unknown_scaling.restore(model.params["floor"])
    yield "LSI with the physics and a Gaussian prior", linear
    yield "+ a floor at air", lambda y, mask: np.maximum(linear(y, mask), floor)
    yield "+ one round of the network", trained(rounds=1, unfamiliar=0.0)
    yield "+ three rounds that consult the data", trained(unfamiliar=0.0)
    yield "+ unfamiliar objects in training", lambda y, mask: pj.lsi(model, y, mask).x


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", type=Path, help="a run of the default preset")
    options = arguments.parse_args()
    run, (train, _, subjects) = pj.Run(options.run), images_and_subjects(options.data)
    kept = run.examples
    cases = {name: (kept["test"], mask) for name, mask in MASKS.items()}
    if "ood" in kept:
        cases |= {f"unfamiliar, {name}": (kept["ood"], MASKS[name]) for name in ("full", "half")}
    rows = (
        [name, *(rre(method(sinograms(x), mask), x) for x, mask in cases.values())]
        for name, method in stages(run.model, train, subjects)
    )
    print_table(["RRE", *cases], rows)
