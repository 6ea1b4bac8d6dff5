import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.families.autoencoders.aspp import Aspp
from pair_jax.families.autoencoders.model import PairModule
from pair_jax.families.autoencoders.resnet import ResNet
from pair_jax.families.hybrid import coverage
from pair_jax.layers.grid import from_grid, to_grid


@pytest.mark.parametrize(
    ("shape", "grid"),
    [
        ((50,), (50, 1, 1)),
        ((50, 2), (50, 1, 2)),
        ((2, 50), (50, 1, 2)),
        ((10, 12), (10, 12, 1)),
        ((10, 12, 3), (10, 12, 3)),
        ((3, 10, 12), (10, 12, 3)),
    ],
)
def test_any_sample_becomes_an_image_and_comes_back(shape, grid):
    x = np.random.default_rng(0).random((2, *shape))
    assert to_grid(x).shape == (2, *grid)
    np.testing.assert_array_equal(from_grid(to_grid(x), shape), x)


def test_the_papers_networks_have_its_sizes():
    module = PairModule(ResNet(unknown_shape=(52, 52), data_shape=(96, 181)))
    x, y = np.zeros((1, 52, 52)), np.zeros((1, 96, 181))
    (predictions, _), variables = jax.eval_shape(module.init_with_output, jax.random.key(0), x, y)
    params = variables["params"]
    blocks = {name: sum("Block" in layer for layer in layers) for name, layers in params.items()}
    assert blocks["encode_unknown"] == blocks["decode_unknown"] == 3
    assert blocks["encode_data"] == blocks["decode_data"] == 6
    assert params["latent_forward"]["kernel"].shape == (512, 512)
    assert params["latent_inverse"]["kernel"].shape == (512, 512)
    assert predictions["surrogate"].shape == y.shape
    assert predictions["inverse"].shape == x.shape


def test_the_papers_seismic_networks_have_its_sizes():
    module = PairModule(Aspp(unknown_shape=(64, 80), data_shape=(30, 48, 80)))
    x, y = np.zeros((1, 64, 80)), np.zeros((1, 30, 48, 80))
    (predictions, _), variables = jax.eval_shape(module.init_with_output, jax.random.key(0), x, y)
    encoder = variables["params"]["encode_data"]
    seen = [encoder[f"Layer_{k}"]["Conv_0"]["kernel"].shape[2] for k in range(9)]
    assert seen == [64] * 3 + [128] * 3 + [256] * 3
    assert encoder["Conv_0"]["kernel"].shape[2] == 30  # a channel for each source
    assert predictions["surrogate"].shape == y.shape
    assert predictions["inverse"].shape == x.shape


@pytest.mark.parametrize("angle", [20, 60, 110, 160])
def test_mirroring_brings_any_direction_into_the_same_eighth_of_the_circle(angle):
    scan = pj.ct.projector(pj.ct.Geometry(size=32, rays=1, angles=[angle]))
    ray = scan.to_scipy()
    direction = coverage.mean_direction(coverage.footprints(ray, 32, 32), np.ones((1, 1), bool))
    image = ray.toarray().reshape(1, 32, 32, 1)
    standard = np.asarray(coverage.to_standard(image, direction))
    turned = coverage.footprints(standard.reshape(1, -1), 32, 32)[0, 1:]
    np.testing.assert_allclose(
        turned, np.abs([np.cos(np.radians(2 * angle)), np.sin(np.radians(2 * angle))]), atol=0.03
    )
    np.testing.assert_array_equal(coverage.from_standard(standard, direction), image)
