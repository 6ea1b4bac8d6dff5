import jax
import numpy as np
import pytest
import scipy.stats

import pair_jax as pj
from pair_jax.report.metrics import auroc, rank_correlation, relative_errors
from pair_jax.trust.calibration import best_power


@pytest.fixture(scope="module")
def familiar(scanner):
    x = pj.ct.phantoms(128, size=14, seed=2)
    return x, pj.add_noise(scanner(x), 0.1, seed=2)


@pytest.mark.parametrize("mask", ["full", "block2", "sparse"])
def test_p_values_and_intervals_keep_their_promises(hybrid, familiar, mask):
    (x, y), kept = familiar, pj.ct.standard_masks(45)[mask]
    result = pj.lsi(hybrid, y, kept, samples=4)
    assert pj.diagnose(hybrid, y, kept, result=result).flagged.mean() <= 0.12
    covered = (result.lower <= x) & (x <= result.upper)
    assert 0.85 < covered[x > 0.02].mean() < 0.95
    assert result.error.mean() == pytest.approx(relative_errors(result.x, x).mean(), rel=0.25)


@pytest.mark.parametrize("power", [0.7, 1])
def test_widths_that_vary_more_than_the_errors_are_tempered(power):
    widths, noise = np.random.default_rng(0).normal(size=(2, 50_000))
    errors = 3 * np.exp(power * widths) * np.abs(noise)
    assert best_power(np.exp(widths), errors) == pytest.approx(power)


def test_intervals_widen_as_data_are_removed(hybrid, familiar):
    masks = pj.ct.standard_masks(45)
    results = (pj.lsi(hybrid, familiar[1], masks[n], samples=4) for n in ("full", "half", "sparse"))
    assert (np.diff([np.mean(result.upper - result.lower) for result in results]) > 0).all()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("small", 2), ("large", 2), ("square", 0), ("denser square", 0), ("shuffled", 1)],
)
def test_strange_data_are_flagged_with_their_cause(hybrid, scanner, unseen, block, fault, cause):
    x, y = unseen
    y = {
        "small": y / 10,
        "large": y * 10,
        "square": pj.add_noise(scanner(np.roll(x, 7, axis=(1, 2))), 0.1),
        "denser square": pj.add_noise(scanner(1.6 * np.roll(x, 7, axis=(1, 2))), 0.1),
        "shuffled": y * np.where(np.arange(45) % 2, 1.3, 0.7),
    }[fault]
    found = pj.diagnose(hybrid, y, block)
    assert found.flagged.all()
    assert np.median(found.cause) == cause


def test_the_metrics_use_measured_entries_only_and_compose_with_jit(hybrid, unseen, block):
    y = unseen[1]
    found, result = pj.diagnose(hybrid, np.where(block, y, np.inf), block), pj.lsi(hybrid, y, block)
    np.testing.assert_allclose(found.metrics["surrogate"], result.misfit, rtol=1e-3)
    jitted = jax.jit(lambda y: pj.diagnose(hybrid, y, block).p_value)(y)
    np.testing.assert_allclose(jitted, found.p_value, atol=0.03)


def test_an_empty_sample_is_flagged_and_an_uncalibrated_model_says_so(hybrid, linear, unseen):
    y = unseen[1].copy()
    y[3] = np.nan
    found = pj.diagnose(hybrid, y)
    assert np.flatnonzero(np.isnan(found.p_value)).tolist() == [3]
    assert found.flagged[3]
    with pytest.raises(ValueError, match="not calibrated"):
        pj.diagnose(linear, y)


def test_the_rank_statistics_agree_with_scipy():
    a, b = np.random.default_rng(0).integers(9, size=(2, 40))
    assert auroc(a, b) == pytest.approx(scipy.stats.mannwhitneyu(a, b).statistic / 1600)
    assert rank_correlation(a, b) == pytest.approx(scipy.stats.spearmanr(a, b).statistic)
