"""Trust with no truth: how well each method predicts views that it was not shown."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from pair_jax.ct.projector import projector
from pair_jax.ct.scans.scan import Scan
from pair_jax.ct.scans.settings import Indices, chosen

_EVERY = 8
FEWEST_VIEWS = 4


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """What `hold_out` found.

    Attributes:
        views: Those that were left out, counted from 0.
        errors: By method, the norm of its misses on those views, over their own.
        noise: The error that their noise alone would give, if it is known.
        images: By method, from the other views.
        residuals: By method, the measured less the predicted at every view.

    Examples:
        >>> HeldOut(np.array([4]), {"fbp": 0.08, "tv": 0.03}, None, {}, {}).best
        'tv'
    """

    views: Int[np.ndarray, " views"]
    errors: dict[str, float]
    noise: float | None
    images: dict[str, Float[np.ndarray, "rows size size"]]
    residuals: dict[str, Float[np.ndarray, "rows rays angles"]]

    @property
    def best(self) -> str:
        """The method with the least error."""
        return min(self.errors, key=lambda name: np.nan_to_num(self.errors[name], nan=np.inf))


def hold_out(
    scan: Scan,
    methods: Mapping[str, Callable[[Scan], Float[ArrayLike, "rows size size"]]],
    views: Indices | None = None,
) -> HeldOut:
    """Reconstruct without some of the measured views, and compare their projections with them.

    Args:
        methods: By name, each from a scan to its images.
        views: Those to leave out. By default every eighth, in the order of their angles.

    Examples:
        >>> import pair_jax as pj
        >>> scanner = projector(pj.ct.Geometry(size=16, rays=24), matrix_free=True)
        >>> scan = Scan(np.asarray(scanner(pj.ct.phantoms(1, size=16))), None, scanner.geometry)
        >>> methods = {
        ...     "fbp": lambda scan: pj.ct.fbp(scanner, scan.sinograms),
        ...     "empty": lambda scan: np.zeros((1, 16, 16)),
        ... }
        >>> hold_out(scan, methods).best
        'fbp'
    """
    angles = np.array(scan.geometry.angles)
    measured = np.flatnonzero(scan.mask.any(axis=(0, 1)))
    measured = measured[np.argsort(angles[measured], kind="stable")]
    left_out = measured[min(_EVERY, len(measured)) // 2 :: _EVERY]
    if views is not None:
        left_out = np.intersect1d(chosen(views, len(angles), "views"), measured)
    if len(measured) < FEWEST_VIEWS or not 0 < len(left_out) < len(measured):
        raise ValueError(
            f"Cannot leave out {len(left_out)} of {len(measured)} measured views. It takes "
            f"{FEWEST_VIEWS} or more, of which some stay."
        )
    is_out = np.isin(np.arange(len(angles)), left_out)
    deviation = None if scan.deviation is None else np.where(is_out, np.inf, scan.deviation)
    rest = np.where(is_out, np.nan, scan.sinograms)
    shown = dataclasses.replace(scan, sinograms=rest, deviation=deviation)
    forward, scored = projector(scan.geometry, matrix_free=True), scan.mask & is_out
    size = max(float(np.linalg.norm(scan.sinograms[scored].astype(float))), 1e-30)

    def relative(values: np.ndarray) -> float:
        return float(np.linalg.norm(values[scored].astype(float))) / size

    images = {name: np.asarray(method(shown)) for name, method in methods.items()}
    residuals = {name: scan.sinograms - np.asarray(forward(x)) for name, x in images.items()}
    errors = {name: relative(misses) for name, misses in residuals.items()}
    noise = None if scan.deviation is None else relative(scan.deviation)
    return HeldOut(np.sort(left_out), errors, noise, images, residuals)
