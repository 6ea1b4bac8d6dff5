import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pair_jax import files


@pytest.fixture(autouse=True)
def guarded_in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", x=np.arange(3.0))
    with files.guarded():
        yield


def write(path):
    with files.Writer(path, count=1) as writer:
        writer.write({"x": np.zeros((1, 2, 2))})


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("writer", [write, files.check_output, lambda p: files.write_text(p, "")])
def test_no_writer_replaces_what_was_read(link, writer):
    link("in.npz", "alias.npz")
    files.read("in.npz:x")
    for name in ("in.npz", "alias.npz", Path("in.npz").absolute(), "new/../in.npz"):
        with pytest.raises(ValueError, match="also an input"):
            writer(name)
    assert np.load("in.npz")["x"].tolist() == [0, 1, 2]


def test_a_claimed_output_is_refused_when_a_reader_comes_upon_it():
    Path("slices").mkdir()
    for index in range(3):
        tifffile.imwrite(f"slices/{index}.tif", np.ones((5, 5)))
    files.check_output("slices/2.tif")
    with pytest.raises(ValueError, match="2.tif: is also an input"):
        files.read_images("slices")


def test_a_file_named_in_settings_is_an_input():
    Path("angles.txt").write_text("0\n90\n")
    Path("scan.toml").write_text('angles = "angles.txt"')
    files.read_settings("scan.toml", ["angles"], lists=["angles"])
    for name in ("angles.txt", "scan.toml"):
        with pytest.raises(ValueError, match="also an input"):
            files.claim(name)


def test_two_outputs_cannot_share_a_file():
    os.symlink("out.npy", "page.html")
    files.check_output("out.npy")
    with pytest.raises(ValueError, match="clashes with the output out.npy"):
        files.claim("page.html")
    write("out.npy")


def test_only_its_owner_writes_in_a_protected_folder():
    files.write_text("run/report.html", "old")
    os.link("run/report.html", "twin.html")
    files.protect("run")
    for name in ("run/report.html", "run/deep/new.html", "twin.html"):
        with pytest.raises(ValueError, match="would change run"):
            files.write_text(name, "new")
    files.write_text("run/report.html", "new", own=True)
    assert Path("run/report.html").read_text() == "new"
    files.write_text("run-2/report.html", "elsewhere")


def test_an_owner_does_not_replace_what_was_read_either():
    files.read("in.npz")
    for place in ("in.npz", "."):
        with pytest.raises(ValueError, match="also an input"):
            files.check_unread(place, own=True)


@pytest.mark.parametrize("name", ["out.npy", "out.npz", "out.tif", "out.mat"])
@pytest.mark.parametrize("room", [10, 40], ids=["while_spooling", "while_saving"])
def test_a_full_disk_is_one_short_error_and_keeps_the_old_file(name, room):
    resource = pytest.importorskip("resource")
    Path(name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=f"^{name}: cannot be written .{{,80}}$"):
            write(name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path(name).read_text() == "old"
    assert sorted(os.listdir()) == ["in.npz", name]
