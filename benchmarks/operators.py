"""The projector beside ASTRA and scikit-image, and the bridge beside Deepwave called directly."""

from collections.abc import Iterator

import astra
import jax
import numpy as np
import torch
from skimage.transform import iradon, radon

import pair_jax as pj
from benchmarks.common import RACE, Row, Table, race
from pair_jax.seismic.bridge import workers
from pair_jax.seismic.waves import well_solver


def projectors() -> Iterator[Row]:
    """Each rival has a slice on each core."""
    x, angles = pj.ct.phantoms(64), np.arange(181.0)
    scanner, both = pj.ct.projector(), jax.jit(lambda a, x: a.adjoint(a(x)))
    scan = astra.create_proj_geom("parallel", 1.0, 96, np.deg2rad(angles))
    operator = astra.OpTomo(astra.create_projector("line", scan, astra.create_vol_geom(52, 52)))
    rivals = {
        "ASTRA": lambda image: operator.BP(operator.FP(image)),
        "scikit-image": lambda image: iradon(
            radon(image, angles, False), angles, 52, None, circle=False
        ),
    }
    for name, rival in rivals.items():
        each = lambda rival=rival: list(workers().map(rival, x))  # noqa: E731
        yield race(f"projector and adjoint, {name}", len(x), lambda: both(scanner, x), each)


def bridge() -> Row:
    """The rival has the same one-thread workers, with a well on each."""
    survey = pj.seismic.Survey()
    model, solve = pj.seismic.velocity_models(1)[0], well_solver(survey)
    gradient = jax.jit(jax.grad(lambda v: (pj.seismic.forward(survey)(v) ** 2).sum()))

    def direct(well: int) -> np.ndarray:
        velocities = torch.tensor(model, requires_grad=True)
        (solve(velocities, well) ** 2).sum().backward()
        return velocities.grad.numpy()

    return race(
        "a wave gradient, Deepwave",
        1,
        lambda: gradient(model),
        lambda: sum(workers().map(direct, (0, 1))),
    )


def races() -> Table:
    """The projector beside ASTRA and scikit-image, and the bridge beside Deepwave."""
    yield RACE
    yield from projectors()
    yield bridge()
