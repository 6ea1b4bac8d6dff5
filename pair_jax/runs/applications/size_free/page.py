"""The page of a measured scan: what was decided, and how far to trust the slices."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from pair_jax import ct
from pair_jax.ct.scans.axis import centre_of
from pair_jax.report.figures import figure_uri, picture
from pair_jax.report.page import METHOD_TITLES, render

_MOST_PIXELS = 1024  # along a side of a picture


def scan_page(
    title: str,
    facts: Mapping[str, object],
    scan: ct.OpenScan,
    index: int,
    row: ct.Scan,
    check: ct.HeldOut | None,
    method: str,
    warnings: Sequence[str],
) -> str:
    """``row`` is the slice of this ``index``, and ``method`` made the volume."""
    geometry, unit = scan.geometry, scan.unit or "(no unit stated)"
    beam = (
        "cone"
        if isinstance(geometry, ct.Cone)
        else "fan"
        if geometry.source_distance
        else "parallel"
    )
    facts = {
        **facts,
        "Scan": f"{geometry.rays} rays × {len(geometry.angles)} angles, {beam} beam from "
        f"{min(geometry.angles):g}° to {max(geometry.angles):g}°",
        "Volume": " × ".join(map(str, scan.shape)),
        "Voxel": f"{' × '.join(f'{size:.4g}' for size in scan.voxel)} {unit}",
    }
    return render(
        "scan.html",
        title=title,
        facts=facts,
        lines=scan.decisions.lines,
        doubts=scan.decisions.doubts,
        warnings=warnings,
        index=index,
        check=check,
        method=method,
        titles=METHOD_TITLES,
        columns=_columns(row, check) if check else {},
        axis=_axis(row, scan.bin),
    )


def _columns(row: ct.Scan, check: ct.HeldOut) -> dict[str, dict[str, str]]:
    """Each method's slice and residual, on scales that all share."""
    images = {name: row.cropped(x)[0] for name, x in check.images.items()}
    low, high = np.quantile(np.nan_to_num(images[check.best]), [0.001, 0.999])
    reach = float(np.nanquantile(np.abs(check.residuals[check.best]), 0.999))
    return {
        name: {
            "image": picture(_thinned(image), (low - 0.05 * (high - low), high)),
            "residual": picture(_thinned(check.residuals[name][0].T), (-reach, reach)),
        }
        for name, image in images.items()
    }


def _thinned(image: np.ndarray) -> np.ndarray:
    step = -(-max(image.shape) // _MOST_PIXELS)
    return image[::step, ::step]


def _axis(row: ct.Scan, factor: int) -> str:
    """The sinogram with its axis, and the two views that come nearest to mirroring each other."""
    y, centre = row.sinograms[0].T, centre_of(row.geometry)
    angles, places = np.array(row.geometry.angles), np.arange(row.geometry.rays)
    # In the detector's own rays, as --centre counts them.
    centre, rays = (centre + 0.5) * factor - 0.5, (places + 0.5) * factor - 0.5
    extent = (-0.5, len(rays) * factor - 0.5, len(y) - 0.5, -0.5)
    order = np.argsort(angles, kind="stable")
    figure = Figure(figsize=(10.4, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.set_facecolor("#c8553d")
    left.imshow(y[order], cmap="gray", aspect="auto", interpolation="nearest", extent=extent)
    left.axvline(centre, color="#2a9df4", linewidth=1)
    left.set(title=f"The axis, at ray {centre:.2f}", xlabel="ray", ylabel="view, by angle")
    seen = order[~np.isnan(y[order]).all(axis=1)]
    if seen.size:
        first = seen[0]
        other = seen[np.abs((angles[seen] - angles[first]) % 360 - 180).argmin()]
        right.plot(rays, y[first], linewidth=1, label=f"{angles[first]:g}°")
        right.plot(2 * centre - rays, y[other], linewidth=1, label=f"{angles[other]:g}°, mirrored")
        right.legend(frameon=False)
    right.set(title="The most nearly opposite views", xlabel="ray", ylabel="line integral")
    return figure_uri(figure)
