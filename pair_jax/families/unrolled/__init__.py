"""The size-free pair for CT slices: an unrolled multigrid network that takes its projector late."""

from pair_jax.families.unrolled.model import SizeFree

FAMILIES = (SizeFree,)
