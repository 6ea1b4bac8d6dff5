"""Angles from a range, from the names of files, and in radians."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import pair_jax as pj
from pair_jax import ct
from pair_jax.cli import main


def angles_of(text, views):
    options = {"axes": "angles,rows,rays", "values": "integrals", "centre": 3.5, "clean": False}
    return ct.open_scan(np.ones((views, 1, 8)), angles=text, **options).geometry.angles


@pytest.mark.parametrize(
    ("text", "views", "first", "last"),
    [
        ("0:240", 300, 0, 239.2),
        ("0:180:0.5", 360, 0, 179.5),
        ("0:180:0.5", 361, 0, 180),
        ("0:180", 181, 0, 180),
        ("-60:60", 41, -60, 60),
        ("360:0", 90, 360, 4),
    ],
)
def test_a_range_gives_even_steps(text, views, first, last):
    np.testing.assert_allclose(angles_of(text, views), np.linspace(first, last, views), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("0:180:2", "make 90 angles"), ("5:5", "is no range"), ("0:180:0", "is no range")],
)
def test_a_range_that_cannot_be_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        angles_of(text, 60)


@pytest.mark.parametrize("has_end", [True, False])
def test_the_views_show_whether_a_full_turn_includes_its_end(make, has_end):
    angles = np.linspace(0, 360, 107, endpoint=has_end)
    counts = make.counts(make.sinogram(make.ellipses(), angles, 256))
    np.testing.assert_allclose(ct.open_scan(counts, angles="0:360").geometry.angles, angles)


def test_the_command_takes_a_range_that_begins_below_zero(make):
    shapes = make.ellipses(0, 0.6, 3)
    np.save("y.npy", make.sinogram(shapes, np.arange(-90, 90, 3.0), 48))
    line = ["reconstruct", "y.npy", "--angles", "-90:90", "--method", "fbp", "-o", "x.npy"]
    assert main(line) == 0
    truth = make.image(shapes, 48, 48)
    assert np.linalg.norm(pj.read("x.npy") - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("pattern", "angles", "is_listed"),
    [
        ("view_{angle:.1f}.tif", np.arange(-90, 90, 7.5), False),
        ("view_{angle:.0f}.tif", np.arange(-90, 90, 9.0), True),
        ("s2-{index:03}_{angle:.0f}deg.tif", np.arange(20) * 63.0 % 180, False),
        ("view_{angle:.3f}_{index}.tif", np.arange(20) * 111.246 % 180, True),
    ],
)
def test_each_file_gets_the_angle_in_its_name(make, pattern, angles, is_listed):
    shapes = make.ellipses()
    Path("scan").mkdir()
    for index, view in enumerate(make.sinogram(shapes, angles, 32)):
        name = pattern.format(index=index, angle=angles[index])
        tifffile.imwrite(f"scan/{name}", np.float32([view, view]))
    if is_listed:
        np.savetxt("scan/angles.txt", angles)
    scan = ct.read_scan("scan", clean=False, centre=15.5, values="integrals")
    np.testing.assert_allclose(np.sort(scan.geometry.angles), np.sort(angles), atol=1e-3)
    expected = make.sinogram(shapes, np.array(scan.geometry.angles), 32)
    np.testing.assert_allclose(scan.sinograms[0].T, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("degrees", "written"), [(np.arange(80) * 5.0, np.radians), (np.arange(80) / 10, np.array)]
)
def test_a_span_of_about_seven_is_radians_only_if_the_views_repeat(make, degrees, written):
    y = make.sinogram(make.ellipses(), degrees, 48)
    scan = ct.open_scan(y, angles=written(degrees), centre=23.5)
    np.testing.assert_allclose(scan.geometry.angles, degrees)


def test_a_spreadsheets_brackets_are_not_read_as_positive():
    Path("tilts.csv").write_text("tilt\n(60)\n(30.0)\n0\n30\n60\n")
    with pytest.raises(ValueError, match="may or may not be negative"):
        angles_of("tilts.csv", 5)
