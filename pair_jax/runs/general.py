"""Reconstruction with no run, by the general model."""

from pathlib import Path
from typing import Any

from pair_jax import files
from pair_jax.files.sources import Source
from pair_jax.general import general_model
from pair_jax.runs.applications.size_free.application import SizeFree
from pair_jax.runs.notices import keeping_warnings
from pair_jax.runs.reconstruction import Reconstruction
from pair_jax.runs.settings import Job
from pair_jax.saving import CONFIG


def reconstruct(scan: Source, out: Source, **options: Any) -> Reconstruction:
    """From a raw scan to a volume, with no training: ``pair-jax reconstruct SCAN``.

    It takes the ``options`` of `Run.reconstruct`, and uses `ct.general_model` in place of a run.

    Examples:
        >>> import pair_jax as pj
        >>> pj.ct.simulate_scan("scan.h5", size=32, rows=2)
        (20, 2, 32)
        >>> done = reconstruct("scan.h5", "volume.tif", method="fbp")
        >>> pj.read("volume.tif").shape
        (2, 32, 32)
    """
    if Path(scan, CONFIG).expanduser().is_file():
        raise ValueError(f"{scan} is a run. Name the data to reconstruct after it.")
    with files.guarded(), keeping_warnings():
        job = Job.of("the general model", scan, out, **options)
        return SizeFree().reconstruct(general_model(), job)
