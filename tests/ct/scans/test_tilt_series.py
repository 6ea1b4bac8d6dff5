"""What a tilt series states of its angles, and shows of its contrast and its axis."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest

from pair_jax import ct

TILTS, STILL = np.arange(-60.0, 61, 6), np.zeros((21, 2))
AS_IT_IS = {"align": False, "tilt_axis": 0, "centre": 23.5}


def series(images, tilts=TILTS):
    mrcfile.write("series.mrc", np.float32(images), overwrite=True)
    if tilts is not None:
        np.savetxt("series.rawtlt", tilts)
    return "series.mrc"


@pytest.fixture(scope="module")
def grains(make):
    return make.tilt_series(TILTS, STILL, 0)


@pytest.fixture(scope="module")
def slab(grains):
    """Line integrals of grains in a film that fills the view."""
    return 0.05 * grains + 0.5 / np.cos(np.radians(TILTS))[:, None, None]


@pytest.mark.parametrize(
    ("records", "layout"),
    [
        (np.c_[TILTS, np.zeros((21, 31))].astype("<f4"), (0, 32)),
        (np.c_[np.zeros(21), TILTS, np.ones(21)].astype("<f4"), (1, 2)),
        (np.c_[100 * TILTS, np.zeros((21, 2))].astype("<i2"), (6, 5)),
    ],
    ids=["FEI", "Agard", "SerialEM"],
)
def test_tilts_are_read_from_the_extended_header(grains, records, layout):
    with mrcfile.open(series(grains, None), "r+") as file:
        file.set_extended_header(records.view("V1").ravel())
    with Path("series.mrc").open("r+b") as file:
        file.seek(128)
        file.write(np.array(layout, "<i2").tobytes())
    np.testing.assert_allclose(ct.open_scan("series.mrc", **AS_IT_IS).geometry.angles, TILTS)


@pytest.mark.parametrize("name", ["series.mrc.mdoc", "series.mdoc"])
def test_an_mdoc_file_gives_the_tilts_and_the_pixel_size(grains, name):
    sections = [f"[ZValue = {z}]\r\nTiltAngle = {tilt}\r\n" for z, tilt in enumerate(TILTS)]
    Path(name).write_text("PixelSpacing = 2.5\r\n" + "\r\n".join(sections[::-1]))
    scan = ct.open_scan(series(grains, None), **AS_IT_IS)
    np.testing.assert_allclose(scan.geometry.angles, TILTS)
    assert scan.voxel == pytest.approx((2.5, 2.5, 2.5))


@pytest.mark.parametrize("is_bright", [True, False])
def test_a_slabs_contrast_and_vacuum_follow_from_how_it_thickens(slab, is_bright):
    images = 70 + 100 * slab if is_bright else 5000 * np.exp(-slab)
    found = ct.read_scan(series(images), **AS_IT_IS).sinograms.transpose(2, 0, 1)
    np.testing.assert_allclose(found / (100 if is_bright else 1), slab, atol=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_normalised_images_keep_every_pixel_and_their_object_is_positive(grains, sign):
    images = sign * grains + np.random.default_rng(0).normal(0, 0.05, grains.shape)
    scan = ct.read_scan(series((images - images.mean()) / images.std()), **AS_IT_IS)
    assert scan.mask.all()
    assert np.corrcoef(scan.sinograms.transpose(2, 0, 1).ravel(), grains.ravel())[0, 1] > 0.95


@pytest.mark.parametrize("given", [12, -12])
def test_a_tilt_axis_is_right_whichever_row_is_counted_first(make, grains, given):
    path = series(make.tilt_series(TILTS, STILL, 12))
    found = ct.read_scan(path, **AS_IT_IS | {"tilt_axis": given}).sinograms.transpose(2, 0, 1)
    assert np.linalg.norm(np.nan_to_num(found - grains)) < 0.03 * np.linalg.norm(grains)


def layer(make, tilt=0.0, depth=0.0):
    """Four rows of grains within 8 pixels of a plane, in a view of 64."""
    turn, rows = np.exp(1j * np.radians(tilt)), []
    for rng in map(np.random.default_rng, range(4)):
        places = (
            rng.uniform(-2.4, 2.4, 60) + 1j * (rng.uniform(-0.2, 0.2, 60) + depth / 32)
        ) * turn
        rows += [make.sinogram([[1, p.real, p.imag, 0.05, 0.05, 0] for p in places], TILTS, 64)] * 4
    return np.stack(rows, axis=1) + 0.3 / np.cos(np.radians(TILTS - tilt))[:, None, None]


@pytest.mark.parametrize(("tilt", "depth"), [(0, 0), (9, 4)])
def test_a_slab_is_solved_in_its_own_layer(make, tilt, depth):
    told = AS_IT_IS | {"centre": 31.5, "values": "integrals"}
    scan = ct.open_scan(series(layer(make, tilt, depth)), **told)
    assert scan.shape[::2] == (16, 64)
    left = tilt + scan.geometry.angles[0] - TILTS[0]
    off = abs(scan.geometry.depth_offset - depth) + 32 * abs(np.tan(np.radians(left)))
    assert 16 + 2 * off <= scan.shape[1] <= 16 + 2 * off + 12
    assert abs(left) <= 2 / 3 * tilt


def test_a_slabs_thickness_can_be_given_and_its_flicker_is_subtracted(make):
    images, flicker = layer(make), np.random.default_rng(0).normal(0, 0.1, (21, 1, 1))
    told = AS_IT_IS | {"centre": 31.5, "values": "integrals", "thickness": 20}
    scan = ct.read_scan(series(images + flicker), **told)
    assert scan.cropped(np.zeros(scan.geometry.image_shape)).shape == (20, 64)
    left = np.mean(scan.sinograms.transpose(2, 0, 1) - images, axis=(1, 2))
    assert np.diff(left, 2).std() < 0.2 * np.diff(flicker.ravel(), 2).std()
