"""The cone beam, against the chords of spheres and our own fan beam."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest
import scipy.ndimage

import pair_jax as pj
from pair_jax.cli import main

CONE = pj.ct.Cone(
    size=32,
    slices=24,
    rays=48,
    rows=36,
    angles=np.arange(0, 360, 9.0) + 2,
    pixel_size=2,
    ray_spacing=2.6,
    row_spacing=2.9,
    offset=3.1,
    row_offset=-2.2,
    slice_offset=1.5,
    source_distance=130,
    detector_distance=65,
)
SPHERES = [((0, 0, 1), 20, 1.0), ((8, -5, 7), 7, 1.5), ((-9, 6, -5), 6, -0.8)]  # x, y, z


def relative(found, wanted):
    return np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted)


def voxels(cone):
    z, down, x = (
        ((np.arange(4 * n) + 0.5) / 4 - n / 2) * cone.pixel_size for n in cone.volume_shape
    )
    z, y, x = np.ix_(z + cone.slice_offset, -down, x)
    fine = sum(
        v * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < r**2) for (a, b, c), r, v in SPHERES
    )
    return fine.reshape(cone.slices, 4, cone.size, 4, cone.size, 4).mean(axis=(1, 3, 5))


def chords(cone):
    """In ASTRA's convention, from the source and the pixels of the detector alone."""
    rows, rays, angles = np.ix_(range(cone.rows), range(cone.rays), np.radians(cone.angles))
    u = (rays - (cone.rays - 1) / 2) * cone.ray_spacing + cone.offset
    v = (rows - (cone.rows - 1) / 2) * cone.row_spacing + cone.row_offset
    sin, cos, far = np.sin(angles), np.cos(angles), cone.detector_distance
    source = cone.source_distance * np.stack([sin, -cos, 0 * sin], axis=-1)
    rays = np.stack(np.broadcast_arrays(u * cos - far * sin, u * sin + far * cos, v), -1) - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    misses = [np.sum(np.cross(centre - source, rays) ** 2, axis=-1) for centre, *_ in SPHERES]
    return sum(
        2 * v * np.sqrt(np.maximum(r**2 - m, 0))
        for m, (_, r, v) in zip(misses, SPHERES, strict=True)
    )


def test_it_gives_the_chords_of_spheres():
    finer = dataclasses.replace(CONE, size=64, slices=48, pixel_size=1)
    errors = [relative(pj.ct.projector(c)(voxels(c)), chords(CONE)) for c in (CONE, finer)]
    assert errors[1] < 0.5 * errors[0] < 0.025


def test_its_middle_row_is_the_fan_beam():
    cone = dataclasses.replace(CONE, rows=3, row_offset=0)
    fan = pj.ct.Geometry(**{name: getattr(cone, name) for name in pj.ct.Geometry().to_dict()})
    image = scipy.ndimage.gaussian_filter(pj.ct.phantoms(1, size=32)[0], 1)
    found = pj.ct.projector(cone)(np.broadcast_to(image, cone.volume_shape))[1]
    assert relative(found, pj.ct.projector(fan)(image)) < 0.015


def test_the_adjoint_is_exact_in_batches_and_is_the_gradient():
    scanner, rng = pj.ct.projector(CONE), np.random.default_rng(0)
    x, y = (
        rng.normal(size=(2, *s)).astype("f") for s in (CONE.volume_shape, CONE.projections_shape)
    )
    back = scanner.adjoint(y)
    assert np.vdot(scanner(x), y) == pytest.approx(np.vdot(x, back), rel=1e-3)
    assert relative(jax.vmap(jax.grad(lambda x, y: (scanner(x) * y).sum()))(x, y), back) < 1e-5


@pytest.mark.parametrize(
    "change",
    [{}, {"angles": np.arange(50, 290, 3.0)}, {"offset": 40.0}, {"offset": -40.0}],
    ids=["full turn", "short scan", "offset right", "offset left"],
)
def test_fdk_recovers_the_spheres(change):
    cone = dataclasses.replace(CONE, **{"angles": np.arange(0, 360, 3.0)} | change)
    found, truth = pj.ct.fdk(pj.ct.projector(cone), chords(cone), window="ramp"), voxels(cone)
    assert relative(found, truth) < 0.13
    assert found[scipy.ndimage.binary_erosion(truth == 1)].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_edges_that_voxels_cannot_model_do_not_spoil_clean_data():
    scanner, truth = pj.ct.projector(CONE), voxels(CONE)
    found = pj.lsi(pj.general_model(), chords(CONE), forward=scanner, deviation=0.02)
    assert relative(found.x, truth) < 0.6 * relative(pj.ct.fdk(scanner, chords(CONE)), truth)


def test_impossible_cones_and_the_wrong_baseline_are_named():
    with pytest.raises(ValueError, match="needs a source_distance"):
        pj.ct.Cone()
    with pytest.raises(ValueError, match="row_spacing must be positive"):
        dataclasses.replace(CONE, row_spacing=-1)
    with pytest.raises(TypeError, match="use fdk"):
        pj.ct.fbp(pj.ct.projector(CONE), chords(CONE))


@pytest.mark.slow
def test_a_laboratory_scan_becomes_a_volume_by_its_distances_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plain = {"row_spacing": 2.6, "row_offset": 0, "slice_offset": 0, "pixel_size": 2.6 / 1.5}
    cone = dataclasses.replace(CONE, size=40, rays=40, rows=32, slices=32, **plain)
    counts = np.random.default_rng(0).poisson(200 * np.exp(-0.04 * chords(cone)))
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts.transpose(2, 0, 1), cone.angles
        file["exchange/data_white"] = np.full((1, 32, 40), 200)
    lengths = "source_distance = 130\ndetector_distance = 65\nray_spacing = 2.6\n"
    (tmp_path / "cone.toml").write_text(lengths)
    command = ["reconstruct", "scan.h5", "--geometry", "cone.toml", "-o"]
    assert not main([*command, "volume.tif"])
    assert "The beam is a cone" in capsys.readouterr().err
    assert not main([*command, "fdk.npz", "--method", "fbp"])
    truth = 0.04 * voxels(cone)
    assert relative(pj.read("volume.tif"), truth) < 0.7 * relative(np.load("fdk.npz")["x"], truth)
    assert not main([*command, "slab.npy", "--method", "fbp", "--rows", "18:30"])
    assert relative(np.load("slab.npy")[2:-4], truth[20:26]) < 0.3
    (tmp_path / "cone.toml").write_text(lengths + 'beam = "fan"')
    assert type(pj.ct.open_scan("scan.h5", geometry="cone.toml").geometry) is pj.ct.Geometry
