"""The default pair: a linear backbone, and a network that goes back to the measurements."""

from pair_jax.families.hybrid.model import Hybrid
from pair_jax.families.hybrid.multiscale import Multiscale

FAMILIES = (Hybrid, Multiscale)
