"""Users' scans for a size-free run: each keeps its own rays, angles, axis and noise."""

import numpy as np

from pair_jax import ct
from pair_jax.ct.scans.formats import open_recording
from pair_jax.files import orient
from pair_jax.pair import Pair
from pair_jax.runs import methods
from pair_jax.runs.measurements import Reading, read_data_array
from pair_jax.runs.settings import Measured, Solving


def read_sinograms(simulated: ct.Geometry, measured: Measured) -> Reading:
    """A scan, or what ``simulate`` wrote with the geometry ``simulated``."""
    if open_recording(measured.source) is None:
        array = read_data_array(measured.source)
        values, single = orient(array, simulated.sinogram_shape, what=str(measured.source))
        scan = ct.Scan(values, None, simulated)
    else:
        scan = ct.read_scan(measured.source, centre=measured.centre)
        single = len(scan.sinograms) == 1
    forward, deviation = ct.projector(scan.geometry, matrix_free=True), scan.deviation

    def known(indices: np.ndarray) -> methods.Keywords:
        return {"forward": forward, "deviation": None if deviation is None else deviation[indices]}

    return Reading(scan.sinograms, single, keywords=known)


def method(model: Pair, solving: Solving) -> methods.Method:
    """It takes the scan's ``forward`` and ``deviation`` with the data."""
    if solving.method in ("mlsi", "pair"):
        raise ValueError(
            f"A size-free run has no --method {solving.method}, as its lsi solves with the scan's "
            "own physics. Choose lsi, tv or fbp."
        )

    def solve(y: np.ndarray, known: methods.Keywords) -> methods.Outputs:
        forward, deviation = known["forward"], known["deviation"]
        if solving.method == "lsi":
            noise = {"deviation": deviation} if solving.noise is None else {}
            return methods.learned(model.with_physics(forward), solving, forward, forward)(y, noise)
        if solving.method == "tv":
            x = ct.tv(forward, y, deviation=deviation, weight=solving.weight)
        else:
            x = ct.fbp(forward, y)
        return methods.scored(x, y, forward)

    return solve
