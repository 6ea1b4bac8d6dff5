"""Completed data, against the closed form for data that share a drift which no unknown explains."""

import numpy as np
import pytest

import pair_jax as pj
from pair_jax import rivals

PLACES, NOISE = np.arange(60), 0.1
PHYSICS = np.random.default_rng(9).normal(size=(12, 60))
DRIFTS = np.cos(np.outer([1, 2, 3], PLACES / 20))
MASKS = PLACES >= 3, PLACES % 3 == 0, (PLACES < 8) | (PLACES >= 30)


def pairs(count, seed):
    rng = np.random.default_rng(seed)
    x, drift = rng.normal(size=(count, 12)), rng.normal(size=(count, 3))
    return x, x @ PHYSICS + drift @ DRIFTS + rng.normal(0, NOISE, (count, 60))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["quick-hybrid", "quick-nonlinear"])
def test_gaps_are_filled_as_well_as_by_the_exact_conditional(preset, tmp_path):
    pj.save(pj.fit(*pairs(2000, 0), preset=preset, steps=40, calibrate=False), tmp_path / "run")
    model, y = pj.load(tmp_path / "run"), pairs(256, 1)[1]
    covariance = PHYSICS.T @ PHYSICS + DRIFTS.T @ DRIFTS + NOISE**2 * np.eye(60)
    for mask in MASKS:
        exact = y[:, mask] @ np.linalg.solve(covariance[mask][:, mask], covariance[mask])
        ours, best = (
            np.linalg.norm((one - y)[:, ~mask]) for one in (pj.lsi(model, y, mask).y, exact)
        )
        assert ours < 1.03 * best


@pytest.mark.parametrize("length", [{"steps": 5000}, {"epochs": 50}])
def test_a_long_quick_fit_trains_only_the_better_family_to_the_end(length, monkeypatch):
    class Chosen(Exception):
        """Ends the fit where its long training would begin."""

    def fitted(preset, task, settings, folder):
        if settings.get("steps") == 5000 or task.training.epochs:
            raise Chosen(preset.name)
        return preset.name

    monkeypatch.setattr(rivals, "_fitted", fitted)
    monkeypatch.setattr(rivals, "_error", lambda name, task: float("hybrid" in name))
    x, y = pairs(2000, 0)
    with pytest.raises(Chosen, match="quick-nonlinear"):
        pj.fit(x, np.abs(y), preset="quick", **length)
