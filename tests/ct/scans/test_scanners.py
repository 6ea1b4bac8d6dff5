"""Folders as laboratory scanners write them, and angles wherever they are kept."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from pair_jax import ct

ANGLES, ROWS, RAYS, WHITE = np.arange(0.0, 361, 15), 12, 16, 50_000
AS_IT_IS = {"clean": False, "fit": False, "centre": 7.5}
NIKON = """[XTekCT]
Name=my part
InputSeparator=_
InputFolderName=
SrcToObject=4.0
SrcToDetector=16.0
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
Projections=24
InitialAngle=0.0
AngularStep=15
WhiteLevel=50000
[DICOM]
DICOMTags=<?xml version="1.0" encoding="utf-16"?><Tag>100% µCT</Tag>
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=   50.0
[Acquisition]
Filename Prefix=rock~00
Number Of Files=  25
Camera binning=4x4
Optical Axis (line)=    4
Object to Source (mm)=4.000
Camera to Source (mm)=16.000
Image Pixel Size (um)=   50.00
Reference Intensity=50000
Rotation Step (deg)=15.000
Rotation Direction=CC
Scanning Trajectory=ROUND
"""
WAYGATE = """[Geometry]
FDD=16.00000000
FOD=4.00000000
VoxelSizeX=0.05000000
VoxelSizeY=0.05000000
cy=7.00000000
[CT]
NumberImages=24
RotationSector=360.00000000
[CalibValue]
NumberImages=18
[Image]
FreeRay=50000
[Helixscan]
Active=0
"""
SCANNERS = {
    "nikon": ("my part.xtekct", NIKON, "my part_{:04d}.tif", 1),
    "skyscan": ("rock~00.log", SKYSCAN, "rock~00{:08d}.tif", 0),
    "waygate": ("plug 2.pca", WAYGATE, "plug 2{:05d}.tif", 1),
}


@pytest.fixture(scope="module")
def y(make):
    rows = [make.sinogram(make.ellipses(seed, 0.6, 3), ANGLES, RAYS) for seed in range(ROWS)]
    return np.stack(rows, axis=1)


def write(y, pattern, first=0, folder="scan"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, view in enumerate(y, first):
        tifffile.imwrite(Path(folder, pattern.format(number)), np.uint16(WHITE * np.exp(-view)))


def scanner(y, kind, inner="", change=("", "")):
    name, text, pattern, first = SCANNERS[kind]
    write(y, pattern, first, f"scan/{inner}")
    write(y[:1], "preview_arc.tif", folder=f"scan/{inner}")
    Path("scan", name).write_bytes(text.replace(*change).replace("\n", "\r\n").encode("cp1252"))
    return Path("scan", name)


def assert_reads(y, angles, source, **options):
    scan = ct.open_scan(
        source, geometry={"beam": "fan", "source_distance": 99}, **AS_IT_IS | options
    )
    np.testing.assert_allclose(scan.geometry.angles, angles)
    np.testing.assert_allclose(scan.read().sinograms, y.transpose(1, 2, 0), atol=1e-3)


@pytest.mark.parametrize("inner", ["", "Projections 1"])
@pytest.mark.parametrize("kind", SCANNERS)
def test_a_scanners_folder_needs_no_flag(y, kind, inner):
    path, count = scanner(y, kind, inner), 25 if kind == "skyscan" else 24
    for source in path, "scan":
        assert_reads(y[:count], ANGLES[:count], source)
    scan = ct.open_scan("scan", **AS_IT_IS)
    assert (scan.unit, scan.voxel) == ("mm", pytest.approx((0.05,) * 3))
    assert (scan.geometry.source_distance, scan.geometry.magnification) == pytest.approx((4, 4))
    orbit = np.abs(scan.layout.cone.row_positions()).argmin()
    assert orbit == (5 if kind == "nikon" else 7)


@pytest.mark.parametrize(
    ("kind", "name", "head", "row"),
    [
        ("nikon", "my part.ang", "Proj Angle(deg)", "{:5d}: {:8.3f}"),
        (
            "nikon",
            "_ctdata.txt",
            "Projections\tFrames\n24\t1\nProjection\tAngle",
            "{}\t{:07.3f}\t9",
        ),
        ("waygate", "plug 2.pcp", "Datos|x\nImgNr\tRotPos\tU", "{}\t{:.3f}\t250"),
    ],
)
def test_the_measured_angles_come_before_the_step(y, kind, name, head, row):
    scanner(y, kind)
    angles = 300 + ANGLES + np.sin(np.arange(25)).round(3)
    rows = (row.format(number, angle % 360) for number, angle in enumerate(angles, 1))
    Path("scan", name).write_text("\n".join([head, *rows]))
    assert_reads(y[:24], angles[:24], "scan")


def test_a_lost_file_does_not_shift_the_later_angles(y):
    scanner(y, "nikon")
    Path("scan/my part_0004.tif").unlink()
    assert_reads(np.delete(y[:24], 3, 0), np.delete(ANGLES[:24], 3), "scan")


def test_a_reconstructions_log_is_the_same_scan_and_another_scan_must_be_named(y):
    scanner(y, "skyscan")
    Path("scan/rock~00_rec.log").write_text(SKYSCAN + "[Reconstruction]\nSmoothing=1\n")
    Path("scan/run.log").write_bytes(b"\0started")
    assert_reads(y, ANGLES, "scan")
    write(y, "rock~01{:08d}.tif")
    Path("scan/rock~01.log").write_text(SKYSCAN.replace("~00", "~01"))
    with pytest.raises(ValueError, match=r"rock~00\.log, rock~01\.log\. Name one"):
        ct.open_scan("scan")


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("nikon", ("SrcToObject=4.0", "SrcToObject="), "no number for SrcToObject"),
        ("nikon", ("WhiteLevel", "ObjectTilt=30\nWhiteLevel"), "tilted"),
        ("skyscan", ("ROUND", "SPIRAL"), "helix"),
        ("waygate", ("Active=0", "Active=1"), "helix"),
        ("waygate", ("FDD=16", "FDD=3"), "nearer to the source"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(y, kind, change, cause):
    with pytest.raises(ValueError, match=cause):
        ct.open_scan(scanner(y, kind, change=change))


def test_projections_in_one_subfolder_are_found(y):
    write(y, "img_{:03d}.tif", folder="scan/2026-01-05")
    write(0 * y[:2], "img_{}.tif", folder="scan/flats")
    np.savetxt("scan/angles.txt", ANGLES)
    assert_reads(y, ANGLES, "scan")


@pytest.mark.parametrize(("before", "after"), [(5, 0), (0, 5), (3, 2), (1, 4)])
def test_a_list_that_counts_flats_and_darks_is_used_if_one_reading_fits(y, before, after):
    write(y, "proj_{:03d}.tif")
    write(0 * y[:4], "flat_{}.tif")
    write(99 + y[:1], "dark_{}.tif")
    np.savetxt("scan/angles.txt", np.r_[np.zeros(before), ANGLES, np.full(after, 360)])
    assert_reads(y, ANGLES, "scan")
    np.savetxt("scan/angles.txt", np.arange(30) * 12)
    with pytest.raises(ValueError, match="30 angles"):
        ct.open_scan("scan")


def test_a_nexus_angle_under_another_name_is_used_if_no_other_motor_turns(y):
    with h5py.File("scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = WHITE * np.exp(-np.vstack([0 * y[:1], y]))
        file["entry/instrument/detector/image_key"] = [1] + [0] * len(y)
        file["entry/sample/zebra"], file["entry/sample/phi"] = np.r_[0, ANGLES], np.zeros(26)
        file["entry/sample/time"] = np.arange(26.0)
        file["entry/sample/zebra"].attrs["units"] = "deg"
    assert_reads(y, ANGLES, "scan.nxs")
    with h5py.File("scan.nxs", "a") as file:
        file["entry/sample/phi"][...] = np.arange(26)
    with pytest.raises(ValueError, match="sample/phi and sample/zebra turn"):
        ct.open_scan("scan.nxs")
