"""A raw scan to try things on, with the faults of a real one."""

import io

import numpy as np

from pair_jax import limits
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.projector import projector
from pair_jax.ct.synthetic.phantoms import phantoms
from pair_jax.files.atomic import claim_as, replacing
from pair_jax.files.provenance import SCAN_MARK, check_replaceable
from pair_jax.files.sources import Source

_PHOTONS, _DARK, _FRAMES = 8000, 100, 10
_ARC = 150  # degrees: the last 30 of the half turn are missing
_DEPTH = 2.5  # the largest line integral
_MICRONS = 2.0  # across a ray


def simulate_scan(
    out: Source, *, size: int = 256, rows: int = 4, seed: int = 0
) -> tuple[int, int, int]:
    """Write the raw counts of generated specimens as Data Exchange, and return their shape.

    The scan lacks a wedge of 30°, and has its axis off centre, uneven flats, a dead ray and
    zingers. ``/simulation/truth`` holds the attenuation for each micron.

    Args:
        out: An .h5 file.
        size: The rays of the detector, and the pixels along a side of the truth.
        rows: Of the detector. Each shows another specimen.
        seed: Of the specimens and the noise.

    Examples:
        >>> simulate_scan("scan.h5", size=32, rows=2)
        (20, 2, 32)
    """
    import h5py  # which is slow to import

    limits.check("size", size)
    limits.check("seed", seed)
    if size < 32:
        raise ValueError(f"size must be 32 or more, got {size}.")
    claim_as(out, "scan", (".h5", ".hdf5"))
    check_replaceable(out, SCAN_MARK)
    # From a grid twice as fine, so that the data do not come from the reconstruction's own model.
    border = size // 6
    fine = phantoms(rows, size=2 * (size - 2 * border), kind="general", seed=seed)
    fine = np.pad(fine, [(0, 0), *[(2 * border, 2 * border)] * 2])
    angles = np.linspace(0, _ARC, 5 * size // 8, endpoint=False)
    geometry = Geometry(
        size=2 * size, pixel_size=0.5, rays=size, angles=tuple(angles), offset=size / 75
    )
    integrals = np.asarray(projector(geometry, matrix_free=True)(fine)).transpose(2, 0, 1)
    unit = _DEPTH / integrals.max()

    rng = np.random.default_rng(seed)
    beam = _PHOTONS * rng.uniform(0.9, 1.1, (rows, size))
    frames = {
        "data": rng.poisson(beam * np.exp(-unit * integrals)),
        "data_white": rng.poisson(beam, (_FRAMES, rows, size)),
        "data_dark": np.zeros((_FRAMES, rows, size), int),
    }
    frames["data"][rng.random(integrals.shape) < 2e-4] += 3 * _PHOTONS
    frames["data"][:, :, 2 * size // 5] = 0
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.attrs["creator"] = np.bytes_(SCAN_MARK)
        file["implements"] = "exchange:measurement"
        for name, counts in frames.items():
            file[f"exchange/{name}"] = (counts + _DARK).astype(np.uint16)
        stated = {
            "exchange/theta": (angles, "deg"),
            "measurement/instrument/detector/x_actual_pixel_size": (_MICRONS, "um"),
        }
        for name, (values, units) in stated.items():
            file.create_dataset(name, data=values).attrs["units"] = units
        truth = fine.reshape(rows, size, 2, size, 2).mean(axis=(2, 4))
        file["simulation/truth"] = truth * unit / _MICRONS
    with replacing(out, mark=SCAN_MARK) as target:
        target.write(content.getbuffer())
    return integrals.shape
