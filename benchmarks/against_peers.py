"""Error against time at full size: ours, our TV, svmbir, mbirjax, and ASTRA's FBP and CGLS."""

import functools
import os
import time
from collections.abc import Callable, Sequence

import astra
import numpy as np
import svmbir
from matplotlib.figure import Figure

import pair_jax as pj
from benchmarks.common import Table, descend
from benchmarks.full_size import GEOMETRY, MASKS, Chest
from pair_jax.numerics.devices import core_count
from pair_jax.report.metrics import rre

Solve = Callable[[np.ndarray, np.ndarray, np.ndarray, object, int], np.ndarray]
"""From sinograms, counts, radians, a setting and a number of iterations to images."""

_TOLERANCE = 1.02  # an error within this of a method's best counts as its best


def _svmbir(
    y: np.ndarray, counts: np.ndarray, angles: np.ndarray, sharpness: float, steps: int
) -> np.ndarray:
    # From its own start of zeros it takes several times as many iterations.
    start = np.maximum(pj.ct.fbp(_scanner(angles), y), 0).transpose(0, 2, 1)
    x = svmbir.recon(
        np.ascontiguousarray(y.transpose(2, 0, 1)),
        angles,
        weights=np.ascontiguousarray(counts.transpose(2, 0, 1)) / counts.max(),
        num_rows=GEOMETRY.size,
        num_cols=GEOMETRY.size,
        roi_radius=0.71 * GEOMETRY.size,  # by default it leaves out the corners
        init_image=np.ascontiguousarray(start),
        sharpness=sharpness,
        b_interslice=0.0,  # the slices are of different patients
        max_iterations=steps,
        stop_threshold=0.0,
        num_threads=core_count(),
        verbose=0,
    )
    return x.transpose(0, 2, 1)


@functools.cache
def _mbirjax_model(shape: tuple[int, ...], angles: tuple[float, ...]) -> object:
    import mbirjax

    model = mbirjax.ParallelBeamModel(shape, np.array(angles))
    volume = GEOMETRY.size, GEOMETRY.size, shape[1]
    model.set_params(recon_shape=volume, qggmrf_nbr_wts=[1.0, 1.0, 0.0], use_ror_mask=False)
    model.set_params(positivity_flag=True, verbose=0)
    return model


def _mbirjax(
    y: np.ndarray, counts: np.ndarray, angles: np.ndarray, sharpness: float, steps: int
) -> np.ndarray:
    views = y.transpose(2, 0, 1)
    model = _mbirjax_model(views.shape, tuple(angles))
    model.set_params(sharpness=sharpness)
    weights, quiet = counts.transpose(2, 0, 1) / counts.max(), {"logfile_path": None}
    x, _ = model.recon(views, weights, None, steps, 0, print_logs=False, **quiet)
    return np.asarray(x).transpose(2, 0, 1)


def _astra(
    kind: str, y: np.ndarray, counts: np.ndarray, angles: np.ndarray, window: str, steps: int
) -> np.ndarray:
    scan = astra.create_proj_geom("parallel", 1.0, GEOMETRY.rays, angles)
    model = astra.create_projector("linear", scan, astra.create_vol_geom(*GEOMETRY.image_shape))
    options = {"FilterType": window} if kind == "FBP" else {}
    solve = functools.partial(astra.OpTomo(model).reconstruct, kind, iterations=steps)
    return np.maximum([solve(np.ascontiguousarray(one.T), extraOptions=options) for one in y], 0)


def _tv(y: np.ndarray, counts: np.ndarray, angles: np.ndarray, weight: float, steps: int) -> object:
    known = {"deviation": counts**-0.5, "weight": weight}
    return pj.ct.tv(_scanner(angles), y, iterations=steps, tolerance=0, **known)


def _scanner(angles: np.ndarray) -> pj.ct.Projector:
    return pj.ct.projector(pj.ct.Geometry(**GEOMETRY.to_dict() | {"angles": np.degrees(angles)}))


def race(
    model: pj.Pair,
    data: str,
    *,
    mask: str = "full",
    slices: int = 2,
    plot: str = "",
    without: Sequence[str] = (),
) -> Table:
    """Each rival's setting is tuned against the truth, and then it runs ever longer.

    DATA is the chest-ct folder. --plot names a picture to write, and --without rivals to skip.
    """
    # Or mbirjax splits the cores into devices, which can wait for each other for ever.
    os.environ.setdefault("XLA_FLAGS", "")
    chest, kept = Chest(data, slices), MASKS[mask]
    given = chest.y[..., kept], chest.deviation[..., kept] ** -2, np.radians(GEOMETRY.angles)[kept]

    def ours(y: np.ndarray, counts: np.ndarray, angles: np.ndarray, *_: object) -> object:
        return pj.lsi(model, y, forward=_scanner(angles), deviation=counts**-0.5).x

    yield ["Method", "Setting", "Best RRE", "Seconds a slice to reach it", "Over ours"]
    curves: dict[str, np.ndarray] = {}
    rivals: dict[str, tuple[Solve, Sequence[object], Sequence[int]]] = {
        "pair-jax": (ours, [""], [1]),
        "pair-jax's TV": (_tv, [170, 260, 380, 500, 675, 900], [10, 20, 40]),
        "svmbir": (_svmbir, np.arange(-1, 6) / 2, [2, 5, 10, 20]),
        "mbirjax": (_mbirjax, np.arange(-2, 7) / 2, [2, 5, 10, 20]),
        "ASTRA CGLS": (functools.partial(_astra, "CGLS"), [""], [5, 10, 14, 20]),
        "ASTRA FBP": (functools.partial(_astra, "FBP"), ["ram-lak", "hann", "parzen"], [1]),
    }
    for name, (solve, settings, lengths) in rivals.items():
        if name in without:
            continue

        def trial(setting: object, steps: int, solve: Solve = solve) -> tuple[float, float]:
            start = time.perf_counter()
            x = np.asarray(solve(*given, setting, steps))
            return (time.perf_counter() - start) / slices, rre(x, chest.x)

        # Tuning also compiles, and builds svmbir's matrix, so neither is timed.
        best = descend(lambda setting, n=lengths[-2:][0]: trial(setting, n)[1], settings)
        curves[name] = curve = np.array([trial(best, steps) for steps in lengths])
        least = curve[:, 1].min()
        needed = curve[curve[:, 1] <= _TOLERANCE * least, 0].min()
        ratio = needed / curves["pair-jax"][0, 0]
        yield [name, str(best), f"{least:.4f}", f"{needed:.2f}", f"{ratio:.1f}"]
    if plot:
        _draw(curves, mask).savefig(plot, dpi=110)


def _draw(curves: dict[str, np.ndarray], mask: str) -> Figure:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        style = {"marker": "*", "markersize": 14} if name == "pair-jax" else {"marker": "o"}
        axes.plot(*curve.T, label=name, **style)
    axes.set(xscale="log", ylim=(0, None), title=f"512×512, {mask} scan")
    axes.set(xlabel="seconds a slice, on two cores", ylabel="relative error")
    axes.grid(alpha=0.3)
    figure.legend(frameon=False, loc="outside right center")
    return figure
