"""Records a tiny run of each application, as `train` leaves it, with the answers it gives.

It runs with the first release, commit 946dab3. Old folders are never redone.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
from pair_jax.learning.paper import fit_resnet

import pair_jax as pj
from pair_jax.cli import main

SCANNER = "size = 8\nrays = 10\nangles = [0, 30, 60, 90, 120, 150]"
SURVEY = """depth = 80
width = 100
samples = 28
absorbing_layer = 40
wells = [10, 80]
source_depths = [40]
receiver_depths = [20, 40, 60]
"""
TRAINING = {
    "pairs": "pairs --x pairs.npz --y pairs.npz --preset quick --width 2 --epochs 2",
    "ct-paper": "ct --geometry scan.toml --data images.npy --preset paper --width 4 --epochs 1",
    "ct-scan": "ct --geometry scan.h5 --data images.npy --size 8 --preset linear",
    "seismic": "seismic --survey survey.toml --models 40 --preset quick --width 2 --epochs 2",
}


def write_inputs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(48, 3)).astype(np.float32)
    np.savez("pairs.npz", x=x, y=x @ rng.normal(size=(3, 9)).astype(np.float32))
    np.save("images.npy", pj.ct.phantoms(40, size=8) / 20)
    Path("scan.toml").write_text(SCANNER)
    Path("survey.toml").write_text(SURVEY)
    geometry = pj.ct.Geometry(size=12, rays=16, angles=range(0, 180, 10))
    y = np.asarray(pj.ct.projector(geometry)(pj.ct.phantoms(1, size=12, seed=1) / 20))
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = np.round(9000 * np.exp(-y)).transpose(2, 0, 1).astype(np.uint16)
        file["exchange/data_white"] = np.full((1, 1, 16), 9000, np.uint16)
        file["exchange/theta"] = geometry.angles


def record(name, root):
    run = Path("runs", name)
    assert main(["train", *TRAINING[name].split(), "--out", str(run)]) == 0
    observed = "scan.h5" if name == "ct-scan" else run / "observed.npy"
    if name != "ct-scan":
        main(["simulate", str(run), f"{run}/examples.npz:test", "-o", str(observed)])
    assert (
        main(["reconstruct", str(run), str(observed), "--missing=1", f"-o{run}/answers.npz"]) == 0
    )
    unneeded = ["report.html", *["training"] * (name == "ct-paper")]
    shutil.copytree(run, root / name, ignore=shutil.ignore_patterns(*unneeded))
    settings = root / name / "run.json"
    settings.write_text(settings.read_text().replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    root = Path(__file__).resolve().parent / "1" / "applications"
    # No flag sets these, and the preset's own would take megabytes.
    fit_resnet.__kwdefaults__ |= {"latent": 4, "unknown_blocks": 1, "data_blocks": 1}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_inputs()
        for name in TRAINING:
            record(name, root)
        for name in ("pairs.npz", "scan.h5"):
            shutil.copy(name, root)
    for note in root.rglob("commit_success.txt"):
        note.write_text("")  # orbax names the folder in it
