"""NumPy, HDF5 and MATLAB files, and what all formats share."""

import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import io, sparse

from pair_jax import files
from pair_jax.files import checks, read_array, read_numbers

DATA = Path(__file__).parents[3] / "shared" / "data"
CUBE = np.arange(2 * 5 * 6).reshape(2, 5, 6)


def save_v73(path, arrays):
    """Write as MATLAB does: reversed axes, a class attribute and a 512-byte text block."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, (array, kind) in arrays.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save(path, array):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["a"] = array
    else:
        {
            ".npy": np.save,
            ".npz": np.savez_compressed,
            ".mat": lambda p, a: io.savemat(p, {"a": a}),
            ".tif": lambda p, a: tifffile.imwrite(p, a, photometric="minisblack"),
            ".png": lambda p, a: Image.fromarray(a[0]).save(p),
        }[path.suffix](path, array)
    return path


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat", ".tif"])
@pytest.mark.parametrize("dtype", [">f4", "<f8", ">u2", "i1"])
def test_any_dtype_order_and_case_of_extension(tmp_path, suffix, dtype):
    path = save(tmp_path / f"a{suffix}", np.asfortranarray(CUBE.astype(dtype)))
    array = read_array(path.rename(tmp_path / f"A{suffix.upper()}"))
    np.testing.assert_array_equal(array, CUBE)
    assert array.dtype.str[1:] == np.dtype(dtype).str[1:]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat", ".tif", ".png"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.9])
def test_truncated_files_are_named(tmp_path, suffix, kept):
    noise = np.random.default_rng(0).integers(0, 255, (5, 40, 40), np.uint8)
    path = save(tmp_path / f"cut{suffix}", noise)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut\.\w+: .*(damaged|empty)"):
        read_array(path)


def test_keys_are_given_preferred_or_listed(tmp_path):
    path = tmp_path / "at 12:30.npz"
    np.savez(path, x=CUBE, y=CUBE[0])
    assert read_array(f"{path}:y").shape == (5, 6)
    assert read_array(path, prefer=["absent", "y", "x"]).shape == (5, 6)
    for source in (path, f"{path}:z"):
        with pytest.raises(ValueError, match=r"x \(2, 5, 6\), y \(5, 6\)"):
            read_array(source)


def test_hdf5_paths_and_links(tmp_path):
    path = tmp_path / "scan.h5"
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["title"] = CUBE, "a scan"
        file["link"], file["broken"] = h5py.SoftLink("/exchange/data"), h5py.SoftLink("/gone")
    for key in ("", ":/exchange/data", ":exchange/data", ":data", ":link"):
        np.testing.assert_array_equal(read_array(f"{path}{key}"), CUBE)
    with pytest.raises(ValueError, match="holds text"):
        read_array(f"{path}:title")


def test_matlab_versions_agree(tmp_path):
    old, new, mask = tmp_path / "v5.mat", tmp_path / "v73.mat", CUBE[0] > 9
    io.savemat(old, {"scan": {"inner": {"y": CUBE}, "name": "hi"}, "mask": mask})
    save_v73(
        new,
        {
            "scan/inner/y": (CUBE, "int64"),
            "scan/name": (np.array([[104, 105]], np.uint16), "char"),
            "mask": (mask.astype(np.uint8), "logical"),
        },
    )
    for path in (old, new):
        np.testing.assert_array_equal(read_array(f"{path}:scan.inner.y"), CUBE)
        np.testing.assert_array_equal(read_array(path, prefer=["y"]), CUBE)
        np.testing.assert_array_equal(read_array(f"{path}:mask"), mask, strict=True)
        with pytest.raises(ValueError, match="holds text"):
            read_array(f"{path}:scan.name")


def test_sparse_matlab_matrices_become_dense(tmp_path):
    path = save(tmp_path / "a.mat", sparse.csc_array(np.eye(3)))
    np.testing.assert_array_equal(read_array(path), np.eye(3))


@pytest.mark.parametrize(
    ("name", "array", "message"),
    [
        ("a.npy", np.array([{}]), "never unpickled"),
        ("a.npz", np.array([{}]), "never unpickled"),
        ("a.npy", np.array(["a"]), "text"),
        ("a.npy", np.zeros((0, 3)), "empty"),
        *[(f"a.{end}", CUBE * 1j, "complex") for end in ("npy", "npz", "h5", "mat", "tif")],
    ],
)
def test_only_real_numbers_are_read(tmp_path, name, array, message):
    with pytest.raises(ValueError, match=message):
        read_array(save(tmp_path / name, array))


def test_pickles_unknown_types_and_absent_files(tmp_path):
    for name, message in [("a.npy", "pickle"), ("a.pkl", "unknown type")]:
        (tmp_path / name).write_bytes(pickle.dumps(CUBE))
        with pytest.raises(ValueError, match=message):
            read_array(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="absent.npz"):
        read_array(tmp_path / "absent.npz:x")


def test_huge_arrays_are_refused_from_the_header(tmp_path):
    shape = (10**5, 10**5)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", shape, "f4", chunks=True)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("a.h5", "a.npz"):
        with pytest.raises(ValueError, match="37.3 GiB, past the limit of 4 GiB"):
            read_array(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.tif", "v73.mat"])
def test_long_uncompressed_stacks_stay_on_disk(tmp_path, monkeypatch, name):
    monkeypatch.setattr(checks, "MAP_BYTES", 10)
    monkeypatch.setattr(checks, "MAX_BYTES", 10)
    if name == "v73.mat":
        save_v73(tmp_path / name, {"a": (CUBE, "int64")})
    else:
        save(tmp_path / name, CUBE.astype(">f4"))
    array = read_array(tmp_path / name)
    assert isinstance(array, np.memmap)
    np.testing.assert_array_equal(array, CUBE)


def test_importing_the_readers_loads_no_format_library():
    # By path, since the parent package imports JAX.
    code = f"""
import importlib.util, sys
spec = importlib.util.spec_from_file_location("files", {files.__file__!r})
sys.modules["files"] = module = importlib.util.module_from_spec(spec)
spec.loader.exec_module(module)
assert not {{"jax", "scipy", "h5py", "pydicom", "segyio", "tifffile", "PIL"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(not DATA.exists(), reason="needs the public data")
def test_measured_scans():
    disc = DATA / "htc2022" / "htc2022_07a_limited.mat"
    assert read_array(disc, prefer=["sinogram"]).shape == (61, 560)
    np.testing.assert_array_equal(read_numbers(disc), np.linspace(75, 105, 61))
    assert read_array(f"{DATA}/tooth/tooth.h5:/exchange/data").shape == (181, 2, 640)
