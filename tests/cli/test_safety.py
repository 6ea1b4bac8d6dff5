"""No command loses a file, hangs on a size, or fails for its console or its cache."""

import errno
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import segyio
import tifffile

import pair_jax as pj

RELEASED = Path(__file__).parents[1] / "runs" / "1" / "applications"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Copies of the tiny released runs, and inputs for the one named ``ct``."""
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "work"))
    os.rename("ct-scan", "ct")
    geometry = pj.Run("ct").application.geometry
    np.save("y.npy", np.ones(geometry.sinogram_shape))
    np.save("mask.npy", np.ones(len(geometry.angles)))
    np.save("angles.npy", geometry.angles)
    np.savetxt("allowed.txt", range(6), fmt="%d")
    Path("scan.toml").write_text('angles = "angles.npy"')
    os.mkdir("slices")
    for index, image in enumerate(pj.ct.phantoms(2, size=8)):
        tifffile.imwrite(f"slices/{index}.tif", image)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(command, line, cause):
    before = contents()
    code, printed, errors = command(*line.split())
    assert (code, printed, cause in errors) == (2, "", True), errors
    assert contents() == before
    return errors


@pytest.mark.parametrize(
    "line",
    [
        "simulate ct slices -o slices/1.tif",
        "simulate ct ct/examples.npz:test -o ct/examples.npz",
        "reconstruct ct y.npy -o ct/examples.npz",
        "reconstruct ct y.npy -o ct/checkpoint/x.npy",
        "reconstruct ct y.npy -o x.npy --report ct/report.html",
        "reconstruct ct y.npy -o slices/../y.npy",
        "reconstruct ct y.npy --mask mask.npy -o mask.npy",
        "reconstruct ct y.npy --angles angles.npy -o angles.npy",
        "reconstruct ct y.npy --geometry scan.toml -o angles.npy",
        "design ct --keep 2 --allowed allowed.txt -o allowed.txt",
        "design ct --keep 2 --measured allowed.txt -o allowed.txt",
        "train pairs --out pairs --resume --x pairs/examples.npz:test "
        "--y pairs/examples.npz:test_data",
    ],
)
def test_no_output_replaces_what_was_read(command, line):
    assert_refused(command, line, "an input")


def test_a_checkpoint_is_kept_under_any_number(command):
    os.mkdir("ct/checkpoint-2")
    pj.save(pj.load("ct"), "ct", overwrite=True)
    assert_refused(command, "reconstruct ct y.npy -o ct/checkpoint-3/x.npy", "an input")


@pytest.mark.parametrize(
    ("link", "target", "line", "cause"),
    [
        ("x.html", "x.npy", "reconstruct ct y.npy -o x.npy --report x.html", "clashes"),
        ("x.html", "y.npy", "reconstruct ct y.npy -o x.npy --report x.html", "an input"),
        ("x.txt", "ct/run.json", "design ct --keep 2 -o x.txt", "an input"),
        ("pairs/report.html", "pairs.npz", "evaluate pairs --data pairs.npz", "an input"),
    ],
)
def test_nor_does_one_through_a_link(command, link, target, line, cause):
    Path(link).symlink_to(Path(target).absolute())
    assert_refused(command, line, cause)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("simulate ct slices -o y.npy", "y.npy"),
        ("reconstruct ct y.npy -o mask.npy", "mask.npy"),
        ("evaluate pairs", "pairs"),
        ("train pairs --x pairs.npz --y pairs.npz --preset linear --out new", "new"),
    ],
)
def test_a_full_disk_is_one_short_error(command, monkeypatch, line, named):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    last = assert_refused(command, line, os.strerror(errno.ENOSPC)).splitlines()[-1]
    assert last.startswith(f"error: {named}")
    assert len(last) < 200


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("train seismic --models 1000000000", "100,000"),
        ("train pairs --width 1000000", "whole number from 1 to"),
        ("train ct --epochs 1000000000", "whole number from 1 to"),
        ("train ct --processes 1000000000", "65,536"),
        ("train ct --geometry wide.toml", "rays"),
        ("reconstruct ct y.npy -o x.npy --samples 1000000", "whole number from 2 to"),
        ("reconstruct ct y.npy -o x.npy --iterations 1000000000", "whole number from 0 to"),
        ("reconstruct ct y.npy -o x.npy --missing 0:1000000000000", "out of range"),
        ("reconstruct ct y.npy -o x.npy --noise nan", "from 0 to 1"),
        ("evaluate seismic --mlsi 1000000", "10,000"),
    ],
)
def test_a_size_past_its_limit_is_refused(command, line, cause):
    Path("wide.toml").write_text("size = 8\nrays = 8000000\nangles = [0, 90]")
    assert_refused(command, line, cause)


@pytest.mark.parametrize("encoding", ["ascii", "cp1251"])
def test_any_console_prints(command, monkeypatch, encoding):
    os.rename("ct", "中")
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, io.TextIOWrapper(io.BytesIO(), encoding))
    codes = [command(*line.split())[0] for line in ("info 中", "evaluate --help", "info 中文")]
    assert codes == [0, 0, 2]
    assert rb"8 \xd7 8" in sys.stdout.buffer.getvalue()
    assert rb"\u4e2d\u6587" in sys.stderr.buffer.getvalue()


def test_a_damaged_compile_cache_repairs_itself():
    script = """
import pair_jax as pj
pj.runs.keep_compiled_programs()
import jax
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # even so small a program
print(jax.jit(lambda x: 2 * x)(21))
"""

    def run():
        own = os.environ | {"PAIR_JAX_CACHE": "cache"}
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=own)
        return done.stdout.strip(), done.stderr

    clean = run()
    (entry,) = Path("cache").glob("*/*-cache")
    entry.write_bytes(cut := entry.read_bytes()[:100])
    assert run() == clean
    assert (clean[0], len(entry.read_bytes()) > len(cut)) == (b"42", True)


def test_only_ct_speaks_of_hounsfield_units(command):
    np.save("hounsfield.npy", 1000 * pj.ct.phantoms(2, size=8) - 1000)
    np.save("signed.npy", np.full((2, 3), -1000.0))
    assert "Hounsfield" in command("simulate", "ct", "hounsfield.npy", "-o", "a.npy")[2]
    code, _, errors = command("simulate", "pairs", "signed.npy", "-o", "b.npy")
    assert (code, "Hounsfield" in errors) == (0, False)


def test_a_seismic_run_places_segy_traces_by_their_headers():
    run, gathers = pj.Run("seismic"), np.load("seismic/observed.npy")[0]
    traces, field = gathers.reshape(-1, gathers.shape[-1])[::-1].copy(), segyio.TraceField
    segyio.tools.from_array2D("shots.sgy", traces, format=5, dt=8000)
    with segyio.open("shots.sgy", "r+", ignore_geometry=True) as file:
        for place, (shot, channel) in enumerate(list(np.ndindex(gathers.shape[:2]))[::-1]):
            file.header[place] = {field.FieldRecord: shot + 1, field.TraceNumber: channel + 1}
    np.testing.assert_array_equal(run.read("shots.sgy")[0], gathers)
    segyio.tools.from_array2D("short.sgy", traces, format=5, dt=4000)
    with pytest.raises(ValueError, match="4 ms"):
        run.read("short.sgy")
