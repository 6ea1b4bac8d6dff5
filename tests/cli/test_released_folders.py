"""Run folders that the first release trained, through today's commands."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

RELEASED = Path(__file__).parents[1] / "runs" / "1" / "applications"
NAMES = ["pairs", "ct-paper", "ct-scan", "seismic"]


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))


@pytest.mark.parametrize("name", ["pairs", "ct-paper", "seismic"])
def test_it_simulates_its_recorded_data(command, name):
    assert command("simulate", name, f"{name}/examples.npz:test", "-o", "y.npy")[0] == 0
    recorded = np.load(f"{name}/observed.npy")
    np.testing.assert_allclose(np.load("y.npy"), recorded, atol=1e-3 * np.abs(recorded).max())


@pytest.mark.parametrize("name", NAMES)
def test_info_shows_its_scores(command, name):
    code, printed, _ = command("info", name)
    scores = json.loads(Path(name, "metrics.json").read_text())["scores"]
    assert (code, f"{scores['test']['full']['lsi']['rre']:.3f}" in printed) == (0, True)


def test_its_training_resumes_to_scores_as_good(command):
    def errors():
        scores = json.loads(Path("pairs/metrics.json").read_text())["scores"]["test"]
        return [row["lsi"]["rre"] for row in scores.values()]

    recorded = errors()
    code, _, said = command("train", "pairs", "--out", "pairs", "--resume")
    assert code == 0, said
    assert (np.array(errors()) < 1.02 * np.array(recorded)).all()
