"""The identities that end the paper's section 3.1, in float64."""

import numpy as np
import pytest

import pair_jax as pj

pytestmark = pytest.mark.usefixtures("float64")
N, Q = 5, 9


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    a, left, right = rng.normal(size=(Q, N)), rng.normal(size=(N, N)), rng.normal(size=(Q, Q))
    unknown, noise = left @ left.T + np.eye(N), 0.05 * (right @ right.T + np.eye(Q))
    return a, unknown, noise, rng.normal(size=(3, Q))


def leading(matrix, count):
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def test_complete_data_give_the_pseudoinverse_and_the_wiener_filter(problem):
    a, unknown, noise, y = problem
    model = pj.linear_pair(a, unknown, noise)
    wiener = unknown @ a.T @ np.linalg.inv(a @ unknown @ a.T + noise)
    in_x, in_y = (pj.lsi(model, y, space=space, prior_weight=0).x for space in "xy")
    np.testing.assert_allclose(in_x, y @ np.linalg.pinv(a).T, atol=1e-10)
    np.testing.assert_allclose(in_y, y @ wiener.T, atol=1e-10)
    np.testing.assert_allclose(pj.invert(model, y), y @ wiener.T, atol=1e-10)
    np.testing.assert_allclose(pj.surrogate(model, np.eye(N)), a.T, atol=1e-10)


@pytest.mark.parametrize("kept", [7, 2])
def test_truncated_and_masked_solutions_match_the_closed_forms(problem, kept):
    a, unknown, noise, y = problem
    model = pj.linear_pair(a, unknown, noise, unknown_latent=3, data_latent=4)
    (sx, ux), (sy, uy) = leading(unknown, 3), leading(a @ unknown @ a.T + noise, 4)
    mask = np.arange(Q) < kept
    p = np.eye(Q)[mask]
    expected = {
        "x": ux @ np.linalg.pinv(p @ uy @ uy.T @ a @ ux) @ p,
        "y": (ux * sx) @ ux.T @ a.T @ (uy / sy) @ np.linalg.pinv(p @ uy) @ p,
    }
    for space, matrix in expected.items():
        result = pj.lsi(model, y, mask, space=space, prior_weight=0)
        np.testing.assert_allclose(result.x, y @ matrix.T, atol=1e-8)


@pytest.mark.parametrize(
    ("solver", "space", "prior_weight"),
    [*(("lbfgs", space, weight) for space in "xy" for weight in (0, 1)), ("jaxopt", "y", 1)],
)
def test_lbfgs_reaches_the_closed_form(problem, solver, space, prior_weight):
    a, unknown, noise, y = problem
    model = pj.linear_pair(a, unknown, noise, unknown_latent=3, data_latent=4)
    settings = {"mask": np.arange(Q) % 4 != 1, "space": space, "prior_weight": prior_weight}
    iterated = pj.lsi(model, y, solver=solver, iterations=100, **settings)
    np.testing.assert_allclose(iterated.x, pj.lsi(model, y, **settings).x, atol=1e-6)


def test_the_prior_gives_the_posterior_mean(problem):
    a, unknown, _, y = problem
    model, mask = pj.linear_pair(a, unknown, 0.3 * np.eye(Q)), np.arange(Q) < 3
    gain = unknown @ a[mask].T @ np.linalg.inv(a[mask] @ unknown @ a[mask].T + 0.3 * np.eye(3))
    np.testing.assert_allclose(pj.lsi(model, y, mask, space="x").x, y[:, mask] @ gain.T, atol=1e-10)


def test_fitting_samples_is_least_squares(problem):
    a, rng = problem[0], np.random.default_rng(1)
    x = 4 + rng.normal(size=(300, N))
    y = x @ a.T + rng.normal(size=(300, Q))
    design = np.c_[y, np.ones(300)]
    expected = design @ np.linalg.lstsq(design, x)[0]
    np.testing.assert_allclose(
        pj.invert(pj.fit(x, y, preset="linear", calibrate=False), y), expected, atol=1e-9
    )


@pytest.mark.parametrize("on", ["z", "x"])
def test_a_regulariser_gives_tikhonovs_solution(problem, on):
    a, rng = problem[0], np.random.default_rng(1)
    x = 30 * rng.normal(size=(300, N))
    model, y = pj.fit(x, x @ a.T, preset="linear", calibrate=False), x[:3] @ a.T
    regulariser = {f"regulariser_{on}": lambda values: 2.0 * (values**2).sum()}
    result = pj.lsi(model, y, space="x", prior_weight=0, iterations=200, **regulariser)
    # An orthonormal latent is the unknown less its mean, over the unknown's scale.
    centre, weight = (x.mean(axis=0), 2 / x.var()) if on == "z" else (np.zeros(N), 2)
    step = np.linalg.solve(a.T @ a + weight * np.eye(N), a.T @ (y - a @ centre).T).T
    np.testing.assert_allclose(result.x, centre + step, atol=1e-5)


def test_lbfgs_keeps_the_order_of_samples_that_it_shares_among_cores(problem):
    model = pj.linear_pair(*problem[:2], 0.3 * np.eye(Q))
    y = np.random.default_rng(0).normal(size=(600, Q))
    iterated = pj.lsi(model, y, solver="lbfgs", iterations=100)
    np.testing.assert_allclose(iterated.x, pj.lsi(model, y).x, atol=1e-5)
