"""The default pair on samples that its network was not trained for."""

import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.numerics.batching import if_any
from pair_jax.report.metrics import rre


@pytest.fixture(scope="module")
def plain(hybrid):
    return hybrid.replace(params=hybrid.params.replace(polish=None))


def counted(clean, photons, most=np.inf):
    """Line integrals from Poisson counts, and their true deviations."""
    unit = 4 / clean.max()
    expected = photons * np.exp(-unit * np.asarray(clean, float))
    counts = np.clip(np.random.default_rng(0).poisson(expected), 0.5, most)
    return -np.log(counts / photons) / unit, expected**-0.5 / unit


def test_ordinary_samples_are_solved_once_whatever_their_batch_holds(
    hybrid, plain, scanner, unseen
):
    x, y = unseen
    assert pj.lsi(hybrid, y).deviation is None
    mixed = np.concatenate([y[:7], scanner(x[7:])])
    found, expected = (pj.lsi(model, mixed).x for model in (hybrid, plain))
    np.testing.assert_allclose(found[:7], expected[:7], atol=1e-5)
    assert rre(found[7:], x[7:]) < 0.7 * rre(expected[7:], x[7:])


def test_photon_noise_is_found_and_weighed(hybrid, plain, scanner, unseen):
    x = unseen[0]
    y, deviation = counted(scanner(x), 2000)
    result = pj.lsi(hybrid, y)
    assert np.abs(np.log(result.deviation / deviation)).mean() < 0.15
    assert rre(result.x, x) < 0.9 * rre(pj.lsi(plain, y).x, x)


def test_saturated_rays_are_bounds(hybrid, scanner, unseen):
    x = unseen[0]
    sound, saturated = (counted(scanner(x), 2000, most)[0] for most in (np.inf, 1400))
    assert rre(pj.lsi(hybrid, saturated).x, x) < 1.2 * rre(pj.lsi(hybrid, sound).x, x)


def test_metal_comes_out_no_worse_than_with_tv(hybrid, scanner, images, unseen):
    x = unseen[0].copy()
    x[:, 6:8, 5:7] = 4 * images.max()
    y = pj.add_noise(scanner(x), 0.1)
    best = min(rre(pj.ct.tv(scanner, y, weight=weight), x) for weight in (0.5, 1, 2, 4))
    assert rre(pj.lsi(hybrid, y).x, x) < best


def test_what_no_sample_needs_is_not_run_under_vmap():
    calls = []

    def costly(batch):
        jax.debug.callback(lambda: calls.append(1))
        return batch + 1

    def run(flags):
        return jax.vmap(lambda chosen: if_any(chosen, costly, np.zeros(2)))(
            np.array(flags)
        ).tolist()

    assert (run([[False, False]] * 2), calls) == ([[0, 0], [0, 0]], [])
    assert run([[False, True], [False, False]]) == [[0, 1], [0, 0]]
