import functools

import numpy as np

from pair_jax.numerics.batching import on_each_core


def test_other_threads_keep_the_order_and_the_callers_precision(float64):
    x = 1 + 1e-12 * np.arange(9.0)[:, None]
    subtract = functools.partial(lambda shift, x, _: x - shift, x[1])
    np.testing.assert_array_equal(on_each_core(subtract, x, None), x - x[1])


def test_a_second_call_compiles_nothing():
    traces = []

    def double(x):
        traces.append(x.shape)
        return 2 * x

    for count in (3, 5):
        np.testing.assert_array_equal(on_each_core(double, np.arange(count)), 2 * np.arange(count))
    assert traces == [(1,)]
