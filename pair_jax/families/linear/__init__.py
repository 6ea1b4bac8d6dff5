"""The linear pair, in closed form."""

from pair_jax.families.linear.model import Linear

FAMILIES = (Linear,)
