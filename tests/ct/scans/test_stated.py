"""What a beamline's file states about its scan is used."""

import h5py
import numpy as np
import pytest

from pair_jax import ct

ANGLES, ROWS, RAYS, FLAT, DARK = np.arange(0.0, 360, 9), 6, 32, 30_000, 400
AS_IT_IS = {"clean": False, "centre": 15.5}
INSTRUMENT, ACQUISITION = "measurement/instrument", "process/acquisition"


@pytest.fixture(scope="module")
def y(make):
    """``(angles, rows, rays)``, with no two rows alike."""
    rows = [make.sinogram(make.ellipses(seed, 0.6, 3), ANGLES, RAYS) for seed in range(ROWS)]
    return np.stack(rows, axis=1)


def counted(y, beam=1.0):
    return np.round(DARK + beam * FLAT * np.exp(-y)).astype(np.uint16)


def level(value, count=4):
    return np.full((count, ROWS, RAYS), value, np.uint16)


def write(path, members):
    """A tuple is a value and its unit."""
    with h5py.File(path, "w") as file:
        for name, member in members.items():
            if member is not None:
                value, unit = member if isinstance(member, tuple) else (member, None)
                file.create_dataset(name, data=value).attrs.update({"units": unit} if unit else {})
    return path


def exchange(y, others=None, path="scan.h5"):
    fields = {"exchange/data_white": level(DARK + FLAT), "exchange/data_dark": level(DARK)}
    members = {"exchange/data": counted(y), "exchange/theta": ANGLES, **fields, **(others or {})}
    return write(path, members)


def nxtomo(y, others=None, beam=1.0, stored=lambda frames: frames):
    frames = np.concatenate([level(DARK), level(DARK + FLAT), counted(y, beam)])
    members = {
        "instrument/detector/data": stored(frames),
        "instrument/detector/image_key": np.repeat([2, 1, 0], [4, 4, len(y)]),
        "sample/rotation_angle": (np.r_[np.zeros(8), ANGLES], "degree"),
    }
    return write("scan.nx", {f"entry/{k}": v for k, v in (members | (others or {})).items()})


def assert_reads(y, source, **options):
    found = ct.read_scan(source, **AS_IT_IS | options).sinograms
    np.testing.assert_allclose(found, y.transpose(1, 2, 0), atol=2e-3)


@pytest.mark.parametrize("plane", ["instrument/detector", "sample"])
def test_distances_make_a_cone_whose_pixel_is_magnified_once(y, plane):
    stated = {
        f"{plane}/x_pixel_size": (50 if plane == "sample" else 200, "um"),
        "instrument/source/distance": (-0.002, "m"),
        "instrument/detector/distance": (6, "mm"),
    }
    scan = ct.open_scan(nxtomo(y, stated), fit=False, **AS_IT_IS)
    assert isinstance(scan.geometry, ct.Cone)
    assert (scan.unit, scan.voxel) == ("um", pytest.approx((50, 50, 50)))
    assert (scan.geometry.source_distance, scan.geometry.magnification) == pytest.approx((2000, 4))


def test_a_synchrotrons_distances_leave_the_beam_parallel(y):
    stated = {"detector/x_pixel_size": (1, "um"), "source/distance": (-140, "m")}
    stated = {f"instrument/{name}": value for name, value in stated.items()}
    assert not ct.open_scan(nxtomo(y, stated), **AS_IT_IS).geometry.source_distance


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"detector/pixel_size": (6, "um"), "objective/magnification": 4}, (1.5, 1.5, "um")),
        ({"detector/pixel_size": (6, "um"), "detector/binning_x": 2}, (6, 12, "um")),
        ({"detector/x_actual_pixel_size": 2e-6, "detector/binning_x": 2}, (2e-6, 2e-6, "m")),
    ],
)
def test_the_lens_and_the_binning_apply_to_the_detectors_pixel(y, stated, expected):
    stated = {f"{INSTRUMENT}/{name}": value for name, value in stated.items()}
    scan = ct.open_scan(exchange(y, stated), **AS_IT_IS)
    assert (*scan.voxel[:2], scan.unit) == pytest.approx(expected)


def test_exposures_scale_the_flats(y):
    stated = {
        "exchange/data_white": level(DARK + FLAT // 4),
        f"{INSTRUMENT}/detector/exposure_time": (0.2, "s"),
        f"{ACQUISITION}/flat_fields/flat_exposure_time": (50, "ms"),
    }
    assert_reads(y, exchange(y, stated))
    times = np.linspace(1, 2, len(ANGLES))
    stated = {"instrument/detector/count_time": np.r_[np.ones(8), times]}
    assert_reads(y, nxtomo(y, stated, beam=times[:, None, None]))


@pytest.mark.parametrize("left", [None, level(0, 1)], ids=["no frames", "a frame of zeros"])
def test_stated_levels_stand_for_fields_that_were_not_taken(y, left):
    stated = {
        "exchange/data_white": left,
        "exchange/data_dark": left,
        f"{ACQUISITION}/flat_fields/flat_field_value": DARK + FLAT,
        f"{ACQUISITION}/dark_fields/dark_field_value": DARK,
    }
    assert_reads(y, exchange(y, stated))


@pytest.mark.parametrize(("mark", "axis"), [("y_flipped", 1), ("x_flipped", 2)])
def test_flipped_images_are_flipped_back(y, mark, axis):
    stated = {f"instrument/detector/{mark}": True}
    assert_reads(y, nxtomo(y, stated, stored=lambda frames: np.flip(frames, axis)))


def test_a_half_turn_of_the_detector_is_a_flip(y):
    name = "instrument/detector/transformations/ry"
    path = nxtomo(y, {name: (np.pi, "rad")}, stored=lambda frames: frames[..., ::-1])
    with h5py.File(path, "a") as file:
        file[f"entry/{name}"].attrs.update(transformation_type="rotation", vector=(0, 1, 0))
    assert_reads(y, path)


@pytest.mark.parametrize("sense", [1, -1, 0], ids=["as stated", "from behind", "already in place"])
def test_a_sample_that_was_moved_is_put_back(y, sense):
    moves = np.r_[0, np.random.default_rng(0).integers(-3, 4, len(y) - 1)]
    moved = np.array([np.roll(view, sense * m, axis=1) for view, m in zip(y, moves, strict=True)])
    stated = {
        "instrument/detector/x_pixel_size": (2, "um"),
        "sample/x_translation": (5 + 0.002 * moves, "mm"),
    }
    found = ct.read_scan(nxtomo(moved, stated), **AS_IT_IS).sinograms
    np.testing.assert_allclose(found[:, 3:-3], y.transpose(1, 2, 0)[:, 3:-3], atol=2e-3)


def test_the_camera_is_found_among_other_detectors(y):
    path = nxtomo(y, {"instrument/a_diode/data": np.ones(8 + len(y))})
    with h5py.File(path, "a") as file:
        file["entry/instrument/a_diode"].attrs["NX_class"] = "NXdetector"
    assert_reads(y, path)


def test_fields_taken_while_the_shutter_moved_are_left_out(y):
    lit, unlit = level(DARK, 8), level(DARK + FLAT, 8)
    lit[:2], unlit[0] = np.array([FLAT, FLAT // 20])[:, None, None], DARK
    assert_reads(y, exchange(y, {"exchange/data_dark": lit, "exchange/data_white": unlit}))


def test_another_scan_gives_its_fields_by_their_role(y):
    other = exchange(y, path="other.h5")
    bare = exchange(y, {"exchange/data_white": None, "exchange/data_dark": None})
    assert_reads(y, bare, flats=other, darks=other)
