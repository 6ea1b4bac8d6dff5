"""From a scan's file to a volume's. By FBP, as the model is tested elsewhere."""

import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import pair_jax as pj
from pair_jax.cli import main
from pair_jax.files import Writer
from pair_jax.runs.applications.ct.scans import read_sinograms
from pair_jax.runs.settings import Measured

ANGLES, RAYS, ROWS, AXIS, FLAT = np.arange(0, 180, 3.0), 48, 4, 25.5, 40_000
FBP = "--method", "fbp"


@pytest.fixture
def reconstruct(capsys):
    def command(*arguments):
        capsys.readouterr()
        return main(["reconstruct", *map(str, arguments)]), capsys.readouterr().err

    return command


def write_scan(y, pixel=None):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = np.random.default_rng(0).poisson(FLAT * np.exp(-y))
        file["exchange/data_white"] = np.full((1, *y.shape[1:]), FLAT)
        file["exchange/theta"] = ANGLES
        if pixel:
            file["measurement/instrument/detector/x_actual_pixel_size"] = pixel
            file["measurement/instrument/detector/x_actual_pixel_size"].attrs["units"] = "m"


@pytest.fixture
def truth(make):
    objects = [make.ellipses(row, 0.6, count=3) for row in range(ROWS)]
    write_scan(np.stack([make.sinogram(o, ANGLES, RAYS, AXIS) for o in objects], axis=1), 2e-6)
    return np.array([make.image(shapes, RAYS, RAYS) for shapes in objects]) / 2e-6


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_a_scan_becomes_a_volume_in_its_own_units(reconstruct, truth):
    code, said = reconstruct("scan.h5", "-o", "volume.tif", *FBP)
    assert code == 0, said
    assert error(tifffile.imread("volume.tif"), truth) < 0.2
    assert all(" --" in line for line in said.splitlines())
    assert reconstruct("scan.h5", "-o", "two.npz", "--rows", "1:3", *FBP)[0] == 0
    np.testing.assert_allclose(np.load("two.npz")["x"], tifffile.imread("volume.tif")[1:3], atol=1)


def test_a_stopped_command_goes_on_unless_its_input_changed(reconstruct, truth, monkeypatch):
    monkeypatch.setattr("pair_jax.ct.scans.scan._BLOCK_ROWS", 2)
    line, write = ("scan.h5", "-o", "volume.h5", *FBP), Writer.write

    def stop():
        def once(self, *slices):
            write(self, *slices)
            raise OSError("the power went")

        with monkeypatch.context() as patch:
            patch.setattr(Writer, "write", once)
            assert reconstruct(*line)[0] == 2

    stop()
    assert not Path("volume.h5").exists()
    assert "Resuming volume.h5 after 2 of its 4 slices" in reconstruct(*line)[1]
    assert error(pj.read("volume.h5"), truth) < 0.2
    stop()
    os.utime("scan.h5", (0, 0))
    assert "Beginning volume.h5 again" in reconstruct(*line)[1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["scan.h5", "-o", "scan.h5"], "is also an input"),
        (["scan.h5", "--flats", "flat.npy", "-o", "flat.npy"], "is also an input"),
        (["scan.h5", "-o", "volume.png"], r".h5, .hdf5, .mrc"),
        (["flat.npy", "-o", "x.npy"], "Give a file of them with --angles"),
    ],
)
def test_refusals_leave_every_file_as_it_was(reconstruct, truth, flags, cause):
    np.save("flat.npy", np.full((ROWS, RAYS), FLAT))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, said = reconstruct(*flags, *FBP)
    assert (code, cause in said) == (2, True), said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_flags_may_stand_between_a_run_and_its_data(reconstruct, truth):
    pj.save(pj.ct.general_model(), "run")
    assert reconstruct("run", "-o", "volume.npy", *FBP, "scan.h5")[0] == 0
    assert error(np.load("volume.npy"), truth) < 0.2
    assert "run is a run. Name the data" in reconstruct("run", "-o", "x.npy")[1]
    assert "Name the data" in reconstruct("-o", "x.npy")[1]


def test_a_simulated_scan_reads_as_its_truth(reconstruct):
    assert main(["simulate", "-o", "scan.h5", "--seed", "1"]) == 0
    scan = pj.ct.read_scan("scan.h5")
    assert scan.geometry.offset == pytest.approx(2 * 256 / 75, abs=0.5)
    assert not scan.mask[:, 2 * 256 // 5].any()
    expected = pj.ct.projector(scan.geometry, matrix_free=True)(
        pj.read("scan.h5:/simulation/truth")
    )
    assert np.nanstd((scan.sinograms - expected) / scan.deviation) == pytest.approx(1, abs=0.15)
    assert main(["simulate", "scan.h5", "-o", "other.h5"]) == 2


def test_two_processes_share_the_rows(reconstruct, truth, start_two):
    line = "scan.h5", *FBP, "--rows", "0:3", "-o"
    processes = start_two(["reconstruct", *line, "shared.npy"])
    try:
        assert reconstruct(*line, "alone.npy")[0] == 0
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    np.testing.assert_allclose(np.load("shared.npy"), np.load("alone.npy"), atol=1)


def test_held_out_views_are_hidden_from_the_methods_and_scored(truth):
    scan = pj.ct.read_scan("scan.h5", rows=slice(2), missing="0:8", geometry={"ray_spacing": 1})
    seen = []

    def exact(rest):
        seen.append(np.isfinite(rest.deviation).any(axis=(0, 1)) | rest.mask.any(axis=(0, 1)))
        return truth[:2] * 2e-6

    check = pj.ct.hold_out(scan, {"half": lambda rest: exact(rest) / 2, "exact": exact})
    assert check.views.tolist() == list(range(12, 60, 8))
    assert not seen[0][check.views].any()
    assert (check.best, check.errors["half"]) == ("exact", pytest.approx(0.5, abs=0.02))
    assert check.noise < check.errors["exact"] < 0.05


def for_a_fixed_run(source, **flags):
    """Its sinograms, as a run for one centred geometry gets them."""
    geometry = pj.ct.Geometry(size=32, rays=RAYS, angles=ANGLES)
    if isinstance(source, np.ndarray):
        np.save("y.npy", source)
        source = "y.npy"
    reading = read_sinograms(None, geometry, None, Measured(source, **flags))
    return reading.convert(np.float32(reading.values))


def test_a_fixed_run_reads_projections_and_binned_scans(make, caplog):
    shapes = make.ellipses(0, 0.6, count=3)
    y = make.sinogram(shapes, ANGLES, RAYS)
    for_a_fixed_run(y.T)
    assert not caplog.text
    np.testing.assert_allclose(for_a_fixed_run(np.stack([y, 2 * y], axis=1))[1], 2 * y.T, 1e-6)
    write_scan(make.sinogram(shapes, ANGLES, RAYS // 2)[:, None])
    assert error(for_a_fixed_run("scan.h5")[0, 2:-2], y.T[2:-2]) < 0.07


def test_a_fixed_run_converts_and_centres_bare_arrays(make, caplog):
    shapes = make.ellipses(0, 0.6, count=3)
    y = make.sinogram(shapes, ANGLES, RAYS).T
    np.testing.assert_allclose(for_a_fixed_run(FLAT * np.exp(-y))[0], y, atol=1e-5)
    assert "like raw counts" in caplog.text
    moved = for_a_fixed_run(make.sinogram(shapes, ANGLES, RAYS, 26.5).T)
    assert error(moved[0, 4:-4], y[4:-4]) < 0.01
    assert re.search(r"seems to be at ray 26\.[45]", caplog.text)
    write_scan(make.sinogram(make.ellipses(0, 0.9), ANGLES, 80)[:, None])
    for_a_fixed_run("scan.h5")
    assert "wider than the run's field" in caplog.text


def test_an_axis_between_a_fixed_runs_rays_leaves_the_noise_white():
    noise = np.random.default_rng(0).standard_normal((RAYS, len(ANGLES)))
    moved = for_a_fixed_run(noise, centre=24)[0, 4:-4]
    assert moved.std() == pytest.approx(1, abs=0.05)
    assert abs(np.mean(moved[1:] * moved[:-1])) < 0.08


def test_tv_gets_the_rays_that_were_measured():
    noise = np.random.default_rng(0).standard_normal((RAYS, len(ANGLES))).astype(np.float32)
    np.save("y.npy", noise)
    geometry = pj.ct.Geometry(size=8, rays=RAYS, angles=ANGLES)
    reading = read_sinograms(None, geometry, None, Measured("y.npy", centre=23.8, own_rays=True))
    assert reading.keywords([0])["forward"].geometry.offset == pytest.approx(-0.3)
    np.testing.assert_allclose(reading.convert(reading.values)[0], noise, atol=1e-3)


def test_warnings_outlast_a_stop(reconstruct, make, monkeypatch):
    y = np.stack([make.sinogram(make.ellipses(0, 0.6, 3), ANGLES, RAYS)] * ROWS, axis=1)
    y[:, 0] = np.nan
    np.savez("scan.npz", data=y, angles=ANGLES)
    monkeypatch.setattr("pair_jax.ct.scans.scan._BLOCK_ROWS", 2)
    write = Writer.write

    def once(self, *slices):
        write(self, *slices)
        raise OSError("the power went")

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write", once)
        assert reconstruct("scan.npz", "-o", "x.npy", *FBP)[0] == 2
    code, said = reconstruct("scan.npz", "-o", "x.npy", *FBP)
    assert (code, "Resuming" in said, "NaN" in said) == (0, True, True), said
