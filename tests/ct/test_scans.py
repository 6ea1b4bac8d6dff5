"""Scans of other geometries, against the closed-form projections of a blob."""

import dataclasses

import numpy as np
import pytest

from pair_jax import ct
from pair_jax.ct.scans import axis, calibration

FAN = {"source_distance": 60.0, "detector_distance": 30.0}
TARGET = ct.Geometry(size=32, rays=48, angles=np.arange(0, 180, 2))


def blob(geometry):
    """The line integrals of exp(-r² / 32) around (5, -3)."""
    columns = []
    for angle in geometry.angles:
        points, directions = geometry.lines(angle)
        to_centre = np.array([5, -3]) - points
        distance = to_centre[:, 0] * directions[:, 1] - to_centre[:, 1] * directions[:, 0]
        columns.append(np.sqrt(32 * np.pi) * np.exp(-(distance**2) / 32))
    return np.stack(columns, axis=1)


@pytest.mark.parametrize(
    "source",
    [
        ct.Geometry(rays=150, ray_spacing=0.37, offset=1.3, angles=np.arange(0, 180, 0.7)),
        ct.Geometry(rays=40, ray_spacing=1.3, angles=np.arange(1, 182, 2)),
        ct.Geometry(rays=60, offset=-2.0, angles=np.arange(180, 360, 2)[::-1]),
        ct.Geometry(rays=100, angles=np.arange(360), **FAN),
    ],
    ids=["finer", "coarser and between", "the other half turn", "fan"],
)
def test_resampling_gives_what_the_target_would_have_measured(source):
    np.testing.assert_allclose(ct.resample(blob(source), source, TARGET), blob(TARGET), atol=0.2)


def test_sparse_angles_stay_sparse():
    source = dataclasses.replace(TARGET, angles=(10.4, 50.2, 91.7))
    found = ct.resample(blob(source), source, TARGET)
    assert np.flatnonzero(~np.isnan(found).all(axis=0)).tolist() == [5, 25, 46]


def test_another_beam_or_no_angle_in_common_is_refused():
    fan = dataclasses.replace(TARGET, **FAN)
    with pytest.raises(ValueError, match="has a parallel beam, but the run a source at 60"):
        ct.resample(blob(TARGET), TARGET, fan)
    far = dataclasses.replace(fan, angles=(200, 250))
    with pytest.raises(ValueError, match="lie outside"):
        ct.resample(blob(far), far, fan)


@pytest.mark.parametrize("arc", [240, 360])
def test_fan_beam_fbp_recovers_the_blob(arc):
    geometry = ct.Geometry(size=32, rays=96, angles=np.arange(0, arc, 2), **FAN)
    place = np.arange(32) - 15.5
    truth = np.exp(-((place - 5) ** 2 + (place[:, None] - 3) ** 2) / 32)
    image = ct.fbp(ct.projector(geometry), blob(geometry))
    assert np.linalg.norm(image - truth) < 0.04 * np.linalg.norm(truth)


def test_the_axis_is_found():
    geometry = dataclasses.replace(TARGET, ray_spacing=1.25, offset=3.7)
    unknown = dataclasses.replace(geometry, offset=0)
    found = axis.find_axis(np.asarray(blob(geometry)).T[None], unknown, is_contained=True)
    assert axis.with_centre(unknown, found.centre).offset == pytest.approx(3.7, abs=0.05)


def test_beam_hardening_is_measured_and_undone(monkeypatch):
    monkeypatch.setattr(calibration, "_CALIBRATION_SIZE", 128)
    scan = ct.Geometry(size=128, rays=140, angles=np.arange(0, 180, 2))
    lengths = np.asarray(ct.projector(scan)(ct.phantoms(1, size=128, kind="discs")[0]))
    hardened = 0.02 * lengths - 3e-5 * lengths**2
    target = calibration.matched_geometry(scan, 128, 32)
    response = calibration.measure_response(hardened, scan, target, one_material=True)
    corrected = np.polyval(response.polynomial, hardened) / response.density
    best_scale = np.sum(hardened * lengths) / np.sum(hardened**2)
    assert np.linalg.norm(corrected - lengths) < 0.43 * np.linalg.norm(
        best_scale * hardened - lengths
    )
