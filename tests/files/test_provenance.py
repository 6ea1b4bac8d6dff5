"""An output replaces an earlier output, and no other file."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import pair_jax as pj
from pair_jax.cli import main

ANGLES = np.arange(0, 180, 15.0)
COUNTS = np.arange(12 * 2 * 8, dtype=np.uint16).reshape(12, 2, 8)


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("input.npz", data=np.ones((12, 2, 8)) * np.hanning(8), angles=ANGLES)


def reconstruct(out, *flags):
    return main(["reconstruct", "input.npz", "--method", "fbp", "-o", out, *flags])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def exchange(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = np.float32(COUNTS), ANGLES


def tilt_series(path):
    mrcfile.write(path, np.float32(COUNTS))
    np.savetxt("other.rawtlt", ANGLES)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("other.h5", exchange),
        ("other.mrc", tilt_series),
        ("other.tif", lambda path: tifffile.imwrite(path, COUNTS, photometric="minisblack")),
        ("other.npy", lambda path: np.save(path, COUNTS)),
        ("other.npz", lambda path: np.savez(path, data=COUNTS / 7, theta=ANGLES)),
    ],
)
def test_another_scan_is_not_replaced(tmp_path, capsys, name, write):
    write(name)
    before = contents(tmp_path)
    assert reconstruct(name) == 2
    assert "holds measured data" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_simulate_replaces_only_its_own_scan(tmp_path):
    exchange("measured.h5")
    before = contents(tmp_path)
    assert main(["simulate", "-o", "measured.h5"]) == 2
    assert contents(tmp_path) == before
    for rows in 1, 2:
        pj.ct.simulate_scan("scan.h5", size=32, rows=rows)
    assert len(pj.read("scan.h5:/simulation/truth")) == 2
    assert reconstruct("scan.h5") == 2


def test_an_output_that_now_holds_a_scan_too_is_not_replaced():
    assert reconstruct("x.h5") == 0
    with h5py.File("x.h5", "a") as file:
        file["raw"] = COUNTS
    assert reconstruct("x.h5") == 2


def test_a_file_of_unknown_origin_is_kept_under_another_name():
    for spare in "x.old.npy", "x.old1.npy":
        np.save("x.npy", sinograms := np.random.default_rng(len(spare)).random((2, 8, 12)))
        assert reconstruct("x.npy") == 0
        np.testing.assert_array_equal(np.load(spare), sinograms)
        assert np.load("x.npy").shape == (2, 8, 8)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "tif", "h5", "mrc"])
def test_a_command_runs_again_over_its_own_output(tmp_path, suffix):
    assert reconstruct(f"x.{suffix}") == 0
    first = contents(tmp_path)
    assert reconstruct(f"x.{suffix}", "--bin", "2") == 0
    second = contents(tmp_path)
    assert second.keys() == first.keys()
    assert second != first
