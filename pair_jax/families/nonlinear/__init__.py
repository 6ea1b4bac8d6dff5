"""The nonlinear pair: dense networks, for data that depend on the unknown in any smooth way."""

from pair_jax.families.nonlinear.model import Nonlinear

FAMILIES = (Nonlinear,)
