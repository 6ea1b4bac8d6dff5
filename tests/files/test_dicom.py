from pathlib import Path

import numpy as np
import pydicom
import pytest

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
