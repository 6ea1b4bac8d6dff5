"""The size-free pair: a prior for images of any size, which takes its physics at inference."""

from pair_jax.families.size_free.denoising.model import Denoising
from pair_jax.families.size_free.model import SizeFree

FAMILIES = (SizeFree, Denoising)
