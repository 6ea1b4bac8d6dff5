"""One scan, written as each kind of instrument writes it, must read the same."""

import tracemalloc
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from pair_jax import ct

ANGLES, RAYS, FLAT, DARK = np.arange(0.0, 180, 9), 24, 30_000, 100
AS_IT_IS = {"clean": False, "centre": 11.5}


@pytest.fixture(scope="module")
def y(make):
    """``(angles, rows, rays)``"""
    rows = [make.sinogram(make.ellipses(seed, 0.7), ANGLES, RAYS) for seed in range(5)]
    return np.stack(rows, axis=1)


def frames(y, flat=FLAT):
    return np.round(DARK + (flat - DARK) * np.exp(-y)).astype(np.uint16)


def field(level, count=3):
    return np.full((count, 5, RAYS), level, np.uint16)


def assert_reads(y, source, **options):
    scan = ct.read_scan(source, **AS_IT_IS | options)
    np.testing.assert_allclose(scan.sinograms, y.transpose(1, 2, 0), atol=2e-3)
    np.testing.assert_allclose(scan.geometry.angles, ANGLES, atol=1e-9)
    return scan


def exchange(y, axes="theta:y:x", theta=ANGLES, units=None, **others):
    order = [["theta", "y", "x"].index(name) for name in axes.split(":")]
    with h5py.File("scan.h5", "w") as file:
        arrays = {"data": frames(y), "data_white": field(FLAT), "data_dark": field(DARK)}
        for name, array in arrays.items():
            file[f"exchange/{name}"] = array.transpose(order)
            file[f"exchange/{name}"].attrs["axes"] = np.bytes_(axes)
        if theta is not None:
            file["exchange/theta"] = theta
            file["exchange/theta"].attrs.update({"units": units} if units else {})
        for name, (value, unit) in others.items():
            file[f"measurement/instrument/{name}"] = value
            file[f"measurement/instrument/{name}"].attrs["units"] = unit
    return "scan.h5"


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x", "x:y:theta", "theta:x:y"])
def test_data_exchange_in_any_stated_order(y, axes):
    scan = assert_reads(y, exchange(y, axes))
    expected = (frames(y) - DARK).transpose(1, 2, 0) ** -0.5
    np.testing.assert_allclose(scan.deviation, expected, rtol=1e-5)
    assert_reads(y[:, [3, 0, 1]], "scan.h5", rows=[3, 0, 1])


@pytest.mark.parametrize("units", ["rad", "Radians", None])
def test_theta_in_radians(y, units):
    assert_reads(y, exchange(y, theta=np.radians(ANGLES), units=units))


@pytest.mark.parametrize(
    ("theta", "units", "cause"),
    [
        (None, None, "has no /exchange/theta"),
        (0 * ANGLES, None, "never filled in"),
        (ANGLES, "gon", "unknown unit 'gon'"),
        (ANGLES, "rad", "like degrees"),
        (ANGLES[1:], None, "20 projections for 19 angles"),
    ],
)
def test_unusable_angles_are_named_and_can_be_replaced(y, theta, units, cause):
    with pytest.raises(ValueError, match=f"{cause}.*--angles"):
        ct.read_scan(exchange(y, theta=theta, units=units))
    assert_reads(y, "scan.h5", angles=ANGLES)


def test_the_pixel_size_is_that_at_the_object(y):
    lens = {"detector/pixel_size_x": (6.5, "microns"), "objective/magnification": (10, "")}
    scan = ct.open_scan(exchange(y, **lens), bin=2, **AS_IT_IS)
    assert (scan.voxel, scan.unit) == (pytest.approx((1.3, 1.3, 1.3)), "um")
    scan = ct.open_scan("scan.h5", geometry={"ray_spacing": 2.0, "size": 20}, **AS_IT_IS)
    assert (scan.voxel, scan.unit, scan.shape) == ((2, 2, 2), None, (5, 20, 20))


def nxtomo(entry, data, keys, angles):
    with h5py.File("scan.nxs", "a") as file:
        top = file.create_group(entry)
        top["definition"] = "NXtomo"
        top["beamline/camera/data"], top["beamline/camera/image_key"] = data, keys
        top["beamline"].attrs["NX_class"] = "NXinstrument"
        top["beamline/camera"].attrs["NX_class"] = "NXdetector"
        top["beamline/camera/x_pixel_size"] = 2e-6
        top["beamline/camera/x_pixel_size"].attrs["units"] = "m"
        top["sample/rotation_angle"] = np.radians(angles)
        top["sample/rotation_angle"].attrs["units"] = "rad"
        top["sample/log"] = h5py.ExternalLink("gone.h5", "/log")


def test_nxtomo_with_a_fading_beam_and_an_invalid_frame(y):
    beam = np.interp(np.arange(20), [-0.5, 19.5], [FLAT, FLAT / 2])[:, None, None]
    views = frames(y, beam)
    data = [field(DARK), field(FLAT), views[:7], field(9, 1), views[7:], field(FLAT / 2)]
    keys = np.repeat([2, 1, 0, 3, 0, 1], [len(part) for part in data])
    angles = np.zeros(len(keys))
    angles[keys == 0] = ANGLES
    nxtomo("entry0001", np.concatenate(data), keys, angles)
    assert assert_reads(y, "scan.nxs").geometry.ray_spacing == 2e-6
    nxtomo("entry0002", np.concatenate(data), keys, angles)
    with pytest.raises(ValueError, match="holds 2 scans"):
        ct.read_scan("scan.nxs")
    assert_reads(y, "scan.nxs:/entry0002")


@pytest.mark.parametrize(
    "names",
    [
        ("scan/white_oak_{}.tif", "scan/white_oak_flat_{}.tif", "scan/white_oak_dark_{}.tif"),
        ("scan/tomo{}.tif", "scan/OB{}.tif", "scan/DC{}.tif"),
        ("scan/radios/{}.tif", "scan/flats/{}.tif", "scan/darks/{}.tif"),
    ],
)
def test_a_folder_of_projections_with_its_fields(y, names):
    for name, images in zip(names, (frames(y), field(FLAT), field(DARK)), strict=True):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        for index, image in enumerate(images):
            tifffile.imwrite(name.format(index), image)
    np.savetxt("scan/angles.txt", ANGLES)
    assert_reads(y, "scan")


def test_a_folder_of_series_that_names_do_not_explain_is_refused(y):
    Path("scan").mkdir()
    for index, image in enumerate(frames(y)):
        tifffile.imwrite(f"scan/{'ab'[index % 2]}{index}.tif", image)
    with pytest.raises(ValueError, match="do not say which are projections"):
        ct.read_scan("scan", angles=ANGLES)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_stacks_of_projections_and_fields(y, compression):
    for name, images in ("projections", frames(y)), ("flats", field(FLAT)), ("darks", field(DARK)):
        tifffile.imwrite(f"{name}.tif", images, photometric="minisblack", compression=compression)
    assert_reads(y[:, 1:3], "projections.tif", angles=ANGLES, rows="1:3")
    Path("projections.tif").rename("oak.tif")
    assert_reads(y, "oak.tif", angles=ANGLES, flats="flats.tif", darks="darks.tif")


def test_mrc_takes_its_tilt_file_and_pixel_size(y):
    mrcfile.write("series.mrc", np.float32(y), voxel_size=4.5)
    np.savetxt("series.rawtlt", ANGLES)
    assert assert_reads(y, "series.mrc").geometry.pixel_size == pytest.approx(4.5)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0)])
@pytest.mark.parametrize("kind", ["counts", "transmission", "integrals"])
def test_bare_arrays_of_each_kind_in_each_order(y, order, kind):
    values = {"counts": np.round(FLAT * np.exp(-y)), "transmission": np.exp(-y), "integrals": y}
    np.save("bare.npy", values[kind].transpose(order))
    assert_reads(y, "bare.npy", angles=ANGLES)
    assert not ct.open_scan("bare.npy", angles=ANGLES, **AS_IT_IS).decisions.doubts


def test_a_square_sinogram_is_told_by_its_even_views(make):
    y = make.sinogram(make.ellipses(), ANGLES, rays=20)
    for array in y, y.T:
        scan = ct.open_scan(array, angles=ANGLES, clean=False)
        np.testing.assert_allclose(scan.read().sinograms[0], y.T, atol=1e-6)
        assert "--axes" in scan.decisions.doubts[0]


def test_values_that_could_be_either_are_doubted():
    ramp = np.linspace(3, 5, RAYS) + np.zeros((20, 1))
    doubts = ct.open_scan(ramp, angles=ANGLES, centre=11.5).decisions.doubts
    assert "Cannot tell what the values are" in doubts[0]
    doubts = ct.open_scan(ramp, angles=ANGLES, centre=11.5, values="integrals").decisions.doubts
    assert not any("what the values are" in doubt for doubt in doubts)


def test_binning_averages_and_keeps_the_axis_in_place(y):
    scan = ct.read_scan(exchange(y), bin=5, **AS_IT_IS)
    means = y[..., :20].reshape(20, 5, 4, 5).mean(axis=(1, 3))
    np.testing.assert_allclose(scan.sinograms[0], means.T, atol=1e-3)
    np.testing.assert_allclose(scan.geometry.ray_positions(), np.arange(2, 20, 5) - 11.5)
    assert scan.deviation.min() == pytest.approx((FLAT - DARK) ** -0.5 / 5, rel=0.1)


def test_gaps_are_nan_and_infinitely_noisy(y):
    mask = np.ones((RAYS, 20), bool)
    mask[3, 9] = False
    scan = ct.read_scan(exchange(y), missing="4:6", mask=mask, **AS_IT_IS)
    mask[:, 4:6] = False
    assert (scan.mask == mask).all()
    assert (np.isfinite(scan.deviation) == mask).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rows": 9}, "0 to 4"),
        ({"rows": "3:1"}, "--rows.*empty range"),
        ({"bin": 0}, "--bin must be from 1 to 12"),
        ({"centre": 30}, "the scan has 24"),
        ({"missing": "0:20"}, "every view"),
        ({"geometry": {"rays": 30}}, "has 30 rays"),
        ({"geometry": {"size": 10**6}}, "past the limit"),
        ({"flats": np.ones((4, 4))}, r"a flat field has shape \(4, 4\)"),
        ({"flats": field(0)}, "not above its dark field"),
        ({"values": "photons"}, "--values must be"),
    ],
)
def test_bad_options_name_their_cause(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        ct.read_scan(exchange(y), **options)


def test_memory_does_not_grow_with_the_rows(y):
    def peak(rows):
        np.save("tall.npy", np.tile(np.float32(y), (1, rows // 5, 1)))
        tracemalloc.start()
        blocks = ct.open_scan("tall.npy", angles=ANGLES, **AS_IT_IS).blocks()
        assert sum(len(block.sinograms) for block in blocks) == rows
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2000) < 1.2 * peak(200)
