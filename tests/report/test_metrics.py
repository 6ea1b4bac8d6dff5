import numpy as np
import pytest
from skimage.metrics import structural_similarity

from pair_jax.report.metrics import rre, ssim


def test_rre_is_the_mean_over_images_that_are_not_blank():
    truths = np.array([[3.0, 4.0], [0.0, 1.0], [0.0, 0.0]])
    assert rre(truths + [0, 1], truths) == pytest.approx((1 / 5 + 1) / 2)


def test_ssim_is_scikit_images_with_each_truths_range():
    rng = np.random.default_rng(0)
    truths = rng.random((2, 16, 16)) * [[[1]], [[500]]]
    estimates = truths * rng.uniform(0.5, 1.5, truths.shape)
    each = [
        structural_similarity(a, b, data_range=np.ptp(b))
        for a, b in zip(estimates, truths, strict=True)
    ]
    assert ssim(estimates, truths) == pytest.approx(np.mean(each))
    assert ssim(estimates[:, 0], truths[:, 0]) is None
