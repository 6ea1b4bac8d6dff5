"""The example's finite elements."""

import numpy as np
import pytest

from examples.eit.tank import ELECTRODES, Tank, inclusions

ANGLES = 2 * np.pi * np.arange(ELECTRODES) / ELECTRODES


@pytest.mark.parametrize("value", [-1, 0.25, 1])
def test_a_concentric_disc_changes_the_voltages_as_in_closed_form(value):
    orders, radius = np.array([1, 2]), 0.5
    waves = np.cos(orders[:, None] * ANGLES)
    tank, line = Tank(waves, waves * 2 / ELECTRODES, 256, water=1), np.linspace(-1, 1, 513)[1::2]
    disc = np.hypot(line, line[:, None]) < radius
    found = np.diag(tank(value * disc) - tank(0.0 * disc))
    reflected = (100.0**value - 1) / (100.0**value + 1) * radius ** (2 * orders)
    expected = -ELECTRODES / (np.pi * orders) * reflected / (1 + reflected)
    np.testing.assert_allclose(found, expected, rtol=0.12)


def test_the_adjoint_is_the_gradient():
    rng = np.random.default_rng(0)
    currents = np.eye(ELECTRODES)[:5] - np.eye(ELECTRODES)[9:14]
    tank, x = Tank(currents, np.diff(np.eye(ELECTRODES), axis=0), 32), inclusions(1, 32)[0] / 2
    w, step = rng.normal(size=(5, 31)), 1e-4 * rng.normal(size=x.shape)
    slope = np.sum(w * (tank(x + step) - tank(x - step))) / 2
    assert np.sum(tank.adjoint(x, w) * step) == pytest.approx(slope, rel=1e-4)
