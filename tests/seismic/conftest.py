"""One quick run on a small survey."""

import json

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.cli import main

SURVEY = """
depth = 160
width = 300
wells = [10, 280]
source_depths = [40, 80, 120]
receiver_depths = { start = 20, stop = 130, step = 10 }
samples = 48
absorbing_layer = 60
"""


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    pytest.importorskip("deepwave")
    folder = tmp_path_factory.mktemp("seismic")
    (folder / "survey.toml").write_text(SURVEY)
    flags = ["--survey", folder / "survey.toml", "--preset", "quick", "--models", 160, "--width", 8]
    assert main(["train", "seismic", *map(str, flags), "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture(scope="session")
def survey(run):
    return pj.seismic.Survey(**json.loads((run / "run.json").read_text())["survey"])


@pytest.fixture(scope="session")
def pairs(run):
    with np.load(run / "examples.npz") as kept:
        return kept["test"], kept["test_data"]
