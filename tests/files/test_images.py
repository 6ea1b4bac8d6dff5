"""TIFF and PNG, folders, resampling and data sets."""

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import io

from pair_jax.files import Writer, checks, read_array, read_dataset, read_images

STACK = np.random.default_rng(0).integers(0, 2**16, (5, 8, 8), np.uint16)
GREY = (STACK[0] >> 8).astype(np.uint8)


@pytest.mark.parametrize("suffix", ["png", "TIF"])
def test_folders_keep_depth_and_natural_order_among_strays(tmp_path, suffix):
    for number, image in zip([1, 2, 9, 10, 100], STACK, strict=True):
        Image.fromarray(image).save(tmp_path / f"Slice{number}.{suffix}")
    for stray in ("notes.txt", "Thumbs.db", f"._Slice1.{suffix}", "preview.jpg", "angles.npy"):
        (tmp_path / stray).write_text("stray")
    np.testing.assert_array_equal(read_array(tmp_path), STACK, strict=True)
    np.testing.assert_array_equal(read_images(tmp_path), STACK.astype(np.float32), strict=True)


def test_empty_mixed_and_uneven_folders(tmp_path):
    with pytest.raises(ValueError, match="holds no TIFF"):
        read_images(tmp_path)
    Image.fromarray(GREY).save(tmp_path / "a.png")
    Image.fromarray(GREY[:4]).save(tmp_path / "b.png")
    for read in (read_array, read_images):
        with pytest.raises(ValueError, match=r"b.png: has shape \(4, 8\)"):
            read(tmp_path)
    assert read_images(tmp_path, size=8).shape == (2, 8, 8)
    for name in ("a.tif", "b.tif"):
        tifffile.imwrite(tmp_path / name, GREY)
    with pytest.raises(ValueError, match="mixes 2 PNG and 2 TIFF"):
        read_images(tmp_path)


def test_a_folder_of_stacks_is_joined(tmp_path):
    tifffile.imwrite(tmp_path / "1.tif", STACK[:2])
    tifffile.imwrite(tmp_path / "2.tif", STACK[2:], photometric="minisblack")
    np.testing.assert_array_equal(read_images(tmp_path), STACK)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA"])
def test_grey_saved_as_colour(tmp_path, suffix, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(read_images(tmp_path), GREY[None])


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_colour_is_refused(tmp_path, suffix):
    Image.fromarray(np.dstack([GREY, GREY.T, GREY])).save(tmp_path / f"a.{suffix}")
    with pytest.raises(ValueError, match="in colour"):
        read_images(tmp_path)


def test_tiff_stacks_as_other_programs_write_them(tmp_path):
    for image in STACK:
        tifffile.imwrite(tmp_path / "appended.tif", image, append=True)
    tifffile.imwrite(tmp_path / "imagej.tif", STACK, imagej=True)
    first, *rest = map(Image.fromarray, STACK)
    first.save(tmp_path / "lzw.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_array(path), STACK, strict=True)
    tifffile.imwrite(tmp_path / "planes.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_array(tmp_path / "planes.tif"), STACK[:3])


@pytest.mark.parametrize("imagej", [False, True])
def test_a_cut_stack_is_not_read_as_a_shorter_one(tmp_path, imagej):
    path, stack = tmp_path / "a.tif", np.tile(STACK, (1, 8, 8))
    first, *rest = map(Image.fromarray, stack)
    if imagej:
        tifffile.imwrite(path, stack, imagej=True)
    else:
        first.save(path, save_all=True, append_images=rest)
    whole = path.read_bytes()
    for kept in np.linspace(0.1, 0.9, 9):
        path.write_bytes(whole[: int(kept * len(whole))])
        with pytest.raises(ValueError, match="truncated"):
            read_array(path)


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (STACK[0], STACK[:1]),
        (STACK[:, None], STACK),
        (STACK[..., None], STACK),
        (np.stack([STACK] * 3, -1), STACK),
        (np.dstack([STACK[0]] * 3), STACK[:1]),
        (np.moveaxis(STACK, 0, -1), STACK),
    ],
)
def test_channel_and_batch_axes(tmp_path, array, expected):
    np.savez(tmp_path / "a.npz", images=array, other=0)
    np.testing.assert_array_equal(read_images(tmp_path / "a.npz", size=8), expected)


@pytest.mark.parametrize("count", [3, 5])
def test_matlab_stacks_run_along_the_last_axis(tmp_path, caplog, count):
    io.savemat(tmp_path / "a.mat", {"x": np.moveaxis(STACK[:count], 0, -1)})
    np.testing.assert_array_equal(read_images(tmp_path / "a.mat"), STACK[:count])
    assert f"{count} images of 8x8" in caplog.text


def test_resampling_pads_and_does_not_alias(tmp_path, caplog):
    np.save(tmp_path / "stripes.npy", np.tile([0.0, 2.0], (45, 45)))
    (image,) = read_images(tmp_path / "stripes.npy", size=10)
    np.testing.assert_allclose(image[4:6, 1:-1], 1, atol=0.03)
    assert not image[[0, -1]].any()
    assert "from 45x90 to 10x10, padding" in caplog.text


def test_only_the_resampled_stack_must_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "MAX_BYTES", 400)
    for i, image in enumerate(STACK):
        tifffile.imwrite(tmp_path / f"{i}.tif", image)
    assert read_images(tmp_path, size=4).shape == (5, 4, 4)
    with pytest.raises(ValueError, match="past the limit"):
        read_images(tmp_path)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_non_finite_images_are_refused(tmp_path, value):
    np.save(tmp_path / "a.npy", [np.ones((8, 8)), np.full((8, 8), value)])
    with pytest.raises(ValueError, match="image 1 holds NaN or infinite"):
        read_images(tmp_path / "a.npy")


def test_splits_and_subjects(tmp_path):
    np.savez(tmp_path / "train.npz", images=STACK, subject=[7, 7, 8, 8, 9])
    (tmp_path / "train.txt").write_text("notes")
    (tmp_path / "test").mkdir()
    tifffile.imwrite(tmp_path / "test" / "a.tif", STACK[1])
    data = read_dataset(tmp_path)
    np.testing.assert_array_equal(data.train, STACK)
    np.testing.assert_array_equal(data.test, STACK[1:2])
    assert (data.ood, data.subjects.tolist()) == (None, [7, 7, 8, 8, 9])
    np.save(tmp_path / "ood.npy", STACK[:2, :6, :6])
    with pytest.raises(ValueError, match=r"ood.npy: its images are \(6, 6\)"):
        read_dataset(tmp_path)
    assert read_dataset(tmp_path, size=8).ood.shape == (2, 8, 8)


def test_subjects_may_be_names_and_must_match_the_images(tmp_path):
    names = ["ann", "ann", "bo", "bo", "cy"]
    np.savez(tmp_path / "a.npz", x=STACK, subject=names)
    io.savemat(tmp_path / "a.mat", {"x": STACK, "subject": np.array(names, object)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["subject"] = STACK, names
    for path in tmp_path.iterdir():
        assert read_dataset(path).subjects.tolist() == names
    np.savez(tmp_path / "a.npz", x=STACK, subject=[1, 2])
    with pytest.raises(ValueError, match="2 labels for 5 images"):
        read_dataset(tmp_path / "a.npz")


def test_2detect_ranges_and_modes(tmp_path, caplog):
    for number in (1, 5000, 5001, 5521, 6370):
        for mode in (1, 2):
            folder = tmp_path / f"slice{number:05}" / f"mode{mode}"
            folder.mkdir(parents=True)
            tifffile.imwrite(folder / "reconstruction.tif", np.full((8, 8), number * mode, "f4"))
    data = read_dataset(tmp_path, size=4)
    np.testing.assert_allclose(data.train[:, 0, 0], [2, 10000])
    np.testing.assert_allclose(data.ood[:, 0, 0], [11042, 12740])
    assert "skipped 1 slices" in caplog.text
    assert read_dataset(f"{tmp_path}:mode1").train[:, 0, 0].tolist() == [1, 5000]
    with pytest.raises(ValueError, match="mode3/reconstruction.tif"):
        read_dataset(f"{tmp_path}:mode3")


def save_as_matlab(path, array):
    io.savemat(path, {"images": array})
    path.write_bytes(b"MATLAB 5.0 MAT-file, Platform: GLNXA64".ljust(116) + path.read_bytes()[116:])


@pytest.mark.parametrize("shape", [(9, 6, 8), (2, 8, 6), (8, 8, 8), (3, 6, 8), (1, 6, 8)])
def test_matlabs_own_stacks_run_along_the_last_axis_whatever_their_shape(tmp_path, shape):
    stack = np.random.default_rng(0).integers(0, 99, shape)
    for array in (np.moveaxis(stack, 0, -1), np.moveaxis(stack, 0, -1)[:, :, None]):
        save_as_matlab(tmp_path / "a.mat", array)
        np.testing.assert_array_equal(read_images(tmp_path / "a.mat"), stack)


def test_scipys_stacks_are_settled_by_the_size_or_refused(tmp_path):
    stack, path = np.random.default_rng(0).integers(0, 99, (20, 6, 8)), tmp_path / "a.mat"
    for array in (stack, np.moveaxis(stack, 0, -1)):
        io.savemat(path, {"images": array})
        np.testing.assert_array_equal(read_images(path, size=8)[:, 1:7], stack)
        np.testing.assert_array_equal(read_images(path, like=(6, 8)), stack)
        with pytest.raises(ValueError, match="along the last axis or"):
            read_images(path, size=5)


def test_our_own_matlab_output_reads_back(tmp_path):
    cube = np.random.default_rng(0).integers(0, 99, (8, 8, 8))
    with Writer(tmp_path / "a.mat", count=8) as writer:
        writer.write({"x": cube})
    np.testing.assert_array_equal(read_images(tmp_path / "a.mat"), cube)


def test_one_preview_does_not_stand_for_a_folder_of_arrays(tmp_path):
    for i, image in enumerate(STACK):
        np.save(tmp_path / f"{i}.npy", image)
    Image.fromarray(GREY).save(tmp_path / "preview.png")
    np.testing.assert_array_equal(read_images(tmp_path), STACK)
