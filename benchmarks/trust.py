"""Noise, flags and intervals on measured data, where nobody states the noise."""

import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

import pair_jax as pj
from benchmarks.common import Table
from benchmarks.volumes import error
from pair_jax.ct.scans.axis import centre_of

_SOUND = {
    "tooth": ("tooth/tooth.h5", {"bin": 2}),
    "neutron": ("neutron/sinogram_360.tif", {"angles": "0:360"}),
    "tilt series": ("tilt-series/HAADF.mrc", {"rows": "120:136"}),
    "Helsinki disc": ("htc2022/htc2022_ta_full.mat", {}),
    "dendrites": ("dendrites/RealDataDend.mat", {"bin": 2}),
}
_CAUSES = ("novelty", "inconsistency", "size", "misalignment", "erasure")
_PARTS = np.real, np.imag
_DENTINE = np.s_[:, 56:67, 56:82]


def _by_command(source: Path, **options: object) -> tuple[pj.runs.Reconstruction, np.ndarray]:
    with tempfile.TemporaryDirectory() as scratch:
        done = pj.runs.reconstruct(source, f"{scratch}/x.npy", **options)
        return done, np.load(f"{scratch}/x.npy")


def molar(data: str) -> Table:
    """A measured cone beam from every fourth view, over FDK. DATA is the cone folder."""
    told = {"geometry": Path(data, "geometry.toml"), "rows": "65:85"}
    with tempfile.TemporaryDirectory() as scratch, np.load(Path(data, "molar.npz")) as stored:
        seen = Path(scratch, "seen.npz")
        np.savez(seen, **{name: stored[name][::4] for name in ("data", "angles")})
        scan, part = (
            pj.ct.read_scan(path, fit=False, **told) for path in (Path(data, "molar.npz"), seen)
        )
        curve = pj.ct.open_scan(seen, **told).corrections.curve or np.positive
        methods = {"FDK": "fbp", "ours": "lsi"}
        volumes = {name: _by_command(seen, method=one, **told) for name, one in methods.items()}
    cone = dataclasses.replace(scan.geometry, slices=20)
    # These rows see little but the four middle slices.
    rows, found = np.unique(cone.shares().argmax(axis=1)[8:12]), {}
    air = np.nanmean(scan.sinograms[..., ::4] - part.sinograms)  # which each reading finds anew
    y = scan.sinograms[rows, :, 2::4] - air
    titles = "Error on unseen views", "Over FDK", "With their hardening left in", "Grain over FDK's"
    yield ["Method", *titles, "Flagged"]
    for name, (done, x) in volumes.items():
        predicted = np.asarray(pj.ct.projector(cone)(x))[rows, :, 2::4][y == y]
        grain = (x - scipy.ndimage.gaussian_filter(x, (0, 0.8, 0.8)))[8:12]
        errors = (error(predicted, values) for values in (curve(y[y == y]), y[y == y]))
        found[name] = np.array([*errors, grain[_DENTINE].std()])
        flagged = "" if done.flagged is None else f"{done.flagged.sum()} of {len(x)}"
        yield [name, f"{found[name][0]:.2%}", *found[name] / found["FDK"], flagged]


def flags(data: str, *, scans: tuple[str, ...] = tuple(_SOUND)) -> Table:
    """Sound scans, and each with its axis off by 1% of its width. DATA holds their folders."""
    yield ["Scan", "Left-out error", "FBP's", "Noise factor", "Flagged", "With the axis off"]
    for name in scans:
        source, options = Path(data, _SOUND[name][0]), _SOUND[name][1]
        sound, _ = _by_command(source, **options)
        whole = pj.ct.open_scan(source, **options | {"bin": 1}).geometry
        centre = centre_of(whole) + whole.rays / 100
        wrong, _ = _by_command(source, **options, centre=centre)
        checked = sound.left_out
        counts = (f"{done.flagged.sum()} of {len(done.flagged)}" for done in (sound, wrong))
        yield [
            name,
            f"{checked.error:.2%}",
            f"{checked.classical:.2%}",
            float(checked.factor),
            *counts,
        ]


def _centred(transform: object, values: jax.Array) -> jax.Array:
    shifted = jnp.fft.ifftshift(values, axes=(-2, -1))
    return jnp.fft.fftshift(transform(shifted, norm="ortho"), axes=(-2, -1))


def _through_coils(maps: jax.Array, x: jax.Array) -> jax.Array:
    return _centred(jnp.fft.fft2, maps * x)


def _faults(y: np.ndarray, maps: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    columns = y.shape[-1]
    moves = np.random.default_rng(0).normal(0, 1.5, columns)
    turns = moves * np.fft.fftshift(np.fft.fftfreq(columns))
    yield "motion of 1.5 pixels", y * np.exp(-2j * np.pi * turns).astype(y.dtype), maps
    images = _centred(jnp.fft.ifft2, y)
    folded = images + 0.3 * jnp.roll(images, columns // 2, axis=-1)
    yield "folding", np.asarray(_centred(jnp.fft.fft2, folded)), maps
    yield "coil maps 15 pixels off", y, np.roll(maps, 15, axis=-1)
    yield "coils in the wrong order", y, np.roll(maps, 1, axis=0)


def brain(data: str) -> Table:
    """Measured MRI, as it is and with faults, told nothing. DATA is the mri folder."""
    stored, model = np.load(Path(data, "brain.npz")), pj.general_model()
    kspace, own = stored["kspace"], stored["maps"]
    truth = np.sum(own.conj() * np.asarray(_centred(jnp.fft.ifft2, kspace)), axis=0)
    inside = np.abs(truth) > 0.1
    yield ["Mask", "Fault", "Error", "Left-out error", "Flag", "Coverage", "Predicted over true"]
    for mask in "lines", "scattered":
        for fault, y, maps in [("", kspace, own), *_faults(kspace, own)]:
            coils = jax.tree_util.Partial(_through_coils, jnp.asarray(maps))
            known = {"forward": pj.operator(coils, truth.shape, dtype=complex)}
            found = pj.lsi(model, y, stored[mask], samples=None if fault else 4, **known)
            verdict = pj.diagnose(model, y, stored[mask], result=found, **known)
            row = [mask, fault, f"{error(np.abs(found.x)[inside], np.abs(truth)[inside]):.4f}"]
            row += [f"{found.left_out.error:.1%}", _CAUSES[verdict.cause] * bool(verdict.flagged)]
            if fault:
                yield [*row, "", ""]
                continue
            held = [(p(found.lower) <= p(truth)) & (p(truth) <= p(found.upper)) for p in _PARTS]
            covered = np.mean(np.stack(held)[:, inside])
            yield [*row, f"{covered:.0%}", float(found.error) / error(found.x, truth)]
