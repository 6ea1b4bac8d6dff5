import jax
import numpy as np
import pytest

from pair_jax.networks.grid import from_grid, to_grid
from pair_jax.networks.resnet import ResNet, ResNetModule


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
    module = ResNetModule(ResNet(unknown_shape=(52, 52), data_shape=(96, 181)))
    x, y = np.zeros((1, 52, 52)), np.zeros((1, 96, 181))
    predictions, variables = jax.eval_shape(module.init_with_output, jax.random.key(0), x, y)
    params = variables["params"]
    blocks = {name: sum("Block" in layer for layer in layers) for name, layers in params.items()}
    assert blocks["encode_unknown"] == blocks["decode_unknown"] == 3
    assert blocks["encode_data"] == blocks["decode_data"] == 6
    assert params["latent_forward"]["kernel"].shape == (512, 512)
    assert params["latent_inverse"]["kernel"].shape == (512, 512)
    assert predictions["surrogate"].shape == y.shape
    assert predictions["inverse"].shape == x.shape
