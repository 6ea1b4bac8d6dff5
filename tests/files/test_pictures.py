"""PGM, PNG and JPEG; NIfTI and MRC."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
from PIL import Image, ImageOps

from pair_jax.files import read, read_dataset, read_mask
from pair_jax.files.checks import BadFile

DATA = Path(__file__).parents[3] / "shared" / "data"
STACK = np.arange(3 * 5 * 6, dtype=np.int16).reshape(3, 5, 6)


@pytest.mark.parametrize("maximum", [100, 255, 1023, 4095, 65535])
def test_pgm_keeps_its_values(tmp_path, maximum):
    image = 10 + STACK[2].astype(int) * (maximum - 10) // 89
    header = f"\n# by a camera, 12 bits\n6 5\n{maximum}\n".encode()
    raster = image.astype(">u2" if maximum > 255 else "u1").tobytes()
    for content, expected in [
        (b"P5" + header + raster, image),
        (b"P2" + header + " \r\n".join(map(str, image.ravel())).encode() + b"\n", image),
    ]:
        (tmp_path / "a.pgm").write_bytes(content)
        np.testing.assert_array_equal(read(tmp_path / "a.pgm"), expected)
    (tmp_path / "a.pgm").write_bytes((b"P5" + header + raster) * 2)
    with pytest.raises(BadFile, match="more than one image"):
        read(tmp_path / "a.pgm")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"P5 2 2 255 abc", "truncated"),
        (b"P2 2 2 255 1 2 3", "truncated"),
        (b"P2 2 2 255 1 2 x 4", "damaged"),
        (b"P2 2 2 9 1 2 3 10", "maximum"),
        (b"P5 100000 100000 255 a", "past the limit"),
    ],
)
def test_faulty_pgm(tmp_path, content, message):
    (tmp_path / "a.pgm").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.pgm")


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_keeps_16_bits_in_any_number_of_channels(tmp_path, channels):
    image = STACK[1].astype(np.uint16) * 1001
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([image] * channels)))
    np.testing.assert_array_equal(read(tmp_path / "a.png"), image, strict=True)


def test_png_of_four_bits(tmp_path):
    def save(row):
        content = b"\x89PNG\r\n\x1a\n"
        header = struct.pack(">IIBBBBB", 4, 1, 4, 0, 0, 0, 0)
        for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(b"\0" + row), b"IEND"):
            content += struct.pack(">I", len(chunk) - 4) + chunk + zlib.crc32(chunk).to_bytes(4)
        (tmp_path / "a.png").write_bytes(content)
        return tmp_path / "a.png"

    assert read(save(b"\x01\x7f")).tolist() == [[0, 1, 7, 15]]
    assert read_mask(save(b"\x0f\xf0")).tolist() == [[False, True, True, False]]


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_exif_orientation(tmp_path, suffix):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = 6
    Image.fromarray(STACK[1].astype(np.uint8)).save(path, exif=exif)
    with Image.open(path) as image:
        np.testing.assert_array_equal(read(path), ImageOps.exif_transpose(image))
    assert read(path).shape == (6, 5)


@pytest.mark.parametrize("name", ["train.nii", "train.nii.gz", "TRAIN.NII"])
@pytest.mark.parametrize("order", "<>")
def test_nifti_is_scaled_and_sliced_along_its_third_axis(tmp_path, name, order):
    header = nibabel.Nifti1Header(endianness=order)
    image = nibabel.Nifti1Image(STACK.T[..., None], np.diag([-1, -1, 1, 1]), header, dtype="i2")
    image.header.set_slope_inter(0.5, -10)
    image.to_filename(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), STACK / 2 - 10)
    np.testing.assert_array_equal(read_dataset(tmp_path).train, STACK / 2 - 10)


@pytest.mark.parametrize(
    "change", [[[0, -1], [1, 1]], [[0, -1], [1, -1]], [[1, 1], [0, 1]], [[1, -1], [0, 1]]]
)
def test_nifti_slices_face_one_way_however_they_are_stored(tmp_path, change):
    image = nibabel.Nifti1Image(STACK.T, np.diag([-1, -1, 1, 1]))
    image.as_reoriented(np.array([*change, [2, 1]])).to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(read(tmp_path / "a.nii"), STACK)


@pytest.mark.parametrize("dtype", ["i1", ">i2", "<u2", ">f4"])
def test_mrc(tmp_path, dtype):
    with mrcfile.new(tmp_path / "a.mrc", STACK.astype(dtype)) as file:
        file.set_extended_header(np.ones(100, np.uint8))
    np.testing.assert_array_equal(read(tmp_path / "a.mrc"), STACK)


@pytest.mark.parametrize(("flags", "expected"), [(0, 200), (1, -56)])
def test_bytes_from_imod(tmp_path, flags, expected):
    mrcfile.write(tmp_path / "a.st", np.full((2, 2), -56, np.int8))
    with (tmp_path / "a.st").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", flags))
    assert read(tmp_path / "a.st")[0, 0] == expected


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mrc"])
@pytest.mark.parametrize("kept", [0.1, 0.9])
def test_truncated_volumes(tmp_path, name, kept):
    path, noise = tmp_path / name, np.random.default_rng(0).random((9, 9, 9), np.float32)
    if name == "a.mrc":
        mrcfile.write(path, noise)
    else:
        nibabel.Nifti1Image(noise, None).to_filename(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


@pytest.mark.skipif(not DATA.exists(), reason="needs the public data")
def test_a_microscopes_tilt_series():
    series = read(DATA / "tilt-series" / "HAADF.mrc")
    assert (series.shape, series.min(), series.max()) == ((77, 256, 256), -31908, 32325)
    assert read(DATA / "tilt-series" / "HAADF.rawtlt").shape == (77,)
