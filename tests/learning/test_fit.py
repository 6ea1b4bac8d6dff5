import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

import pair_jax as pj
from pair_jax.families.hybrid.regression import is_white, regress
from pair_jax.learning import examples
from pair_jax.learning.masks import training_mask
from pair_jax.report.metrics import rre

SMALL = {"rounds": 2, "width": 8, "epochs": 4, "calibrate": False}


def smooth(rng, shape, sigma):
    field = scipy.ndimage.gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
    return field / field.std()


def vectors(rng):
    x = rng.normal(size=(240, 4)) @ rng.normal(size=(4, 10))
    return x, x @ rng.normal(size=(10, 30))


def signals(rng):
    x = smooth(rng, (240, 50), (0, 3))
    return x, x.cumsum(axis=1)


def colour_images(rng):
    x = smooth(rng, (240, 10, 9, 3), (0, 2, 2, 1))
    return x, scipy.ndimage.uniform_filter(x, (1, 3, 3, 1))


@pytest.mark.parametrize("problem", [vectors, signals, colour_images])
@pytest.mark.slow
def test_200_bare_pairs_of_any_shape_give_a_sensible_model(problem):
    rng = np.random.default_rng(0)
    x, y = problem(rng)
    y = pj.add_noise(y, 0.03)
    model = pj.fit(x[:200], y[:200], **SMALL)
    result = pj.lsi(model, y[200:], rng.random(y[200:].shape) < 0.7)
    assert result.x.shape == x[200:].shape
    assert rre(result.x, x[200:]) < 0.3


@pytest.mark.slow
def test_nonlinear_physics_and_a_reduced_latent():
    x = smooth(np.random.default_rng(0), (240, 60), (0, 4))
    model = pj.fit(x[:200], forward=lambda x: jnp.tanh(x / 2), noise=0.02, latent=40, **SMALL)
    result = pj.lsi(model, np.tanh(x[200:] / 2), np.arange(60) % 3 > 0)
    assert result.z.shape[1] <= 20
    assert rre(result.x, x[200:]) < 0.2


@pytest.mark.slow
def test_changing_the_units_only_scales_the_result(scanner, images, unseen, block):
    y = pj.add_noise(scanner(images), 0.1)
    plain, scaled = (
        pj.lsi(pj.fit(a * images, b * y, **SMALL | {"epochs": 1}), b * unseen[1], block).x / a
        for a, b in ((1, 1), (2.0**12, 2.0**-20))
    )
    assert rre(scaled, np.asarray(plain)) < 1e-3


@pytest.mark.slow
def test_a_large_image_needs_no_matrix_of_pixels_by_pixels(scanner, images, unseen, block):
    x, y = unseen
    model = pj.fit(images, forward=scanner, latent=100, **SMALL)
    assert max(min(leaf.shape) for leaf in jax.tree.leaves(model) if leaf.ndim == 2) < x[0].size
    steps = np.eye(75, dtype=np.float32)
    decode = jax.jit(model.architecture.decode_data)
    jacobian = ((decode(model.params, steps) - decode(model.params, 0 * steps)) * block).reshape(
        75, -1
    )
    found = model.architecture.information(model.params, "y", np.broadcast_to(block, y.shape[1:]))
    assert rre(found, np.asarray(jacobian @ jacobian.T)) < 1e-3
    # The detail that the latent lacks comes from the data.
    cut = model.unknown_scaling.restore(
        model.architecture.linear_estimate(model.params, model.encode_unknown(x))
    )
    assert rre(pj.lsi(model, pj.add_noise(scanner(x), 0.02)).x, x) < 0.9 * rre(cut, x)
    # A narrow mask takes a thinned matrix when it is shared, and the whole one otherwise.
    narrow = np.arange(45) < 9
    masks = np.stack([narrow] * 7 + [block])[:, None]
    assert rre(pj.lsi(model, y, narrow).x[:7], np.asarray(pj.lsi(model, y, masks).x[:7])) < 5e-3


def test_examples_on_disk_are_read_a_part_at_a_time(tmp_path, monkeypatch):
    x, y = signals(np.random.default_rng(0))
    np.save(tmp_path / "x.npy", x.astype(">f8"))
    monkeypatch.setattr(examples, "_SAMPLE_BYTES", 100 * 400)
    monkeypatch.setattr(examples, "_CHUNK_BYTES", 50 * 200)
    lengths, convert = [], examples.as_float
    monkeypatch.setattr(
        examples, "as_float", lambda part: lengths.append(len(part)) or convert(part)
    )
    model = pj.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), y, **SMALL)
    assert max(lengths) == 100
    assert rre(pj.invert(model, y), x) < 0.1


def test_examples_are_set_aside_by_whole_subjects():
    subjects = np.repeat([f"patient {i}" for i in range(30)], 7)
    aside = examples.set_aside(len(subjects), 20, subjects, seed=0)
    assert aside.sum() == 21
    assert not set(subjects[aside]) & set(subjects[~aside])
    assert examples.set_aside(210, 20, np.zeros(210), seed=0).sum() == 20


def test_regression_finds_a_sparse_operator():
    rng = np.random.default_rng(0)
    truth = scipy.sparse.random_array((60, 400), density=0.03, rng=rng).toarray().astype("f")
    z = rng.standard_normal((700, 400), np.float32)
    y = z @ truth.T + 0.3 * rng.standard_normal((700, 60), np.float32)
    found = regress(z[:600], y[:600], z[600:], y[600:])
    least_squares = np.linalg.lstsq(z[:600], y[:600])[0].T
    assert np.linalg.norm(found.toarray() - truth) < 0.4 * np.linalg.norm(least_squares - truth)


def test_regression_keeps_a_dense_operator_dense():
    rng = np.random.default_rng(0)
    truth, z = rng.standard_normal((2, 700, 400), np.float32)
    y = z @ truth[:30].T
    np.testing.assert_allclose(regress(z[:600], y[:600], z[600:], y[600:]), truth[:30], atol=0.02)


def test_whiteness_tells_noise_from_structure():
    rng = np.random.default_rng(0)
    assert is_white(rng.normal(size=(40, 500)))
    assert not is_white(smooth(rng, (40, 500), (0, 5)))


@pytest.mark.parametrize("shape", [(96, 181), (1,), (12, 12, 3), (30, 48, 80)])
def test_every_training_mask_measures_something(shape):
    masks = [training_mask(shape, index, np.random.default_rng(index)) for index in range(40)]
    assert all(mask.shape == shape and mask.any() for mask in masks)


X, Y = vectors(np.random.default_rng(0))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": Y[::-1]}, "belong together"),
        ({"x": X[:10], "y": Y[:10]}, "too few"),
        ({"y": Y[:-1]}, "240 examples but y has 239"),
        ({"y": None}, "Give the data y"),
        ({"x": X[0]}, "first axis"),
        ({"x": np.where(X[7, 2] == X, np.inf, X)}, "first in example 7"),
        ({"x": np.ones_like(X)}, "nothing to learn"),
        ({"preset": "best"}, "no preset 'best'"),
        ({"preset": "paper"}, "need images"),
        ({"epochs": 0}, "epochs must be"),
        ({"width": -1}, "width must be"),
        ({"widht": 3}, "no setting 'widht'"),
        ({"forward": lambda x: x}, "forward returns shape"),
        ({"forward": np.sort}, "forward returns shape"),
        ({"forward": lambda x: np.asarray(x)[99]}, "failed on an unknown"),
    ],
)
def test_bad_examples_name_their_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        pj.fit(**{"x": X, "y": Y} | change)
