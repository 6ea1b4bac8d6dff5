"""The default pair for time traces."""

from pair_jax.families.traces.model import Traces

FAMILIES = (Traces,)
