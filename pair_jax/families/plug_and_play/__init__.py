"""The size-free pair for any linear physics: solves in turn with a denoiser."""

from pair_jax.families.plug_and_play.model import PlugAndPlay

FAMILIES = (PlugAndPlay,)
