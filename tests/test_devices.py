"""Several devices and processes give what one device gives."""

import os
import subprocess
import sys
import time

import jax
import jax.flatten_util
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.report.metrics import rre

# Batches of 6 and 7 samples, which four devices cannot share evenly. The data have noise, since
# without any a change in their last digit moves the answer by a thousandth.
WORK = """
import sys, numpy as np, pair_jax as pj
scanner = pj.ct.projector(pj.ct.Geometry(size=8, rays=12, angles=np.arange(0, 180, 15)))
x = pj.ct.phantoms(67, size=8)
small = {"rounds": 2, "width": 4, "batch_size": 6, "masks": 2, "epochs": 1, "calibrate": False}
model = pj.fit(x[:60], forward=scanner, **small)
y = np.asarray(scanner(x[60:]))
y = np.random.default_rng(0).normal(y, 0.02 * y.std())
result = pj.lsi(model, y, np.arange(12) < 8, samples=4)
"""


@pytest.mark.slow
def test_four_devices_match_one(tmp_path):
    ending = "import jax; assert jax.device_count() == 4\n"
    ending += "pj.save(model, sys.argv[1]); np.save(sys.argv[2], result.samples)"
    arguments = [sys.executable, "-c", WORK + ending, tmp_path / "run", tmp_path / "samples.npy"]
    with subprocess.Popen(arguments, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}) as process:
        exec(WORK, one := {})
    assert process.returncode == 0
    expected = np.asarray(one["result"].samples)
    assert rre(np.load(tmp_path / "samples.npy"), expected) < 1e-3
    opened = pj.lsi(pj.load(tmp_path / "run"), one["y"], np.arange(12) < 8, samples=4)
    assert rre(opened.samples, expected) < 1e-3


@pytest.mark.slow
def test_two_processes_survive_a_kill_and_match_one(tmp_path, start_two):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70, 3))
    y = np.tanh(x @ rng.normal(size=(3, 6)))
    np.savez(data := tmp_path / "pairs.npz", x=x, y=y)
    arguments = [
        "pairs",
        "--x",
        data,
        "--y",
        data,
        "--preset",
        "quick",
        "--width",
        4,
        "--epochs",
        6,
    ]
    arguments += ["--out", out := tmp_path / "run"]
    for attempt in range(2):
        processes = start_two(["train", *arguments] + ["--resume"] * attempt)
        try:
            while (
                not attempt
                and processes[0].poll() is None
                and not list(out.glob("training/pair/[2-9]"))
            ):
                time.sleep(0.005)
            codes = [process.wait(timeout=400) for process in processes if attempt]
        finally:
            for process in processes[::-1]:
                process.kill()
                process.wait()
        assert (out / "config.json").exists() == bool(attempt)
    assert codes == [0, 0]
    alone = pj.fit(x[:63], y[:63], preset="quick", width=4, epochs=6)
    found, expected = (
        jax.flatten_util.ravel_pytree(m.params["network"])[0] for m in (pj.load(out), alone)
    )
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
