import os
import tracemalloc

import numpy as np
import pytest

from pair_jax.files import Writer, check_output, read_array, write_text

X = np.arange(3 * 5 * 4, dtype=np.float32).reshape(3, 5, 4)
SUFFIXES = [".npy", ".npz", ".tif", ".TIFF", ".mat"]


def write(path, batches, **options):
    with Writer(path, **options) as writer:
        for batch in batches:
            writer.write(batch)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_batches_round_trip(tmp_path, suffix):
    path = tmp_path / "new" / f"out{suffix}"
    write(path, [{"x": x, "flagged": x[:, 0, 0] > 0} for x in (X[:2], X[2:])], count=3)
    np.testing.assert_array_equal(read_array(path, prefer=["x"]), X, strict=True)
    if suffix == ".npz":
        assert read_array(f"{path}:flagged").tolist() == [False, True, True]
    write(path, [{"y": X[:1], "misfit": np.ones(1)}], count=1, single=True, main="y")
    np.testing.assert_array_equal(read_array(path, prefer=["y"]), X[0], strict=True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_interrupted_run_keeps_the_old_file(tmp_path, suffix):
    def interrupted():
        yield {"x": X[:1]}
        raise KeyboardInterrupt

    path = tmp_path / f"out{suffix}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write(path, interrupted(), count=3)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.npy"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="out.npy: cannot be written .No space"):
        write(path, [{"x": X}], count=3)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize(
    "rest", [[], [{"x": X}], [{"x": X[:2, :2]}], [{"y": X[:2]}], [{"x": X[:2], "y": X[:1]}]]
)
def test_batches_that_do_not_add_up_write_nothing(tmp_path, rest):
    with pytest.raises(ValueError, match="out.npz"):
        write(tmp_path / "out.npz", [{"x": X[:1]}, *rest], count=3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".tif"])
def test_memory_stays_below_the_size_of_the_file(tmp_path, suffix):
    path, batch = tmp_path / f"out{suffix}", {"x": np.ones((1, 1024, 1024), np.float32)}
    write(path, [batch], count=1)  # Imports are not what is measured.
    tracemalloc.start()
    write(path, [batch] * 32, count=32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4


def test_outputs_are_checked_early(tmp_path):
    source = tmp_path / "in.npz"
    source.touch()
    check_output(tmp_path / "new" / "out.NPY")
    assert list(tmp_path.iterdir()) == [source]
    with pytest.raises(ValueError, match="End it in .npy"):
        check_output(tmp_path / "out.png")
    with pytest.raises(OSError, match="is a folder"):
        check_output(tmp_path)
    with pytest.raises(OSError, match="is a file, not a folder"):
        check_output(source / "out.npy")


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions and links")
def test_text_keeps_permissions_and_links(tmp_path):
    path, plain, link = tmp_path / "a.txt", tmp_path / "plain", tmp_path / "link"
    plain.touch()
    write_text(path, "old")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    write_text(link, "90°\n")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("90°\n".encode(), 0o640)
