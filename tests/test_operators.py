"""Other people's operators, against their own matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg

import pair_jax as pj
from pair_jax.numerics.probing import Normal
from pair_jax.numerics.wrapping import operator_for

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(40, 64)) + 1j * RNG.normal(size=(40, 64))
X, Y = (RNG.normal(size=n) + 1j * RNG.normal(size=n) for n in (64, 40))


class OwnOperator:
    """As SCICO's: traceable, unhashable, with ``adj``."""

    input_shape, input_dtype, __hash__ = (8, 8), np.complex64, None

    def __call__(self, x):
        return jnp.asarray(MATRIX) @ x.ravel()

    def adj(self, y):
        return (jnp.asarray(MATRIX).conj().T @ y).reshape(8, 8)


def by_numpy(x):
    return MATRIX @ np.asarray(x).ravel()


KINDS = {
    "JAX": lambda: pj.operator(lambda x: MATRIX @ x.ravel(), (8, 8), dtype=complex),
    "own": lambda: pj.operator(OwnOperator()),
    "PyLops": lambda: pj.operator(pylops.MatrixMult(MATRIX, dtype=complex), (8, 8)),
    "SciPy": lambda: pj.operator(scipy.sparse.linalg.aslinearoperator(MATRIX), (8, 8)),
    "NumPy": lambda: pj.operator(
        by_numpy, (8, 8), dtype=complex, adjoint=lambda y: MATRIX.conj().T @ np.asarray(y)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_values_adjoint_and_gradient_are_the_matrixs(kind):
    physics, x, close = KINDS[kind](), X.reshape(8, 8).astype("F"), {"rtol": 1e-3, "atol": 1e-3}
    np.testing.assert_allclose(jax.jit(jax.vmap(physics))(x[None])[0], MATRIX @ X, **close)
    np.testing.assert_allclose(physics.adjoint(Y).ravel(), MATRIX.conj().T @ Y, **close)
    slope = jax.grad(lambda x: jnp.sum(jnp.abs(physics(x) - Y) ** 2) / 2)(x)
    np.testing.assert_allclose(slope.ravel().conj(), MATRIX.conj().T @ (MATRIX @ X - Y), **close)


def test_the_adjoint_for_a_real_unknown_is_the_real_part():
    found = pj.operator(lambda x: MATRIX @ x.ravel(), (8, 8)).adjoint(Y).ravel()
    np.testing.assert_allclose(found, (MATRIX.conj().T @ Y).real, atol=1e-3)


@pytest.mark.parametrize(
    ("adjoint", "cause"),
    [
        (lambda y: MATRIX.conj().T @ y / 64, "0.01562 times|0.01563 times"),
        (lambda y: MATRIX.T @ y, "missing conjugate"),
        (lambda y: MATRIX.T @ y.conj(), "complex conjugate of what"),
        (lambda y: np.linalg.pinv(MATRIX) @ y, "adjoint is wrong"),
    ],
)
def test_a_wrong_adjoint_is_named(adjoint, cause):
    with pytest.raises(ValueError, match=cause):
        pj.operator(by_numpy, (8, 8), dtype=complex, adjoint=adjoint)


@pytest.mark.parametrize(
    ("forward", "cause"),
    [(jnp.tanh, "not linear"), (lambda x: x + 1, "not linear"), (np.asarray, "has no adjoint")],
)
def test_what_cannot_be_solved_is_refused(forward, cause):
    with pytest.raises(ValueError, match=cause):
        pj.operator(forward, (8, 8))


@pytest.mark.parametrize(
    ("forward", "shape"),
    [
        (lambda x: 2 * x, (16, 24)),
        (lambda x: x[::2, ::2], (32, 48)),
        (lambda x: x[2:, 1:-1] + x[:-2, 1:-1], (18, 26)),
        (lambda x: jnp.arange(1, 5)[:, None, None] * jnp.fft.fft2(x), (16, 24)),
        (lambda x: x * jnp.ones((16, 24, 3)), (16, 24, 3)),
        (lambda x: x * jnp.ones((12, 16, 24)) * jnp.ones(x.shape[2]), (12, 16, 24)),
    ],
)
@pytest.mark.parametrize("batch", [(), (9,)])
def test_the_data_tell_the_unknowns_shape(forward, shape, batch):
    y = forward(jnp.ones(shape))
    assert operator_for(forward, batch + y.shape, np.iscomplexobj(y)).unknown_shape == shape


def test_an_operator_that_states_no_type_is_complex_if_its_data_are():
    class Untyped(OwnOperator):
        input_dtype = None

    physics = operator_for(Untyped(), Y.shape, is_complex=True)
    np.testing.assert_allclose(physics(X.reshape(8, 8)), MATRIX @ X, rtol=1e-4)


def test_a_square_that_is_guessed_from_a_length_is_announced(caplog):
    physics = operator_for(scipy.sparse.linalg.aslinearoperator(MATRIX), Y.shape, is_complex=True)
    assert (physics.unknown_shape, "8×8" in caplog.text) == ((8, 8), True)


@pytest.mark.parametrize("is_blur", [True, False])
def test_probing_finds_the_structure_and_the_solve_is_the_dense_one(is_blur):
    def blur(x):
        return x + 0.9 * jnp.roll(x, 1, 0) * is_blur

    weights = np.ones((12, 12), "f") if is_blur else (RNG.random((12, 12)) ** 4).astype("f")
    normal = Normal.of(pj.operator(blur, (12, 12)), weights)
    assert normal.is_convolution == is_blur
    dense = np.stack([blur(e).ravel() for e in np.eye(144).reshape(-1, 12, 12)], 1) / normal.gain
    system = dense.T @ (weights.reshape(-1, 1) * dense) + 0.01 * np.eye(144)
    rhs = RNG.normal(size=(12, 12)).astype("f")
    found = normal.solve(rhs, 0.01, None, 1e-4)[0]
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(system, rhs.ravel()), atol=0.02)
