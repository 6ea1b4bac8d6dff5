"""Users' scans for a size-free run: each keeps its own rays, angles, axis and noise."""

from typing import Any

from pair_jax import ct
from pair_jax.ct.scans.recording import NoAngles
from pair_jax.ct.scans.settings import stated_fields
from pair_jax.files.stacks import open_stack
from pair_jax.runs.settings import Measured

_SINOGRAM_KEYS = ("y", "sinograms", "sinogram", "counts", "data")


def open_measured(measured: Measured, simulated: ct.Geometry, **more: Any) -> ct.OpenScan:
    """A scan, or sinograms with no angles that have the shape of those that ``simulate`` writes."""
    options: dict[str, Any] = {
        name: getattr(measured, name)
        for name in ("missing", "mask", "angles", "geometry", "centre")
    } | more
    try:
        return ct.open_scan(measured.source, **options, **measured.scan)
    except NoAngles as error:
        try:
            shape = open_stack(measured.source, _SINOGRAM_KEYS).shape[1:]
        except ValueError:
            raise error from None
        if measured.angles or sorted(shape) != sorted(simulated.sinogram_shape):
            raise
    stated = {"size": simulated.size, "angles": simulated.angles}
    stated |= {"offset": 0.0} if measured.centre is None else {}
    options["geometry"] = stated | stated_fields(measured.geometry)
    return ct.open_scan(measured.source, **options, **{"clean": False, **measured.scan})


def is_single(scan: ct.OpenScan) -> bool:
    """A detector of one row gives an image, and not a volume."""
    return len(scan) == 1 == scan.corrections.recording.rows
