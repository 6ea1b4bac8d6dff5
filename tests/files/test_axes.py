import numpy as np
import pytest

from pair_jax.files import orient

BATCH = np.arange(2 * 3 * 4).reshape(2, 3, 4)


@pytest.mark.parametrize(
    ("array", "single", "noticed"),
    [
        (BATCH, False, False),
        (BATCH[0], True, False),
        (BATCH[:, None], False, False),
        (BATCH[0].T, True, True),
        (BATCH.swapaxes(1, 2), False, True),
        (np.moveaxis(BATCH, 0, -1), False, True),
        (BATCH.T, False, True),
    ],
)
def test_layouts_that_the_shape_settles(caplog, array, single, noticed):
    view, was_single = orient(array, (3, 4), what="y.npy")
    np.testing.assert_array_equal(view, BATCH[:1] if single else BATCH, strict=True)
    assert np.shares_memory(view, BATCH)
    assert (was_single, "y.npy" in caplog.text) == (single, noticed)


def test_an_array_that_fits_is_left_alone():
    cube = np.arange(27).reshape(3, 3, 3)
    np.testing.assert_array_equal(orient(cube, (3, 3), what="y")[0], cube)


def test_wrong_and_ambiguous_shapes():
    with pytest.raises(ValueError, match=r"y: expected shape \(3, 4\).* got \(2, 6\)"):
        orient(np.zeros((2, 6)), (3, 4), what="y")
    with pytest.raises(ValueError, match="may be a batch along the last axis or"):
        orient(np.zeros((3, 4, 3)), (3, 4), what="y")
