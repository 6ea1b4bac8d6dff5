"""Measured scans and geometry files, through the commands."""

import json
import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage

import pair_jax as pj
from pair_jax.ct.scans.formats import open_described
from pair_jax.ct.scans.recording import Decisions
from pair_jax.report.metrics import rre


@pytest.fixture(autouse=True)
def few_phantoms(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "pair_jax.runs.applications.ct.application._COUNTS", {"train": 100, "test": 2}
    )
    monkeypatch.setattr("pair_jax.ct.scans.calibration._CALIBRATION_SIZE", 32)


def test_raw_counts_with_an_off_centre_axis(command):
    # Smooth, or the run's pixels, which are four times as wide, could not hold it.
    image = 0.02 * scipy.ndimage.gaussian_filter(pj.ct.phantoms(1, size=64)[0], 2)
    geometry = pj.ct.Geometry(size=64, rays=96, angles=np.arange(0, 180, 2), offset=6.5)
    flat = np.linspace(900, 1100, 96)
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = (50 + flat * np.exp(-pj.ct.projector(geometry)(image).T))[:, None]
        file["exchange/data_white"] = np.tile(50 + flat, (3, 1, 1))
        file["exchange/data_dark"] = np.full((2, 1, 96), 50, np.uint16)
        file["exchange/theta"] = np.radians(geometry.angles)
    code, _, errors = command(
        "train", "ct", "--geometry", "scan.h5", "--size", 24, "--preset", "linear"
    )
    assert (code, bool(re.search(r"at ray (40\.9|41\.0)", errors)), "radians" in errors) == (
        0,
        True,
        True,
    ), errors
    truth = np.pad(image, 16).reshape(1, 24, 4, 24, 4).mean(axis=(2, 4))
    for flags, good in (([], True), (["--centre", 47.5], False)):
        assert (
            command("reconstruct", "runs/ct", "scan.h5", "--method=tv", "-ox.npy", *flags)[0] == 0
        )
        assert (rre(np.load("x.npy")[None], truth) < 0.15) == good


def test_a_helsinki_file_gives_its_geometry(tmp_path):
    parameters = {"angles": [10, 10.5, 11], "pixelSizePost": 0.2}
    parameters |= {"distanceSourceOrigin": 400, "distanceSourceDetector": 500}
    sinogram = np.arange(3 * 560.0).reshape(3, 560)
    scipy.io.savemat(
        "scan.mat", {"CtDataLimited": {"sinogram": sinogram, "parameters": parameters}}
    )
    scan = pj.ct.read_scan("scan.mat", clean=False)
    np.testing.assert_array_equal(scan.sinograms[0], sinogram.T)
    assert (scan.geometry.source_distance, scan.geometry.detector_distance) == (400, 100)
    assert scan.geometry.pixel_size == pytest.approx(0.16)
    assert open_described("scan.mat", None, Decisions()).field == pytest.approx(512 * 0.16)
    assert open_described("scan.mat:sinogram", None, Decisions()) is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_toml_file_describes_a_fan_beam(command, tmp_path, encoding):
    lines = [
        "[geometry]",
        "size = 12",
        "rays = 24",
        "source_distance = 40",
        "detector_distance = 20",
    ]
    lines += ["angles = { start = 0, stop = 350, step = 10 }"]
    (tmp_path / "fan.toml").write_bytes("\r\n".join(lines).encode(encoding))
    assert command("train", "ct", "--geometry", "fan.toml", "--preset", "linear")[0] == 0
    geometry = json.loads((tmp_path / "runs/ct/run.json").read_text())["geometry"]
    assert (geometry["angles"], geometry["source_distance"]) == (list(range(0, 360, 10)), 40)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ray = 4", "Did you mean rays?"),
        ("rays: 4", "not valid TOML"),
        ("size = 4000", "size must be from 8 to 256"),
        ("rays = 100000", "past the limit"),
        ("angles = { start = 0, stop = 3.14, count = 90 }", "radians"),
        ("angles = { start = 0, stop = 9, step = 0 }", "must be a list"),
        ('pixel_size = "1 mm"', "finite number"),
    ],
)
def test_a_bad_geometry_file_names_its_fault(command, tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    code, _, errors = command("train", "ct", "--geometry", "bad.toml")
    assert (code, "bad.toml" in errors, cause in errors) == (2, True, True), errors
    assert not (tmp_path / "runs").exists()


def test_a_scans_flags_need_a_size_free_run(command, run):
    code, _, errors = command("reconstruct", run, "scan.h5", "-ox.npy", "--no-clean")
    assert (code, "--no-clean needs a size-free run" in errors) == (2, True), errors
