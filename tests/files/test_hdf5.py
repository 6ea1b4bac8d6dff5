"""HDF5's links, sources, filters and packing, and folders of keyed files."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io

from pair_jax import files
from pair_jax.files import read
from pair_jax.files.hdf5 import open_dataset

STACK = np.arange(1, 61, dtype=np.int16).reshape(2, 5, 6)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan").mkdir()


def save(path, **items):
    with h5py.File(path, "w") as file:
        file.update(items)


def virtual(count=2, **options):
    layout = h5py.VirtualLayout((count, 5, 6), STACK.dtype)
    for i, image in enumerate(STACK):
        save(f"scan/part{i}.h5", data=image)
        layout[i] = h5py.VirtualSource(f"part{i}.h5", "data", image.shape)[:5]
    with h5py.File("scan/whole.h5", "w") as file:
        file.create_virtual_dataset("images", layout, **options)
    return Path("scan/part1.h5")


def linked():
    save("scan/part.h5", **{"group/frames": STACK})
    save("scan/whole.h5", **{"entry/images": h5py.ExternalLink("part.h5", "group/frames")})
    with h5py.File("scan/whole.h5", "a") as file:
        file["entry/angles"] = [0, 90]
    return Path("scan/part.h5")


def external():
    Path("scan/raw.bin").write_bytes(b"head" + STACK.tobytes())
    with h5py.File("scan/whole.h5", "w") as file:
        file.create_dataset("images", STACK.shape, "i2", external=[("raw.bin", 4, STACK.nbytes)])
    return Path("scan/raw.bin")


@pytest.mark.parametrize("make", [virtual, linked, external])
def test_sources_are_read_guarded_and_missed(make):
    source = make()
    with files.guarded():
        np.testing.assert_array_equal(read("scan/whole.h5"), STACK)
        with pytest.raises(ValueError, match="also an input"):
            files.claim(source)
    source.write_bytes(source.read_bytes()[:50])
    with pytest.raises(ValueError, match=source.name):
        read("scan/whole.h5")
    source.unlink()
    for key in ("", ":images"):
        with pytest.raises(ValueError, match=f"{source.name}.* is missing"):
            read(f"scan/whole.h5{key}")


@pytest.mark.parametrize("items", [{"other": STACK[1]}, {"data": STACK[1, :3]}])
def test_a_source_without_its_values(items):
    save(virtual(), **items)
    with pytest.raises(ValueError, match="part1.h5:data is missing or too short"):
        read("scan/whole.h5")


def test_a_part_that_no_source_covers(caplog):
    virtual(3)
    with pytest.raises(ValueError, match="no source covers 30"):
        read("scan/whole.h5")
    virtual(3, fillvalue=-1)
    assert (read("scan/whole.h5")[2] == -1).all()
    assert "fill value, -1" in caplog.text


def test_sources_in_the_same_file_and_of_unlimited_length():
    with h5py.File("a.h5", "w") as file:
        source = h5py.VirtualSource(file.create_dataset("raw", data=STACK, maxshape=(None, 5, 6)))
        layout = h5py.VirtualLayout(STACK.shape, "i2", maxshape=(None, 5, 6))
        layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
        file.create_virtual_dataset("images", layout)
    np.testing.assert_array_equal(read("a.h5"), STACK)


def test_what_was_never_written_is_not_zero():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("nothing", STACK.shape, "f4")
        for name, fill in [("half", 0), ("marked", np.nan)]:
            file.create_dataset(name, STACK.shape, "f4", chunks=(1, 5, 6), fillvalue=fill)[0] = 1
        layout = h5py.VirtualLayout((5, 6), "f4")
        layout[:] = h5py.VirtualSource(file["half"])[0]
        file.create_virtual_dataset("written_part", layout)
    for key in ("nothing", "half"):
        with pytest.raises(ValueError, match="never written"):
            read(f"a.h5:{key}")
    assert np.isnan(read("a.h5:marked")[1]).all()
    assert read("a.h5:written_part").all()


def test_links_that_do_not_matter_may_be_broken_or_loop():
    links = {"log": h5py.ExternalLink("gone.h5", "/"), "a/up": h5py.SoftLink("/")}
    save("a.h5", frames=STACK, exposure=0.1, knot=h5py.SoftLink("/knot"), **links)
    np.testing.assert_array_equal(read("a.h5"), STACK)
    save("a.h5", data_01=STACK, data_02=h5py.ExternalLink("gone.h5", "/data"))
    with pytest.raises(ValueError, match="gone.h5:/data, which is missing"):
        read("a.h5")


def test_packed_values_whole_and_in_part(caplog):
    with h5py.File("a.h5", "w") as file:
        file["data"] = STACK
        file["data"].attrs.update(scale_factor=0.5, add_offset=[-3], _FillValue=8, slope=2)
    expected = np.where(STACK == 8, np.nan, STACK / 2 - 3)
    np.testing.assert_array_equal(read("a.h5"), expected)
    assert "slope = 2 of /data is not applied" in caplog.text
    with open_dataset(Path("a.h5"), "data") as values:
        np.testing.assert_array_equal(values[:, 1:3], expected[:, 1:3])


def test_a_compression_plugin_is_loaded_or_its_extra_is_named(monkeypatch):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=STACK, **hdf5plugin.Bitshuffle())
    np.testing.assert_array_equal(read("a.h5"), STACK)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: False)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(ValueError, match=r"install .\.\[hdf5\]"):
        read("a.h5")


@pytest.mark.parametrize("suffix", ["h5", "npz", "mat"])
def test_folders_of_keyed_files(suffix):
    write = {"h5": save, "npz": np.savez, "mat": lambda path, **items: io.savemat(path, items)}
    for number in (1, 2, 10):
        write[suffix](f"scan/s{number}.{suffix}", images=STACK[0] * number, dark=STACK[1] + number)
    np.save("scan/angles.npy", [0, 1, 2])
    for reader in (read, files.read_images):
        np.testing.assert_array_equal(reader("scan"), [STACK[0] * n for n in (1, 2, 10)])
        np.testing.assert_array_equal(reader("scan:dark"), [STACK[1] + n for n in (1, 2, 10)])


def test_training_and_test_sets_are_not_stacked():
    for name in ("train", "test"):
        save(f"scan/{name}.h5", images=STACK)
    with pytest.raises(ValueError, match="Name one of its files"):
        read("scan")
