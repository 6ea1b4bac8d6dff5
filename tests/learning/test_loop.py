import jax.numpy as jnp
import numpy as np
import optax
import pytest

from pair_jax.learning.checkpoints import read_tree
from pair_jax.learning.loop import Training, train
from pair_jax.learning.losses import LossWeights, pair_loss


def run(folder, *, epochs=4, trouble=lambda epoch, step: 0, fingerprint=b"a"):
    training = Training(epochs=epochs, seed=3, checkpoints=folder, fingerprint=fingerprint)

    def loss(variables, batch):
        return jnp.sum((variables["params"]["w"] - batch) ** 2), ({}, {})

    def batch_at(epoch, step):
        return training.rng(epoch, step).normal(size=3) + trouble(epoch, step)

    start = {"params": {"w": jnp.ones(3)}}
    return train(loss, start, optax.adam(0.1), batch_at, 5, training)["params"]["w"]


def test_resuming_ends_with_the_same_parameters(tmp_path):
    def interrupt(epoch, step):
        if (epoch, step) == (2, 3):
            raise KeyboardInterrupt
        return 0

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, trouble=interrupt)
    (tmp_path / f".pair-jax-draft-{0:016}").mkdir()  # as a kill during a save leaves it
    # Poisoned early epochs show that they are not run again.
    resumed = run(tmp_path, trouble=lambda epoch, step: 100 * (epoch < 2))
    np.testing.assert_array_equal(resumed, run(None))
    assert [path.name for path in tmp_path.iterdir()] == ["4"]


@pytest.mark.parametrize("step", [0, 4])
def test_nan_stops_training_and_keeps_the_last_good_checkpoint(tmp_path, step):
    with pytest.raises(FloatingPointError, match="epoch 3.*NaN.*of epoch 2"):
        run(tmp_path, trouble=lambda *position: np.nan if position == (2, step) else 0)
    assert [path.name for path in tmp_path.iterdir()] == ["2"]
    np.testing.assert_array_equal(read_tree(tmp_path / "2")["state"]["0"], run(None, epochs=2))


def test_only_the_same_fit_resumes(tmp_path):
    run(tmp_path, epochs=2)
    with pytest.raises(ValueError, match="other data or settings"):
        run(tmp_path, fingerprint=b"b")
    with pytest.raises(ValueError, match="past the 1 asked for"):
        run(tmp_path, epochs=1)


def test_checkpoints_share_a_folder_of_any_name_with_the_users_files(tmp_path):
    folder = tmp_path / "try [1] *"
    own = [folder / name for name in ("2024.results/a", "2024/a", "1.txt", "01/a", "2/notes.txt")]
    run(folder, epochs=2)
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("a week of work")
    resumed = run(folder, trouble=lambda epoch, step: 100 * (epoch < 2))
    np.testing.assert_array_equal(resumed, run(None))
    assert all(path.read_text() == "a week of work" for path in own)
    assert [path.name for path in (folder / "2").iterdir()] == ["notes.txt"]


def test_a_folder_with_the_name_of_a_coming_epoch_is_refused_before_training(tmp_path):
    (tmp_path / "3").mkdir()
    with pytest.raises(FileExistsError, match="name of an epoch"):
        run(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["3"]


def test_the_four_terms_take_their_weights():
    x, y = jnp.zeros((2, 3)), jnp.zeros((2, 5))
    predictions = {"unknown": x + 1, "data": y + 2, "inverse": x + 3, "surrogate": y + 4}
    value, terms = pair_loss(predictions, x, y, LossWeights(1, 10, 100, 1000))
    assert terms == {"unknown": 3, "data": 20, "inverse": 27, "surrogate": 80}
    assert value == 3 + 200 + 2700 + 80000
