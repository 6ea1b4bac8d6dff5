"""Computed tomography: the scan, its projector, phantoms, and the classical reconstructions."""

from pair_jax.ct.cone import Cone, ConeProjector
from pair_jax.ct.fbp import fbp
from pair_jax.ct.fdk import fdk
from pair_jax.ct.geometry import Geometry, Lamella
from pair_jax.ct.projector import Projector, projector
from pair_jax.ct.protocol import standard_masks
from pair_jax.ct.resampling import resample
from pair_jax.ct.scans.held_out import HeldOut, hold_out
from pair_jax.ct.scans.opening import open_scan, read_scan
from pair_jax.ct.scans.scan import OpenScan, Scan
from pair_jax.ct.simulation import simulate_scan
from pair_jax.ct.synthetic.phantoms import phantoms
from pair_jax.ct.synthetic.solids import solids
from pair_jax.ct.tomosipo import from_tomosipo, tomosipo_forward
from pair_jax.ct.tv import tv
from pair_jax.general import general_model

__all__ = [
    "Cone",
    "ConeProjector",
    "Geometry",
    "HeldOut",
    "Lamella",
    "OpenScan",
    "Projector",
    "Scan",
    "fbp",
    "fdk",
    "from_tomosipo",
    "general_model",
    "hold_out",
    "open_scan",
    "phantoms",
    "projector",
    "read_scan",
    "resample",
    "simulate_scan",
    "solids",
    "standard_masks",
    "tomosipo_forward",
    "tv",
]
