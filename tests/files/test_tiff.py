"""A TIFF's values are those of the specification, whatever its encoding."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from pair_jax.files import checks, read, read_array, read_images

RAMP = (100 + 37 * np.arange(9)[:, None] + 11 * np.arange(14) ** 2).astype(np.uint16)
BYTES = (RAMP // 16).astype(np.uint8)


@pytest.fixture(params=["plain", "lzw", "mapped"])
def save(request, tmp_path, monkeypatch):
    if request.param == "mapped":
        monkeypatch.setattr(checks, "MAP_BYTES", 1)

    def write(array, **options):
        compression = "lzw" if request.param == "lzw" else None
        tifffile.imwrite(tmp_path / "a.tif", array, compression=compression, **options)
        return tmp_path / "a.tif"

    return write


@pytest.mark.parametrize("compression", ["lzw", "zlib", "zstd", "lzma"])
@pytest.mark.parametrize("dtype", ["<u2", ">u2", ">i4", ">f2", "<f4", ">f4", ">f8"])
@pytest.mark.parametrize("predictor", [False, True])
def test_byte_orders_and_predictors(tmp_path, compression, dtype, predictor):
    array = (RAMP // 2).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", array, compression=compression, predictor=predictor)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), RAMP // 2)


@pytest.mark.parametrize("compression", ["raw", "packbits", "group3", "group4", "tiff_ccitt"])
def test_one_bit_images_from_libtiff(tmp_path, compression):
    Image.fromarray(RAMP % 3 == 0).save(tmp_path / "a.tif", compression=compression)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), RAMP % 3 == 0, strict=True)


def test_twelve_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "MAP_BYTES", 1)
    tifffile.imwrite(tmp_path / "a.tif", RAMP, bitspersample=12, photometric="miniswhite")
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), 4095 - RAMP)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientations_agree_with_pillow(save, orientation):
    image = Image.fromarray(BYTES)
    image.getexif()[274] = orientation
    path = save([BYTES] * 2, extratags=[(274, "H", 1, orientation, False)])
    np.testing.assert_array_equal(read(path), [np.asarray(ImageOps.exif_transpose(image))] * 2)


def test_min_is_white(save, caplog):
    np.testing.assert_array_equal(read(save(BYTES, photometric="miniswhite")), 255 - BYTES)
    assert "MinIsWhite" in caplog.text
    np.testing.assert_array_equal(read(save(RAMP, photometric="miniswhite")), 65535 - RAMP)


def test_one_bit_is_white_unless_it_is_a_boolean_array_from_tifffile(tmp_path):
    mask = RAMP % 3 == 0
    tifffile.imwrite(tmp_path / "array.tif", mask)
    tifffile.imwrite(tmp_path / "scan.tif", mask, photometric="miniswhite", software="scanner")
    np.testing.assert_array_equal(read(tmp_path / "array.tif"), mask)
    np.testing.assert_array_equal(read(tmp_path / "scan.tif"), ~mask)


def test_palettes(save, caplog):
    falling = np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))
    np.testing.assert_array_equal(read(save(BYTES, colormap=falling)), 255 - BYTES)
    falling[0] = 0
    np.testing.assert_array_equal(read(save(BYTES, colormap=falling)), BYTES)
    assert "palette in colour" in caplog.text


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("cf=0\nc0=-32768.0\nc1=1.0", RAMP - 32768.0),
        ("cf=0\nc0=-100\nc1=2.5E-1\nzeroclip=true", np.maximum(RAMP / 4 - 100, 0)),
        ("cf=1\nc0=1\nc1=2\nc2=3", 1 + 2.0 * RAMP + 3.0 * RAMP * RAMP),
        ("cf=3\nc0=0\nc1=0\nc2=0\nc3=0\nc4=1.0E-9", 1e-9 * RAMP**4.0),
        ("cf=4\nc0=2\nc1=-0.001", 2 * np.exp(-0.001 * RAMP)),
        ("unit=mm", RAMP),
    ],
)
def test_imagej_calibration(save, settings, expected):
    path = save(RAMP, description=f"ImageJ=1.54f\n{settings}\n", metadata=None, byteorder=">")
    np.testing.assert_allclose(read(path), expected, rtol=1e-6)


def test_an_unknown_imagej_calibration_is_named(save):
    with pytest.raises(ValueError, match="ImageJ calibration"):
        read(save(RAMP, description="ImageJ=1.54f\ncf=21\n", metadata=None))


def test_pages_of_mixed_encodings_keep_their_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for i, compression in enumerate([None, "lzw", None, "lzw", "zlib"]):
            file.write(RAMP + i, compression=compression, metadata=None)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), [RAMP + i for i in range(5)])


def test_a_second_band_is_not_dropped(save):
    path = save(np.stack([RAMP, 2 * RAMP]), photometric="minisblack", planarconfig="separate")
    np.testing.assert_array_equal(read(path), [RAMP, 2 * RAMP])


def test_absent_tiles_are_not_zeros(tmp_path):
    tiles = iter([np.ones((16, 16), np.uint8), None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(16, 32), dtype="u1", tile=(16, 16))
    with pytest.raises(ValueError, match="never written"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("tag", "value", "message"),
    [("Compression", 32909, "no codec reads"), ("ImageLength", 2**31, "past the limit")],
)
def test_refusals_from_the_header(tmp_path, tag, value, message):
    tifffile.imwrite(tmp_path / "a.tif", RAMP, compression="lzw", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags[tag].overwrite(value)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "a.tif")


def test_a_folder_gives_each_notice_once(tmp_path, caplog):
    for i in range(3):
        tifffile.imwrite(tmp_path / f"{i}.tif", BYTES, photometric="miniswhite")
    read_images(tmp_path)
    assert len(caplog.records) == 1
