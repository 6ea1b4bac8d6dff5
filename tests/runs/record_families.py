"""Records a tiny run of each kind that release 0.2 added. Run it with that release installed.

Each folder holds ``recorded.npz``: unknowns (``truth``), their data with gaps (``y``), and what the
release answered. Old folders are never redone.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from pair_jax.families.size_free import calibration, fit

import pair_jax as pj
from pair_jax.cli import main

ROOT = Path(__file__).resolve().parent / "1"
SCAN = pj.ct.Geometry(size=40, rays=58, angles=np.arange(0, 180, 4))
WELLS = {"wells": (10, 80), "source_depths": (40,), "receiver_depths": (20, 40, 60)}


def record(name, model, truth, y, gaps, **keywords):
    folder = ROOT / name
    if not folder.exists():
        pj.save(model, folder)
    model, y = pj.load(folder), np.array(y, np.result_type(y.dtype, np.float32))
    y[gaps] = np.nan
    result = pj.lsi(model, y, samples=4, **keywords)
    arrays = {"x": result.x}
    if model.calibration:
        verdict = pj.diagnose(model, y, result=result, **keywords)
        arrays |= {"upper": result.upper, "p_value": verdict.p_value}
    np.savez_compressed(folder / "recorded.npz", truth=truth, y=y, **arrays)


def size_free():
    """By the command, so that the folder is also one of the ``size-free`` application."""
    tiny = {"width": 4, "rounds": 2, "base": 16, "steps": 40}
    fit.PRESETS = [p.with_settings(**tiny) if p.physics == "projector" else p for p in fit.PRESETS]
    calibration.SCANNERS = (0,)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("images").mkdir()
        np.save("images/train.npy", pj.ct.phantoms(32, size=32))
        np.save("images/test.npy", pj.ct.phantoms(1, size=32, seed=1))
        assert main(["train", "size-free", "--data=images", "--size=32", "--preset=quick"]) == 0
        unneeded = shutil.ignore_patterns("training", "report.html")
        shutil.copytree("runs/size-free", ROOT / "size-free", ignore=unneeded)
        settings = ROOT / "size-free" / "run.json"
        settings.write_text(settings.read_text().replace(f"{Path.cwd()}/", ""))
    scanner, x = pj.ct.projector(SCAN, matrix_free=True), pj.ct.phantoms(2, size=40, seed=2)
    y = pj.add_noise(scanner(x), 0.02)
    record("size-free", None, x, y, np.s_[1, :, 10:22], forward=scanner)


def plug_and_play():
    """Of a complex unknown, so that the run holds its physics and takes the family by itself."""
    phase = np.exp(1j * np.linspace(0, 1, 48)).astype(np.complex64)
    x, truth = (pj.ct.phantoms(n, size=48, seed=n) * phase for n in (16, 2))

    def spectrum(x):
        return jnp.fft.fft2(x, norm="ortho")

    model = pj.fit(x, forward=spectrum, noise=0.02, preset="quick", width=4, steps=200)
    y = pj.add_noise(np.fft.fft2(truth, norm="ortho").astype(np.complex64), 0.02)
    record("plug-and-play", model, truth, y, np.s_[:, 9:40:2])


def nonlinear():
    x = np.random.default_rng(0).uniform(0.5, 1.5, (402, 2)).astype(np.float32)
    times = np.linspace(0, 4, 12, dtype=np.float32)
    y = pj.add_noise(np.exp(-x[:, :1] * times / 2) * np.cos(2 * x[:, 1:] * times), 0.02)
    model = pj.fit(x[2:], y[2:], preset="nonlinear", width=16, latent=2, steps=600)
    record("nonlinear", model, x[:2], y[:2], np.s_[:, 3:6])


def complex_pairs():
    rng = np.random.default_rng(0)
    x, matrix = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((162, 3), (3, 9)))
    x, y = x.astype(np.complex64), pj.add_noise((x @ matrix).astype(np.complex64), 0.05)
    record("complex", pj.fit(x[2:], y[2:], preset="linear"), x[:2], y[:2], np.s_[:, 2:5])


def polished():
    scanner = pj.ct.projector(pj.ct.Geometry(size=8, rays=10, angles=range(0, 180, 30)))
    x = pj.ct.phantoms(162, size=8)
    model = pj.fit(x[2:], forward=scanner, rounds=2, width=2, epochs=2)
    assert model.params.polish is not None
    record("polished", model, x[:2], pj.add_noise(scanner(x[:2]), 0.005), np.s_[:, :, 1])


def reader():
    survey = pj.seismic.Survey(depth=80, width=100, samples=28, absorbing_layer=40, **WELLS)
    x = pj.seismic.velocity_models(162, survey)
    y = pj.seismic.simulate(x, survey)
    tiny = {"width": 2, "reader_width": 4, "latent": 16, "steps": 60}
    model = pj.seismic.fit(x[2:], y[2:], survey=survey, **tiny)
    assert model.architecture.reader
    assert model.acquisition
    record("reader", model, x[:2], y[:2], np.s_[:, :, 1])


if __name__ == "__main__":
    # The release exports a forward with its source files, of which only the names are wanted here.
    jax.config.update("jax_hlo_source_file_canonicalization_regex", ".*/")
    for recorder in size_free, plug_and_play, nonlinear, complex_pairs, polished, reader:
        recorder()
    for note in ROOT.rglob("commit_success.txt"):
        note.write_text("")  # orbax names the folder in it
