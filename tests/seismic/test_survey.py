import numpy as np
import pytest

from pair_jax import seismic


def test_the_default_is_the_papers_survey():
    survey = seismic.Survey()
    assert (survey.model_shape, survey.data_shape) == ((64, 80), (30, 48, 80))
    assert survey.cells(survey.wells).tolist() == [1, 78]
    assert survey.cells(survey.receiver_depths).tolist() == list(range(8, 56))
    assert survey.wavelet().argmax() * survey.interval == pytest.approx(0.12)
    assert seismic.receiver_mask(0.9).sum() == 5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"wells": (1, 78)}, "metres, not cells"),
        ({"receiver_depths": (100, 640)}, "640 m is off the grid"),
        ({"source_depths": (100, 100)}, "twice"),
        ({"frequency": 18}, "dispersive"),
        ({"interval": 8}, "aliases"),
        ({"samples": 20}, "no wave crosses"),
        ({"spacing": "ten"}, "positive number"),
    ],
)
def test_a_bad_survey_names_its_fault(settings, cause):
    with pytest.raises(ValueError, match=cause):
        seismic.Survey(**settings)


def test_velocities_in_km_per_second_are_noticed():
    with pytest.raises(ValueError, match="km/s"):
        seismic.simulate(np.full((64, 80), 2.5))


def test_the_models_vary_but_their_mean_is_uniform():
    models = seismic.velocity_models(1000)
    assert np.abs(models.mean(axis=0) - 2600).max() < 5 * models.std() / np.sqrt(1000)
    assert np.median(np.abs(np.diff(models, axis=2)).max(axis=(1, 2))) > 300


def test_patches_are_windows_of_the_model():
    model = np.arange(70 * 90.0).reshape(70, 90)
    cut = seismic.patches(model, 1000)
    assert len(np.unique(cut[:, 0, 0])) == len(cut) == 7 * 11
    np.testing.assert_array_equal(cut[3] - cut[3, 0, 0], model[:64, :80])
