"""An accelerator's branches: they give the CPU's answers, and lower with no call to the host."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import pair_jax as pj
from pair_jax.ct.fourier import slices_of
from pair_jax.ct.planes import plane
from pair_jax.ct.projector import _matrix_free
from pair_jax.learning import loop
from pair_jax.numerics import sparse
from pair_jax.numerics.sums import Sums

RUNS = Path(__file__).parent / "runs" / "1"
PLATFORMS = "cuda", "tpu"
SCAN = pj.ct.Geometry(size=40, rays=58, angles=np.arange(0, 180, 4))


@contextlib.contextmanager
def accelerated():
    def forget():
        plane.cache_clear(), _matrix_free.cache_clear(), jax.clear_caches()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        forget()
        yield patch
    forget()


def lowered(function, *arguments):
    traced = function.trace(*arguments)
    texts = [traced.lower(lowering_platforms=(name,)).as_text() for name in PLATFORMS]
    assert not [word for word in ("callback", "lapack") for text in texts if word in text]
    return texts[0]


def test_sums_by_gathers_are_the_sparse_product():
    rng = np.random.default_rng(0)
    shares = np.r_[0, 1, np.geomspace(1e-3, 1, 30), 0][:, None]
    matrix = (rng.normal(size=(33, 700)) * (rng.random((33, 700)) < shares)).astype("f")
    vector = rng.normal(size=700).astype("f")
    found = Sums.of(scipy.sparse.csr_array(matrix))(vector)
    np.testing.assert_allclose(found, matrix @ vector, atol=1e-4)


@pytest.mark.parametrize("fan", [{}, {"source_distance": 90.0, "detector_distance": 20.0}])
def test_projectors_have_the_same_adjoint_and_no_colliding_sums(fan):
    geometry = pj.ct.Geometry(**SCAN.to_dict() | fan)
    y = np.random.default_rng(0).normal(size=geometry.sinogram_shape).astype("f")
    stored = pj.ct.projector(geometry, matrix_free=False)
    expected = slices_of(geometry).backproject(y), stored.adjoint(y)
    with accelerated():
        tables = slices_of(geometry)
        np.testing.assert_allclose(tables.backproject(y), expected[0], atol=1e-3)
        np.testing.assert_allclose(stored.adjoint(y), expected[1], atol=1e-3)
        assert "scatter" not in lowered(jax.jit(type(tables).backproject), tables, y)
        assert "dot_general" in lowered(jax.jit(type(stored).adjoint), stored, y)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"rays": 70, "ray_spacing": 0.4, "offset": 2.3, "row_offset": 3.0, "slice_offset": -1.5},
        {"size": 15, "pixel_size": 0.5, "ray_spacing": 1.7},
        {"source_distance": 11.4},
        {"source_distance": 900.0},
    ],
)
def test_a_cones_adjoint_by_gathers_is_its_transpose(fields):
    usual = {"size": 16, "slices": 9, "rows": 12, "rays": 26, "source_distance": 40.0}
    cone = pj.ct.Cone(**usual | fields, detector_distance=10.0, angles=np.arange(0, 360, 15))
    scanner, x = pj.ct.projector(cone), np.zeros(cone.volume_shape, "f")
    y = np.random.default_rng(0).normal(size=cone.projections_shape).astype("f")
    expected = jax.vjp(scanner, x)[1](y)[0]
    with accelerated():
        np.testing.assert_allclose(scanner.adjoint(y), expected, atol=1e-4 * expected.max())
        assert "scatter" not in lowered(jax.jit(type(scanner).adjoint), scanner, y)


def test_a_matrix_too_large_to_be_dense_is_applied_by_gathers():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((20_000, 15_000), density=1e-3, rng=rng, dtype="f").tocsr()
    x, y = (rng.normal(size=(3, size)).astype("f") for size in matrix.shape[::-1])
    packed = sparse.pack(matrix, room=matrix.nnz + 5)

    @jax.jit
    def both(packed, x, y):
        product, transpose = jax.vjp(lambda x: sparse.multiply(packed, x), x)
        return product, transpose(y)[0]

    with accelerated():
        for found, expected in zip(both(packed, x, y), (x @ matrix.T, y @ matrix), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-4)
        assert "scatter" not in lowered(both, packed, x, y)


def opened(kind):
    model, y = pj.load(RUNS / kind), np.load(RUNS / kind / "recorded.npz")["y"]
    if kind == "size-free":
        model = model.with_physics(pj.ct.projector(SCAN, matrix_free=True))
    return model, y


@pytest.mark.parametrize(
    "kind", sorted({path.name for path in RUNS.iterdir()} - {"applications", "custom", "complex"})
)
def test_each_familys_inference_lowers(kind):
    with accelerated():
        model, y = opened(kind)
        assert "stablehlo" in lowered(jax.jit(lambda y: pj.lsi(model, y).x), y)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["size-free", "plug-and-play", "resnet"])
def test_a_batch_solved_at_once_is_the_batch_solved_in_turn(kind):
    def solved():
        model, y = opened(kind)
        return np.asarray(pj.lsi(model, y, noise=0.02, volume=kind == "size-free").x)

    expected = solved()
    with accelerated():
        assert np.linalg.norm(solved() - expected) < 5e-3 * np.linalg.norm(expected)


class Lowered(Exception):
    """Ends a training at its first step."""


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["hybrid", "nonlinear", "images", "size-free", "plug-and-play", "narrow", "seismic"]
)
def test_each_familys_training_lowers(kind):
    rng, x = np.random.default_rng(0), pj.ct.phantoms(40, size=40)
    y, make_step = x[:, ::4, ::4] + rng.normal(0, 0.01, (40, 10, 10)), loop.make_step

    def only_lowering(*given):
        def step(*arguments):
            raise Lowered(lowered(make_step(*given), *arguments))

        return step

    def fit():
        if kind == "seismic":
            survey = pj.seismic.Survey(depth=80, width=100, samples=28, absorbing_layer=40, **wells)
            models = pj.seismic.velocity_models(40, survey)
            pj.seismic.fit(models, pj.seismic.simulate(models, survey), survey=survey, latent=8)
        elif kind == "size-free":
            scanner = pj.ct.projector(SCAN, matrix_free=True)
            pj.fit(x, forward=scanner, preset="quick-size-free", steps=8, width=4, base=16)
        elif kind == "plug-and-play":
            pj.fit(x, forward=lambda x: x[::2], preset="quick-plug-and-play", width=4)
        elif kind in ("nonlinear", "images"):
            pj.fit(x if kind == "images" else x[:, 20, 18:21], y, preset="nonlinear", latent=3)
        else:
            pj.fit(x[:, ::4, ::4], y, preset=kind, width=4)

    wells = {"wells": (10, 80), "source_depths": (40,), "receiver_depths": (20, 40, 60)}
    with accelerated() as patch, pytest.raises(Lowered, match="stablehlo"):  # noqa: PT012
        patch.setattr(loop, "make_step", only_lowering)
        fit()
