"""Cross-well seismic imaging: the survey, velocity models, the wave solver, and presets."""

from pair_jax.seismic.bridge import from_torch
from pair_jax.seismic.gathers import read_gathers
from pair_jax.seismic.geology import patches, velocity_models
from pair_jax.seismic.presets import fit, receiver_mask
from pair_jax.seismic.simulation import simulate
from pair_jax.seismic.survey import Survey
from pair_jax.seismic.waves import forward

__all__ = [
    "Survey",
    "fit",
    "forward",
    "from_torch",
    "patches",
    "read_gathers",
    "receiver_mask",
    "simulate",
    "velocity_models",
]
