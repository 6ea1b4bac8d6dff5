"""Each of these would run for days or exhaust the memory, if it were not refused."""

import numpy as np
import pytest

import pair_jax as pj

X = np.random.default_rng(0).normal(size=(64, 3))
Y = X @ np.tri(3, 5, 1)
HUGE = 10**12


@pytest.mark.parametrize("name", ["steps", "rounds", "width", "latent", "masks", "epochs"])
def test_a_huge_setting_of_fit_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} must .* at most"):
        pj.fit(X, Y, **{name: HUGE})


def test_networks_that_cannot_fit_in_memory_are_refused():
    images = np.random.default_rng(0).normal(size=(4, 8, 8))
    with pytest.raises(ValueError, match="weights need .* GiB"):
        pj.fit(images, images, preset="paper", latent=2**24, unknown_blocks=1, data_blocks=1)


@pytest.mark.parametrize("name", ["samples", "iterations"])
def test_a_huge_argument_of_inference_is_refused(name):
    model = pj.linear_pair(np.eye(5), np.eye(5), np.eye(5))
    with pytest.raises(ValueError, match=f"{name} must .* at most"):
        pj.lsi(model, Y, **{name: HUGE})
    with pytest.raises(ValueError, match=f"{name} must .* at most"):
        pj.mlsi(model, lambda x: x, Y, **{name: HUGE})


@pytest.mark.parametrize(
    "settings",
    [
        {"depth": 1e300},
        {"samples": HUGE},
        {"absorbing_layer": 1e7},
        {"velocity_range": (1500, 1e9)},
    ],
)
def test_a_huge_survey_is_refused(settings):
    with pytest.raises(ValueError, match="past the limit"):
        pj.seismic.Survey(**settings)


def test_seismic_sizes_are_refused_before_any_wave_is_simulated(monkeypatch):
    monkeypatch.setattr("pair_jax.seismic.presets.simulate", None)
    with pytest.raises(ValueError, match="count must .* at most"):
        pj.seismic.velocity_models(HUGE)
    with pytest.raises(ValueError, match="width must .* at most"):
        pj.seismic.fit(pj.seismic.velocity_models(2), width=HUGE)
