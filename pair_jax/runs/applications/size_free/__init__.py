"""Computed tomography with a prior that serves any scanner."""

from pair_jax.runs.flags import PATH, Flag, Whole

SIZES = Whole(32, 4096)
SUMMARY = "CT for any scanner, dose and image size; train ct does this past --size 256"
FLAGS = (
    Flag(
        "data",
        PATH,
        "a file or a folder of images or of a volume's slices, or a folder with train.*, "
        "test.* and ood.* (default: built-in phantoms)",
    ),
    Flag("size", SIZES, "pixels along a side of the images (default: 512, or a smaller volume's)"),
)
