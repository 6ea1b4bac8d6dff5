"""Records a tiny run of each family at the current format version. Old folders are never redone."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import flax.linen as nn
import numpy as np

import pair_jax as pj
from pair_jax.cli import main
from pair_jax.migrations import FORMAT_VERSION


def record(model, y, folder):
    y = y[:2].astype(np.float32)
    y[:, 1] = np.nan
    result, arrays = pj.lsi(model, y, iterations=2, samples=4 if model.calibration else None), {}
    if model.calibration:
        arrays = {"upper": result.upper, "p_value": pj.diagnose(model, y).p_value}
    np.savez_compressed(folder / "recorded.npz", y=y, x=result.x, **arrays)


def from_the_command_line(folder, x, y):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("scan.toml").write_text("size = 8\nrays = 10\nangles = [0, 30, 60, 90, 120, 150]")
        np.save("x.npy", x)
        main(["train", "ct", "--geometry=scan.toml", "--data=x.npy", "--preset=quick", "--width=2"])
        unneeded = shutil.ignore_patterns("training", "report.html", "metrics.json")
        shutil.copytree("runs/ct", folder, ignore=unneeded)
        settings = folder / "run.json"
        settings.write_text(settings.read_text().replace(f"{Path.cwd()}/", ""))
    record(pj.load(folder), y, folder)


if __name__ == "__main__":
    root = Path(__file__).resolve().parent / str(FORMAT_VERSION)
    scanner = pj.ct.projector(pj.ct.Geometry(size=8, rays=10, angles=range(0, 180, 30)))
    x, rng = pj.ct.phantoms(150, size=8), np.random.default_rng(0)
    y, vectors = pj.add_noise(scanner(x), 0.1), rng.normal(size=(64, 3))
    readings = vectors @ rng.normal(size=(3, 5))
    wells = {"wells": (10, 80), "source_depths": (40,), "receiver_depths": (20, 40, 60)}
    survey = pj.seismic.Survey(depth=80, width=100, samples=28, absorbing_layer=40, **wells)
    velocities = pj.seismic.velocity_models(48, survey)
    waves, brief = pj.seismic.simulate(velocities, survey), {"epochs": 2, "calibrate": False}
    networks = pj.Networks(nn.Dense(2), nn.Dense(3), nn.Dense(2), nn.Dense(5))
    shallow = {"width": 4, "latent": 4, "unknown_blocks": 1, "data_blocks": 1}
    narrow = {"width": 2, "levels": 1, "layers": 1, "latent_channels": 1}
    from_the_command_line(root / "hybrid", x, y)
    for model, data in [
        (pj.fit(x, forward=scanner, latent=32, rounds=2, width=2, **brief), y),
        (pj.fit(x, y, preset="linear", latent=8, calibrate=False), y),
        (pj.fit(x, y, preset="paper", **shallow, **brief), y),
        (pj.fit(vectors, readings, networks=networks, **brief), readings),
        (pj.seismic.fit(velocities, waves, survey=survey, width=2, latent=16, **brief), waves),
        (
            pj.seismic.fit(velocities, waves, survey=survey, preset="paper", **narrow, **brief),
            waves,
        ),
    ]:
        pj.save(model, root / model.architecture.family)
        record(model, data, root / model.architecture.family)
    for note in root.rglob("commit_success.txt"):
        note.write_text("")  # orbax names the folder in it
