import jax
import numpy as np
import pytest

from pair_jax.ct import Geometry, phantoms, projector

GEOMETRIES = [
    Geometry(size=9, rays=15, angles=(0, 17.5, 45, 90, 200, -30)),
    Geometry(size=12, rays=20, angles=(0, 33, 90), pixel_size=0.3, ray_spacing=0.21, offset=0.4),
]


def random_geometry(seed):
    rng = np.random.default_rng(seed)
    size, pixel = int(rng.integers(3, 12)), 10 ** rng.uniform(-3, 2)
    fan = {"source_distance": size * pixel * rng.uniform(1, 4), "detector_distance": pixel * 5}
    return Geometry(
        size=size,
        rays=int(rng.integers(4, 16)),
        angles=rng.uniform(-400, 400, 5),
        pixel_size=pixel,
        ray_spacing=pixel * rng.uniform(0.5, 2),
        offset=pixel * rng.normal(),
        **fan if seed % 2 else {},
    )


def test_the_fan_beam_agrees_with_astra():
    astra = pytest.importorskip("astra")
    angles, image = np.arange(1, 360, 7.0), np.random.default_rng(0).random((40, 40), np.float32)
    scan = astra.create_proj_geom("fanflat", 0.8, 70, np.deg2rad(angles), 45, 20)
    scan = astra.geom_postalignment(scan, 2.5)
    line = astra.create_projector(
        "line_fanflat", scan, astra.create_vol_geom(40, 40, -10, 10, -10, 10)
    )
    expected = astra.create_sino(image, line)[1].T
    lengths = {"pixel_size": 0.5, "ray_spacing": 0.8, "offset": 2.0}
    geometry = Geometry(
        size=40, rays=70, angles=angles, source_distance=45, detector_distance=20, **lengths
    )
    assert np.linalg.norm(projector(geometry)(image) - expected) < 1e-3 * np.linalg.norm(expected)


def test_agrees_with_astra_in_the_protocol():
    astra = pytest.importorskip("astra")
    scan = astra.create_proj_geom("parallel", 1.0, 96, np.deg2rad(np.arange(181)))
    line = astra.create_projector("line", scan, astra.create_vol_geom(52, 52))
    image = np.random.default_rng(0).random((52, 52), np.float32) * np.tri(52, dtype=np.float32)
    expected = astra.create_sino(image, line)[1].T
    assert np.linalg.norm(projector()(image) - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("pixel_size", [1.0, 0.25])
def test_matches_the_analytic_projection_of_an_ellipse(pixel_size):
    size, (a, b), (x0, y0), tilt = 128, (40, 22), (12, -7), np.deg2rad(25)
    angles = np.arange(0, 180, 7.0)
    geometry = Geometry(
        size=size, rays=150, angles=angles, pixel_size=pixel_size, ray_spacing=pixel_size
    )
    axis = (np.arange(4 * size) + 0.5) / 4 - size / 2
    local = (axis[None, :] - x0 + 1j * (-axis[:, None] - y0)) * np.exp(-1j * tilt)
    inside = (local.real / a) ** 2 + (local.imag / b) ** 2 <= 1
    image = inside.reshape(size, 4, size, 4).mean(axis=(1, 3))
    theta = np.deg2rad(angles)
    s = np.arange(150)[:, None] - 74.5 - x0 * np.cos(theta) - y0 * np.sin(theta)
    width = (a * np.cos(theta - tilt)) ** 2 + (b * np.sin(theta - tilt)) ** 2
    expected = pixel_size * 2 * a * b * np.sqrt(np.maximum(width - s**2, 0)) / width
    assert np.linalg.norm(projector(geometry)(image) - expected) < 0.015 * np.linalg.norm(expected)


@pytest.mark.parametrize("geometry", [*GEOMETRIES, *map(random_geometry, range(6))])
def test_adjoint_is_the_exact_transpose(geometry):
    scan, pixels, rays = projector(geometry), geometry.size**2, np.prod(geometry.sinogram_shape)
    forward = scan(np.eye(pixels).reshape(-1, *geometry.image_shape)).reshape(pixels, rays)
    back = scan.adjoint(np.eye(rays).reshape(-1, *geometry.sinogram_shape)).reshape(rays, pixels)
    assert forward.any()
    np.testing.assert_array_equal(forward, back.T)


def test_works_under_jit_vmap_and_grad():
    scan = projector(GEOMETRIES[0])
    x = np.random.default_rng(0).random((2, 3, 9, 9), np.float32)
    np.testing.assert_allclose(jax.jit(jax.vmap(scan, 1, 1))(x), scan(x), rtol=1e-5)
    gradient = jax.jit(jax.vmap(jax.grad(lambda image: (scan(image) ** 2).sum() / 2)))(x)
    np.testing.assert_allclose(gradient, scan.adjoint(scan(x)), rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"angles": np.linspace(0, np.pi, 90)}, "radians"),
        ({"angles": ()}, "non-empty"),
        ({"size": 0}, "size"),
        ({"source_distance": 30}, "inside the image"),
        ({"detector_distance": 30}, "add source_distance"),
        ({"offset": "1"}, "finite number"),
        ({"ray_spacing": -1}, "ray_spacing"),
    ],
)
def test_a_bad_geometry_names_its_fault(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Geometry(**settings)


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"\(52, 52\)"):
        projector()(np.ones((26, 104)))


def test_phantoms_are_seeded_varied_and_inside_the_tube():
    x = phantoms(6, size=32)
    np.testing.assert_array_equal(x[:3], phantoms(3, size=32))
    assert x.min() == 0
    assert not x[:, [0, 0, -1, -1], [0, -1, 0, -1]].any()
    for other in (x[1], phantoms(1, size=32, seed=1)[0], phantoms(1, size=32, kind="other")[0]):
        assert np.linalg.norm(other - x[0]) > 0.3 * np.linalg.norm(x[0])
