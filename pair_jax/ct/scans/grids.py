"""The grid that a scan is solved on, and the margin that the image leaves out of it."""

import dataclasses

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans import extent
from pair_jax.ct.scans.coarse.layer import Layer, in_layer
from pair_jax.ct.scans.counts import Sinograms
from pair_jax.ct.scans.recording import Decisions, with_size
from pair_jax.ct.scans.settings import binned_geometry

_HELD = 1.15  # times the grid: a wider object raises the level by more than a few percent


def square_grid(
    y: Sinograms,
    found: extent.Margins,
    geometry: Geometry,
    factor: int,
    is_sized: bool,
    decisions: Decisions,
) -> tuple[Geometry, int]:
    """The binned geometry on a grid that holds the whole object, and the margin to crop from it."""
    is_cut, is_wider = extent.cut_sides(found, geometry)
    shown = geometry.size
    if is_cut and geometry.is_half_field and not is_sized:
        shown = with_size(geometry, extent.view_size(geometry)).size
        decisions.say(
            f"The detector is offset, and the full turn sees {shown} pixels across. --geometry "
            "gives another size."
        )
    size = shown
    if is_wider:
        radius = extent.object_radius(y, geometry)
        size = extent.object_size(radius, dataclasses.replace(geometry, size=shown))
        size = max(with_size(geometry, size).size, shown)
        if 2 * radius > _HELD * size * geometry.pixel_size:
            decisions.doubt(
                "The object seems to reach well beyond even the larger grid, into which all of it "
                "is put. So the image's detail is right, but its level is likely too high. A "
                "larger size in --geometry holds more."
            )
    elif is_sized:  # What a small image leaves out would be smeared over its edge.
        size = max(with_size(geometry, extent.shadow_size(y, geometry)).size, shown)
    side = max(shown // factor, 1)
    margin = (size - shown) // (2 * factor)
    if is_wider:
        decisions.say(
            f"The object is wider than the view, so the grid is {side + 2 * margin} pixels wide, "
            f"of which the image keeps {side}. --geometry gives another size."
        )
    return binned_geometry(geometry, factor, side + 2 * margin), margin


def layer_grid(
    layer: Layer, geometry: Geometry, factor: int, decisions: Decisions
) -> tuple[Geometry, int]:
    shown = binned_geometry(geometry, factor)
    grid = in_layer(shown, layer, shown.pixel_size * shown.magnification / geometry.ray_spacing)
    level = f", and lies flat if {layer.tilt:g}° is added to each angle" * bool(layer.tilt)
    decisions.say(
        f"The specimen is a slab within {layer.thickness:.0f} of the detector's pixels{level}. So "
        f"each slice is {grid.thickness} by {shown.size} pixels. --thickness gives another."
    )
    return grid, (grid.size - shown.size) // 2
