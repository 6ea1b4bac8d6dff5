"""Checking a few slices of a scan against views that are left out, for all of its volume."""

import dataclasses
import functools
import logging

import numpy as np

from pair_jax import ct
from pair_jax.core.pair import Pair
from pair_jax.core.result import LeftOut
from pair_jax.ct.scans.held_out import FEWEST_VIEWS
from pair_jax.inference.left_out import check_slab, slab_around, withheld
from pair_jax.runs.applications.size_free import methods
from pair_jax.runs.settings import Solving

_CANDIDATES = 5  # slices, of which the fullest is checked
_CLEARLY = 1.1  # times the classical method's error

_log = logging.getLogger("pair_jax")


def fullest(scan: ct.OpenScan) -> int:
    """Of a few slices, which are counted as in the output."""
    count = scan.shape[0]
    places = np.unique(((np.arange(_CANDIDATES) + 0.5) * count / _CANDIDATES).astype(int))
    rows, cone = scan.layout.wanted[places], scan.layout.cone
    rows = cone.shares().argmax(axis=1)[rows] if cone else rows
    planar = dataclasses.replace(scan, geometry=cone.fan if cone else scan.geometry)
    some = dataclasses.replace(planar, rows=scan.layout.rows[rows]).read()
    return int(places[np.nansum(np.abs(some.sinograms), axis=(1, 2)).argmax()])


def check_scan(model: Pair, solving: Solving, scan: ct.OpenScan) -> LeftOut | None:
    """None if it shows no noise, or has too few views. It does not depend on the rows wanted."""
    if not scan.corrections.noise:
        return None
    count = scan.layout.slices
    slab = scan.part(np.asarray(slab_around(fullest(scan.part(np.arange(count))), count))).read()
    if slab.mask.any(axis=(0, 1)).sum() < FEWEST_VIEWS:
        return None
    assert slab.deviation is not None
    model = model.with_physics(methods.projector(slab.geometry))
    robust = bool(solving.options.get("robust"))
    scored = np.ones((len(slab.sinograms), 1, 1), bool)
    if isinstance(cone := slab.geometry, ct.Cone):  # FDK cannot fill the margins that others see.
        own = cone.shares().argmax(axis=1)[slab.slice_margin : cone.slices - slab.slice_margin]
        scored[np.setdiff1d(np.arange(cone.rows), own)] = False
    classical = None
    if slab.margin:  # where plain FBP would be a weak rival
        classical = compare(model, Solving(method="fbp"), slab, ("fbp",), None).errors["fbp"]
    found = check_slab(
        model, slab.sinograms, slab.deviation, scored, robust=robust, classical=classical
    )
    _tell(found, "FDK" if isinstance(slab.geometry, ct.Cone) else "FBP")
    return found


def compare(
    model: Pair, chosen: Solving, slab: ct.Scan, names: tuple[str, ...], checked: LeftOut | None
) -> ct.HeldOut:
    """Some methods on the views that `check_scan` leaves out."""
    options = {name: value for name, value in chosen.options.items() if name != "samples"}

    def images(name: str, rest: ct.Scan) -> np.ndarray:
        solving = Solving(method=name, options=options if name == chosen.method else {})
        x = methods.solve(model, solving, rest, checked)["x"]
        return x[0] if isinstance(rest.geometry, ct.Cone) else x

    views = np.flatnonzero(withheld(slab.mask[None], axis=-1).any(axis=(0, 1, 2)))
    return ct.hold_out(slab, {name: functools.partial(images, name) for name in names}, views)


def _tell(found: LeftOut, classical: str) -> None:
    if np.isnan(found.error):
        return
    ours, theirs = (f"{100 * error:.3g}%" for error in (found.error, found.classical))
    wedge = f" They cannot test the missing {180 * found.untested:.0f}°."
    _log.info(
        "Views that were left out are predicted to %s, and by %s to %s.%s",
        *(ours, classical, theirs, wedge * bool(found.untested)),
    )
    _log.info(
        "By them, noise and model error are %.3g%% of the data, %s. --noise gives another level.",
        100 * found.noise,
        "as their scatter suggests"
        if found.factor == 1
        else f"{found.factor:.2g} times what their scatter suggests",
    )
    if found.pedestal:
        _log.info("They are predicted better with negative values, so those are allowed.")
    if found.error > _CLEARLY * found.classical:
        _log.warning("Warning: --method fbp predicts the views left out better than lsi does.")
