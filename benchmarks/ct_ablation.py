"""What each part of the default model adds, switched off in one trained run."""

import dataclasses
import functools

import numpy as np
from common import MASKS, images, parser, print_table, sinograms

import pair_jax as pj
from pair_jax.report.metrics import rre


def estimates(model: pj.Pair, y: np.ndarray, mask: np.ndarray) -> dict[str, np.ndarray]:
    architecture, whole = model.architecture, pj.lsi(model, y, mask)
    linear = model.unknown_scaling.restore(architecture.linear_estimate(model.params, whole.z))
    floor = model.unknown_scaling.restore(model.params["floor"])
    with_rounds = functools.partial(dataclasses.replace, architecture)
    fewer = {
        f"+ {rounds} of the network's rounds": model.replace(
            architecture=with_rounds(rounds=rounds)
        )
        for rounds in range(2, architecture.rounds)
    }
    return {
        "the direct inverse": pj.invert(model, y, mask),
        "LSI with the Gaussian prior": linear,
        "+ a floor at air": np.maximum(linear, floor),
        **{name: pj.lsi(cut, y, mask).x for name, cut in fewer.items()},
        "+ all of its rounds": whole.x,
    }


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    options = arguments.parse_args()
    model, (_, x) = pj.load(options.run), images(options.data)
    columns = [estimates(model, sinograms(x), mask) for mask in MASKS.values()]
    print_table(
        ["RRE", *MASKS], ([name, *(rre(c[name], x) for c in columns)] for name in columns[0])
    )
