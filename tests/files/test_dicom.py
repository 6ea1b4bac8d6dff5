from pathlib import Path

import numpy as np
import pydicom
import pytest
from imagecodecs import jpeg2k_encode, jpeg8_encode, jpegls_encode

from pair_jax.files import read_array, read_images

DATA = Path(__file__).parents[3] / "shared" / "data" / "dicom"


def save(path, pixels, **attributes):
    data = pydicom.Dataset()
    data.SOPClassUID, data.Modality = pydicom.uid.CTImageStorage, "CT"
    data.SeriesInstanceUID = "1.2.3"
    data.set_pixel_data(np.array(pixels, np.int16), "MONOCHROME2", 16)
    data.update(attributes)
    data.save_as(path, enforce_file_format=True)
    return path


def item(**attributes):
    data = pydicom.Dataset()
    data.update(attributes)
    return [data]


def test_rescale_and_padding(tmp_path):
    pixels = [[0, 512], [-2000, 600]]
    path = save(tmp_path / "a.DCM", pixels, RescaleSlope=2, RescaleIntercept=-1024)
    data = pydicom.dcmread(path)
    data.add_new("PixelPaddingValue", "US", 2**16 - 2000)
    data.save_as(path)
    assert read_array(path).tolist() == [[-1024, 0], [-1000, 176]]
    assert read_images(path).tolist() == [[[0, 1000], [0, 1176]]]


def test_undeclared_padding_in_the_corners(tmp_path):
    path = save(tmp_path / "a.dcm", [[-3024, 5], [-1010, -3024]])
    assert read_array(path).tolist() == [[-1000, 5], [-1010, -1000]]


def test_a_series_is_ordered_by_position(tmp_path):
    for number, depth in enumerate([10, -5, 2]):
        pixels, position = np.full((2, 2), depth), [0, 0, depth]
        save(tmp_path / f"IM{number}", pixels, ImagePositionPatient=position, InstanceNumber=number)
    (tmp_path / "IM0 copy").write_bytes((tmp_path / "IM0").read_bytes())
    (tmp_path / "README").write_text("stray")
    save(tmp_path / "scout", np.ones((3, 3)), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    assert read_array(tmp_path)[:, 0, 0].tolist() == [-5, 2, 10]
    save(tmp_path / "other", np.ones((2, 2)), SeriesInstanceUID="1.2.4")
    with pytest.raises(ValueError, match="mixes 2 DICOM series"):
        read_array(tmp_path)


def test_frames_have_their_own_rescale_and_position(tmp_path):
    frames = [
        item(
            PixelValueTransformationSequence=item(RescaleSlope=slope, RescaleIntercept=-10),
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, -slope]),
        )[0]
        for slope in (1, 2)
    ]
    path = save(tmp_path / "a.dcm", np.ones((2, 3, 3)), PerFrameFunctionalGroupsSequence=frames)
    assert read_array(path)[:, 0, 0].tolist() == [-8, -9]


@pytest.mark.parametrize("kept", [50, 200, 400, 2000])
def test_a_truncated_slice_is_not_skipped(tmp_path, kept):
    whole = save(tmp_path / "a.dcm", np.ones((40, 40))).read_bytes()
    (tmp_path / "cut.dcm").write_bytes(whole[:kept])
    for source in (tmp_path, tmp_path / "cut.dcm"):
        with pytest.raises(ValueError, match="cut.dcm: .*truncated"):
            read_array(source)


@pytest.mark.skipif(not DATA.exists(), reason="needs the public data")
@pytest.mark.parametrize(
    ("name", "count"), [("693_UNCR.dcm", 1), ("eCT_Supplemental.dcm", 2), ("chest-series", 6)]
)
def test_clinical_files(name, count):
    assert -1300 < read_array(DATA / name).min() <= -1000  # noisy air, and no padding value
    images = read_images(DATA / name, size=52)
    assert images.shape == (count, 52, 52)
    assert not images[:, 0, 0].any()


@pytest.mark.parametrize(
    ("attributes", "shift"),
    [
        ({}, 1000),
        ({"RescaleType": "HU"}, 1000),
        ({"RescaleType": "MGML"}, 0),
        *[({"Modality": modality}, 0) for modality in ("MR", "PT", "CR", "DX", "NM", "OT")],
    ],
)
def test_only_hounsfield_units_are_shifted(tmp_path, attributes, shift):
    pixels = np.array([[0, 7], [40, 600]])
    path = save(tmp_path / "a.dcm", pixels, RescaleSlope=0.5, RescaleIntercept=-9, **attributes)
    np.testing.assert_array_equal(read_images(path)[0], pixels / 2 - 9 + shift)


def test_other_modalities_pad_with_zero_and_are_not_inverted(tmp_path, caplog):
    pixels = [[-5, 7], [40, 600]]
    path = save(tmp_path / "a.dcm", pixels, Modality="CR", PhotometricInterpretation="MONOCHROME1")
    data = pydicom.dcmread(path)
    data.add_new("PixelPaddingValue", "SS", -5)
    data.save_as(path)
    assert read_array(path).tolist() == [[0, 7], [40, 600]]
    assert "MONOCHROME1" in caplog.text


def compressed(path, frames, syntax, encode):
    data = pydicom.Dataset()
    data.SOPClassUID, data.Modality = pydicom.uid.MRImageStorage, "MR"
    data.set_pixel_data(frames, "MONOCHROME2", 12)
    data.PixelData = pydicom.encaps.encapsulate([encode(frame) for frame in frames])
    data["PixelData"].VR, data["PixelData"].is_undefined_length = "OB", True
    data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    data.save_as(path, enforce_file_format=True)
    return path


def twelve_bits(frame):
    return frame.astype(np.uint16) & 0xFFF


ENCODERS = {
    "JPEGLosslessSV1": lambda f: jpeg8_encode(twelve_bits(f), lossless=True, bitspersample=12),
    "JPEGLSLossless": lambda f: jpegls_encode(f.astype(np.uint16)),
    "JPEG2000Lossless": lambda f: jpeg2k_encode(f, codecformat="j2k", bitspersample=12),
}


@pytest.mark.parametrize("syntax", ENCODERS)
@pytest.mark.parametrize(("dtype", "least"), [(np.uint16, 0), (np.int16, -2000)])
def test_lossless_compression(tmp_path, syntax, dtype, least):
    frames = np.random.default_rng(0).integers(least, least + 4000, (2, 40, 36), dtype)
    path = compressed(tmp_path / "a.dcm", frames, syntax, ENCODERS[syntax])
    np.testing.assert_array_equal(read_array(path), frames)
    compressed(path, frames, syntax, lambda frame: ENCODERS[syntax](frame)[:900])
    with pytest.raises(ValueError, match="truncated"):
        read_array(path)


def test_twelve_bit_jpeg_and_video(tmp_path):
    frames = np.arange(0, 4096, 8, dtype=np.uint16).reshape(2, 16, 16)
    path = tmp_path / "a.dcm"
    compressed(path, frames, "JPEGExtended12Bit", lambda f: jpeg8_encode(f, 100, bitspersample=12))
    np.testing.assert_allclose(read_array(path), frames, atol=2)
    with pytest.raises(ValueError, match="no codec reads its compression, MPEG2"):
        read_array(compressed(path, frames, "MPEG2MPML", np.ndarray.tobytes))
