"""Measured scans have no truth, so each method is scored on views that it was not shown."""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pair_jax as pj
from benchmarks.common import Table, descend
from pair_jax.core.observations import observe
from pair_jax.ct.tv_weight import weight_from_noise

SCANS = {
    "tooth": ("tooth/tooth.h5", {"rows": 0}),
    "neutron": ("neutron/sinogram_360.tif", {"angles": np.linspace(0, 360, 459)}),
    "tilt": ("tilt-series/HAADF.mrc", {"rows": list(range(0, 256, 8))}),
    "htc": ("htc2022/htc2022_ta_full.mat", {}),
}
_WEIGHTS = 2.0 ** np.arange(-7, 10)  # times the one that the noise suggests
_TV_TOLERANCE = 2e-4


def removals(angles: np.ndarray) -> dict[str, np.ndarray]:
    """The views to remove. A full turn loses the wedge on both of its sides."""
    turned = (angles - angles.min()) % 180
    return {
        "three in four": np.flatnonzero(np.arange(len(angles)) % 4),
        "a 45° wedge": np.flatnonzero((turned >= 60) & (turned < 105)),
    }


def by_tv(scan: pj.ct.Scan, factor: float, volume: bool) -> np.ndarray:
    forward = pj.ct.projector(scan.geometry, matrix_free=True)
    observed = observe(scan.sinograms, None, forward.data_shape, np.float32)
    weight = factor * weight_from_noise(forward, observed, scan.deviation**-2)
    known = {"deviation": scan.deviation, "weight": weight, "tolerance": _TV_TOLERANCE}
    return np.asarray(pj.ct.tv(forward, scan.sinograms, volume=volume, **known))


def by_lsi(model: pj.Pair, scan: pj.ct.Scan) -> np.ndarray:
    return pj.lsi(model, scan.sinograms, deviation=scan.deviation, check=True).x


def tuned_tv(
    scan: pj.ct.Scan, views: np.ndarray, *, volume: bool = False
) -> tuple[float, np.ndarray]:
    """The weight that predicts the removed views best, and its images."""

    @functools.cache
    def check(factor: float) -> pj.ct.HeldOut:
        return pj.ct.hold_out(
            scan, {"tv": functools.partial(by_tv, factor=factor, volume=volume)}, views
        )

    best = descend(lambda factor: check(factor).errors["tv"], _WEIGHTS)
    return best, check(best).images["tv"]


def removed_views(
    model: pj.Pair, data: str, *, scans: tuple[str, ...] = tuple(SCANS), picture: str = ""
) -> Table:
    """The error in predicting removed views. TV's weight is tuned against those very views.

    DATA holds the scans' folders. --picture names a file to show every image in.
    """
    yield ["Scan", "Removed", "Their noise", "FBP", "Tuned TV", "Ours", "Over TV"]
    shown = {}
    for name in scans:
        scan = pj.ct.read_scan(Path(data, SCANS[name][0]), **SCANS[name][1])
        forward = pj.ct.projector(scan.geometry, matrix_free=True)
        for removal, views in removals(np.array(scan.geometry.angles)).items():
            _, tv = tuned_tv(scan, views)
            methods = {
                "FBP": lambda rest, forward=forward: pj.ct.fbp(forward, rest.sinograms),
                "tuned TV": lambda rest, tv=tv: tv,
                "pair-jax": functools.partial(by_lsi, model.with_physics(forward)),
            }
            check = pj.ct.hold_out(scan, methods, views)
            shown[f"{name}, without {removal}"] = check.images
            errors = [check.noise, *check.errors.values()]
            yield [name, removal, *(f"{error:.2%}" for error in errors), errors[-1] / errors[-2]]
    if picture:
        _draw(shown).savefig(picture, dpi=120)


def _draw(shown: dict[str, dict[str, np.ndarray]]) -> Figure:
    figure = Figure(figsize=(12, 4.2 * len(shown)), layout="constrained")
    for row, title in zip(figure.subplots(len(shown), 3, squeeze=False), shown, strict=True):
        images = {name: x[len(x) // 2] for name, x in shown[title].items()}
        for axes, (name, image) in zip(row, images.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(images["tuned TV"], 0.999))
            axes.set(title=f"{title}: {name}", xticks=[], yticks=[])
    return figure
