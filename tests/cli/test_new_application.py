"""An application is one folder and one line: here, a folder from outside the package."""

import sys

import numpy as np
import pytest

from pair_jax.runs import applications

LISTING = """
from pair_jax.runs.flags import Flag, Whole

SUMMARY = "running sums"
FLAGS = (Flag("length", Whole(8, 64), "of the data"),)
"""
APPLICATION = """
import dataclasses
import numpy as np
import pair_jax as pj
from pair_jax.runs.application import Application
from pair_jax.runs.applications.sums import FLAGS
from pair_jax.runs.examples import Material


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sums(Application):
    length: int | None = None

    name, flags, source = "sums", FLAGS, None

    def predict(self, model, x):
        return np.float32(x @ np.tri(3, self.length, 4))

    def material(self, training, progress):
        x = np.random.default_rng(training.seed).normal(size=(44, 3)).astype(np.float32)
        y = self.predict(None, x)
        return self, Material(x[4:], y[4:], {"test": x[:4], "test_data": y[:4]})

    def fit(self, material, keywords):
        return pj.fit(material.x, material.y, **keywords)

    def read_unknowns(self, model, source):
        return pj.read(source), False

    def read_examples(self, model, training, name, source, progress):
        return {name: (x := pj.read(source)), f"{name}_data": self.predict(model, x)}


APPLICATION = Sums
"""


@pytest.fixture
def sums(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "sums").mkdir()
    (folder / "__init__.py").write_text(LISTING)
    (folder / "application.py").write_text(APPLICATION)
    monkeypatch.setattr(applications, "__path__", [*applications.__path__, str(tmp_path)])
    monkeypatch.setattr(applications, "NAMES", (*applications.NAMES, "sums"))
    yield
    for name in ("sums", "sums.application"):
        sys.modules.pop(f"{applications.__name__}.{name}", None)


def test_the_commands_serve_it(command, sums):
    assert "from 8 to 64" in command("train", "sums", "--length", 99)[2]
    assert command("train", "sums", "--length", 12, "--preset", "linear")[0] == 0
    np.save("x.npy", x := [[1.0, -1.0, 0.5]])
    assert command("simulate", "runs/sums", "x.npy", "--noise", 0, "-o", "y.npy")[0] == 0
    assert command("reconstruct", "runs/sums", "y.npy", "--missing", "0:3", "-o", "z.npy")[0] == 0
    np.testing.assert_allclose(np.load("z.npy"), x, atol=0.01)
