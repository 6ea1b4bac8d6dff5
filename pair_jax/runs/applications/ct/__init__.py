"""Computed tomography with a stored projector, for one geometry."""

from pair_jax.runs.applications import size_free
from pair_jax.runs.flags import PATH, RAY, SHARE, Choice, Flag, Whole

SIZES = Whole(8, 256)
SUMMARY = "computed tomography, from images alone"
FLAGS = (
    Flag(
        "data",
        PATH,
        "a file, a folder of images, or a folder with train.*, test.* and ood.* "
        "(default: built-in phantoms)",
    ),
    Flag("phantoms", Choice(("mix", "discs")), "the built-in phantoms (default: mix)"),
    Flag("scan", PATH, "a .toml file, or a complete measured scan", "FILE", "geometry"),
    Flag("centre", RAY, "where that scan's axis is, counted from 0 (default: found)", "RAY"),
    Flag(
        "size",
        Whole(SIZES.least, size_free.SIZES.most),
        "pixels along a side (default: 52, or 128 for a scan); past 256 the run is size-free",
    ),
    Flag("noise", SHARE, "the usual relative noise (default: 0.1, or the scan's)"),
)
