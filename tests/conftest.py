"""Small models that many tests share, because compiling them is what takes the time."""

from pathlib import Path

import jax
import numpy as np
import pytest

import pair_jax as pj


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def head_ct():
    folder = Path(__file__).parents[2] / "shared" / "data" / "head-ct"
    if not folder.is_dir():
        pytest.skip("the head CT data are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def scanner():
    return pj.ct.projector(pj.ct.Geometry(size=14, rays=24, angles=np.arange(0, 180, 4)))


@pytest.fixture(scope="session")
def images():
    return pj.ct.phantoms(400, size=14)


@pytest.fixture(scope="session")
def unseen(scanner):
    x = pj.ct.phantoms(8, size=14, seed=1)
    return x, pj.add_noise(scanner(x), 0.1, seed=1)


@pytest.fixture(scope="session")
def block():
    return pj.ct.standard_masks(45)["block"]


@pytest.fixture(scope="session")
def hybrid(scanner, images):
    return pj.fit(images, forward=scanner, rounds=2, width=16, epochs=12)


@pytest.fixture(scope="session")
def linear(scanner, images):
    return pj.fit(images, forward=scanner, preset="linear", latent=40)


@pytest.fixture(scope="session")
def paper(scanner, images):
    small = {"width": 16, "latent": 32, "unknown_blocks": 1, "data_blocks": 2, "epochs": 16}
    return pj.fit(images, forward=scanner, preset="paper", **small)


@pytest.fixture(params=["hybrid", "linear", "paper"])
def model(request):
    return request.getfixturevalue(request.param)
