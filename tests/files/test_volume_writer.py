"""Volumes in each format, read back by that format's own library, and taken up after a stop."""

import io
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from pair_jax import files
from pair_jax.files.outputs import Voxel

VOLUME = np.random.default_rng(0).random((3, 4, 5), np.float32)
VOXEL = Voxel((2e-6, 5e-7, 5e-7), "m")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, job="a", count=3):
    with files.Writer(name, count=count, single=count == 1, voxel=VOXEL, job=job) as writer:
        start = writer.done
        writer.write({"x": VOLUME[start:count]})
    return start


def stop_after_two(name):
    def work():
        with files.Writer(name, count=3, voxel=VOXEL, job="a") as writer:
            writer.write({"x": VOLUME[:2]})
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.mrc", "v.npy"])
def test_a_stopped_volume_is_taken_up_and_the_old_one_kept_meanwhile(name):
    write(name, job="earlier", count=1)
    earlier = Path(name).read_bytes()
    stop_after_two(name)
    assert Path(name).read_bytes() == earlier
    assert write(name) == 2
    np.testing.assert_array_equal(files.read(name), VOLUME)
    assert [path.name for path in Path().iterdir()] == [name]
    write(name, count=1)
    np.testing.assert_array_equal(files.read(name), VOLUME[0])


def test_another_job_begins_again():
    stop_after_two("v.npy")
    assert write("v.npy", job="b") == 0


def test_each_format_holds_the_voxel_size(monkeypatch):
    for name in "v.tif", "v.h5", "v.mrc":
        write(name)
    with tifffile.TiffFile("v.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2, "um")
        assert file.pages[0].resolution == pytest.approx((2, 2))
    with h5py.File("v.h5") as file:
        np.testing.assert_allclose(file["images"].attrs["element_size_um"], [2, 0.5, 0.5])
    assert mrcfile.validate("v.mrc", io.StringIO())
    with mrcfile.open("v.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((5000, 5000, 20_000))
    monkeypatch.setattr("pair_jax.files.outputs._CLASSIC_TIFF", 0)
    write("big.tif")
    with tifffile.TiffFile("big.tif") as file:
        assert 'PhysicalSizeX="0.5"' in file.ome_metadata
        np.testing.assert_array_equal(file.asarray(), VOLUME)


def test_a_file_in_the_way_is_kept():
    Path("v.tif.partial").write_text("a download")
    with pytest.raises(ValueError, match="in the way"):
        files.check_output("v.tif")
    assert Path("v.tif.partial").read_text() == "a download"


def test_two_writers_do_not_share_a_volume():
    pytest.importorskip("fcntl")
    with files.Writer("v.npy", count=3, voxel=VOXEL, job="a") as writer:
        writer.write({"x": VOLUME[:1]})
        with pytest.raises(ValueError, match="another process"):
            write("v.npy", job="b")
        writer.write({"x": VOLUME[1:]})
    np.testing.assert_array_equal(np.load("v.npy"), VOLUME)


def test_a_volume_larger_than_the_disk_is_refused_with_its_first_slices():
    with pytest.raises(OSError, match="v.npy: cannot be written .it needs"):
        write("v.npy", count=10**15)
    assert not list(Path().iterdir())
