"""Small models that many tests share, because compiling them is what takes the time."""

import gc
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.runs.process import keep_compiled_programs


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A worker takes a whole file, or all the files that share a model, so each is trained once."""
    for item in items:
        folder = item.path.parent.name
        shares = folder in ("inference", "trust") or item.path.stem == "test_saving"
        shares |= {"hybrid", "paper"} <= set(item.fixturenames)
        has_run = folder == "cli" or (folder == "seismic" and "run" in item.fixturenames)
        group = "models" if shares else folder if has_run else f"{folder}-{item.path.stem}"
        item.add_marker(pytest.mark.xdist_group(group))
        if folder in ("families", "seismic") and {"run", "trained"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """Compiled programs and simulated waves: shared within a test run, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    os.environ["PAIR_JAX_CACHE"] = str(base / "cache")
    keep_compiled_programs()


@pytest.fixture(autouse=True)
def few_programs():
    """Each compiled program holds memory maps, and past Linux's 65,530 of them XLA crashes."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def start_two():
    """Starts a command as two processes of one cluster on this machine."""

    def start(arguments):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            flags = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
        command = [sys.executable, "-m", "pair_jax", *map(str, arguments), *flags]
        return [subprocess.Popen([*command, "--process-id", str(index)]) for index in range(2)]

    return start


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
    return pj.ct.phantoms(640, size=14)


@pytest.fixture(scope="session")
def unseen(scanner):
    x = pj.ct.phantoms(8, size=14, seed=1)
    return x, pj.add_noise(scanner(x), 0.1, seed=1)


@pytest.fixture(scope="session")
def block():
    return pj.ct.standard_masks(45)["block"]


@pytest.fixture(scope="session")
def hybrid(scanner, images):
    return pj.fit(images, forward=scanner, rounds=2, width=16, epochs=8)


@pytest.fixture(scope="session")
def linear(scanner, images):
    return pj.fit(images, forward=scanner, preset="linear", latent=40, calibrate=False)


@pytest.fixture(scope="session")
def paper(scanner, images):
    small = {"width": 16, "latent": 32, "unknown_blocks": 1, "data_blocks": 2}
    return pj.fit(images, forward=scanner, preset="narrow", calibrate=False, **small)


@pytest.fixture(params=["hybrid", "linear", "paper"])
def model(request):
    return request.getfixturevalue(request.param)
