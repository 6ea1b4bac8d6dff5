"""The projector without a matrix, and FBP and TV on it."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize

from pair_jax.ct import Geometry, Lamella, fbp, projector, tv

ELLIPSES = [(1.0, 3, -2, 24, 17, 0.4), (-0.5, -6, 3, 8, 5, -0.8)]  # value, centre, axes, tilt
FAN = {"source_distance": 110.0, "detector_distance": 70.0}
SCANS = {
    "parallel": Geometry(size=64, rays=92, angles=np.arange(0, 180, 2.5), offset=1.3),
    "fan": Geometry(
        size=63, rays=100, angles=np.arange(1, 360, 5), ray_spacing=1.5, offset=-2.0, **FAN
    ),
}


def picture(geometry, ellipses=ELLIPSES):
    size = geometry.size
    axis = ((np.arange(4 * size) + 0.5) / 4 - size / 2) * geometry.pixel_size
    total = 0
    for value, x, y, a, b, tilt in ellipses:
        local = (axis - x - 1j * (axis[:, None] + y)) * np.exp(-1j * tilt)
        total = total + value * (np.hypot(local.real / a, local.imag / b) <= 1)
    return total.reshape(size, 4, size, 4).mean(axis=(1, 3))


def blob(geometry):
    axis = (np.arange(geometry.size, dtype=np.float32) + 0.5) / geometry.size * 2 - 1
    return np.exp(-((axis[:, None] - 0.2) ** 2 / 0.1 + (axis + 0.3) ** 2 / 0.05))


def chords(geometry, ellipses=ELLIPSES):
    """The exact line integrals."""
    points, directions = np.stack([geometry.lines(a) for a in geometry.angles], 2) @ [1, 1j]
    total = 0
    for value, x, y, a, b, tilt in ellipses:
        p, d = (v * np.exp(-1j * tilt) for v in (points - x - 1j * y, directions))
        p, d = (v.real / a + 1j * v.imag / b for v in (p, d))
        miss = (p * d.conj()).imag / np.abs(d)
        total = total + value * 2 * np.sqrt(np.maximum(1 - miss**2, 0)) / np.abs(d)
    return total


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("beam", SCANS)
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_it_gives_the_chords_of_ellipses_in_any_unit(beam, unit):
    geometry = SCANS[beam]
    names = ["pixel_size", "ray_spacing", "offset", *(FAN if beam == "fan" else ())]
    scaled = dataclasses.replace(geometry, **{n: unit * getattr(geometry, n) for n in names})
    found = projector(scaled, matrix_free=True)(picture(geometry))
    assert error(found / unit, chords(geometry)) < 0.015


@pytest.mark.parametrize("beam", SCANS)
def test_it_agrees_with_astra(beam):
    astra = pytest.importorskip("astra")
    geometry = SCANS[beam]
    kind, model, distances = ("parallel", "linear", ())
    if beam == "fan":
        kind, model, distances = "fanflat", "line_fanflat", FAN.values()
    scan = astra.create_proj_geom(
        kind, geometry.ray_spacing, geometry.rays, np.deg2rad(geometry.angles), *distances
    )
    scan = astra.geom_postalignment(scan, geometry.offset / geometry.ray_spacing)
    theirs = astra.create_projector(model, scan, astra.create_vol_geom(*geometry.image_shape))
    image = blob(geometry)
    expected = astra.create_sino(image, theirs)[1].T
    assert error(projector(geometry, matrix_free=True)(image), expected) < 0.005


@pytest.mark.parametrize("beam", SCANS)
def test_the_adjoint_is_exact_and_is_the_gradient_under_jit_and_vmap(beam):
    scan, rng = projector(SCANS[beam], matrix_free=True), np.random.default_rng(0)
    x = rng.standard_normal((2, *scan.unknown_shape), np.float32)
    y = rng.standard_normal((2, *scan.data_shape), np.float32)
    forth, back = np.asarray(scan(x), float), np.asarray(scan.adjoint(y), float)
    size = np.linalg.norm(forth) * np.linalg.norm(y)
    assert abs(np.vdot(forth, y) - np.vdot(x, back)) < 1e-7 * size
    gradient = jax.jit(jax.vmap(jax.grad(lambda x, y: (scan(x) * y).sum())))(x, y)
    assert error(gradient, back) < 1e-5


@pytest.mark.parametrize("beam", SCANS)
def test_binned_data_are_the_coarser_scan_of_the_same_object(beam):
    scan = projector(SCANS[beam], matrix_free=True)
    y, weights = scan.binned(scan(blob(scan.geometry)), np.ones(scan.data_shape, "f4"))
    assert error(y, scan.coarser()(blob(scan.coarser().geometry))) < 0.01
    assert weights.sum() == pytest.approx(np.prod(scan.data_shape))


def test_large_images_have_no_matrix_and_huge_ones_are_refused():
    assert projector(Geometry(size=257, rays=8, angles=(0, 90))).matrix_free
    assert not projector(Geometry(size=8, rays=8, angles=(0, 90))).matrix_free
    with pytest.raises(ValueError, match="limit"):
        projector(Geometry(size=4096, rays=4096), matrix_free=False)
    for settings in {"size": 10**6}, {"rays": 10**9}, {"angles": np.arange(10**6)}:
        with pytest.raises(ValueError, match="limit"):
            Geometry(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"rays": 40, "offset": 14, "angles": np.arange(0, 360, 2)},
        {"rays": 40, "offset": -13.3, "angles": np.arange(0, 360, 2)},
        {"rays": 44, "offset": 22, "ray_spacing": 1.5, "angles": np.arange(0, 360, 2), **FAN},
        {"rays": 32, "ray_spacing": 2, "angles": np.arange(0, 180, 3)},
    ],
    ids=["half field", "on the other side", "half fan", "coarse rays"],
)
def test_fbp_of_a_disc_is_flat(settings):
    geometry = Geometry(size=64, **settings)
    x = fbp(projector(geometry), chords(geometry, [(1, 1, -2, 25, 25, 0)]))
    inside = picture(geometry, [(1, 1, -2, 19, 19, 0)]) > 0
    assert np.sqrt(np.mean((x[inside] - 1) ** 2)) < 0.02


@pytest.mark.parametrize("matrix_free", [True, False])
def test_weighted_tv_reaches_the_minimum_that_scipy_finds(matrix_free):
    geometry = Geometry(size=6, rays=10, angles=np.arange(0, 180, 20))
    scan, rng = projector(geometry, matrix_free=matrix_free), np.random.default_rng(0)
    matrix = np.asarray(scan(np.eye(36).reshape(36, 6, 6)), float).reshape(36, -1).T
    truth = np.pad(np.ones((3, 2)), ((1, 2), (2, 2)))
    deviation = 0.1 * np.exp(np.asarray(scan(truth)) / 2)
    y = np.asarray(scan(truth)) + deviation * rng.standard_normal(deviation.shape)
    deviation[:, 4] = np.inf

    def objective(flat):
        x = flat.reshape(6, 6)
        down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        misfit = np.sum((((matrix @ flat).reshape(y.shape) - y) / deviation) ** 2) / 2
        return misfit + 6 * np.sqrt(down**2 + right**2 + 1e-9).sum()

    best = scipy.optimize.minimize(
        objective, truth.ravel(), method="SLSQP", bounds=[(0, None)] * 36, options={"maxiter": 500}
    )
    ours = np.asarray(tv(scan, y, weight=6, deviation=deviation, tolerance=1e-6), float)
    assert objective(ours.ravel()) == pytest.approx(best.fun, rel=1e-3)
    np.testing.assert_allclose(ours.ravel(), best.x, atol=0.01)
    assert error(tv(scan, y, deviation=deviation), truth) < 0.2


@pytest.mark.parametrize("matrix_free", [True, False])
def test_a_lamella_is_a_band_of_the_square_image(matrix_free):
    scan = {"size": 41, "rays": 36, "angles": range(-60, 61, 10), "offset": 1.3}
    lamella = projector(Lamella(**scan, thickness=13, depth_offset=5), matrix_free=matrix_free)
    band, square = np.outer(np.hanning(13), np.hanning(41) * np.arange(41)), np.zeros((41, 41))
    square[9:22] = band
    expected = projector(Geometry(**scan), matrix_free=False)(square)
    np.testing.assert_allclose(lamella(band), expected, atol=0.02 * expected.max())
    assert np.vdot(lamella.adjoint(expected), band) == pytest.approx(
        np.vdot(expected, lamella(band)), rel=1e-4
    )
