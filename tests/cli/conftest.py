import numpy as np
import pytest

import pair_jax as pj
from pair_jax.cli import main


@pytest.fixture
def command(capsys):
    """Runs a command in this process, and returns its exit code, stdout and stderr."""

    def run(*arguments):
        capsys.readouterr()
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "<b>scans & more"
    folder.mkdir()
    for seed, (name, count) in enumerate({"train": 160, "test": 4, "ood": 4}.items()):
        images = pj.ct.phantoms(count, size=12, kind="other" if name == "ood" else "mix", seed=seed)
        np.savez(folder / f"{name}.npz", images=(1000 * images).astype(np.int16))
    return folder


@pytest.fixture(scope="session")
def training(dataset):
    return ["ct", "--data", str(dataset), "--size", "12", "--preset", "quick", "--epochs", "12"]


@pytest.fixture(scope="session")
def run(training, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "small"
    assert main(["train", *training, "--out", str(folder)]) == 0
    return folder
