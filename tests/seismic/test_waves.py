import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pair_jax import seismic
from pair_jax.seismic import simulation
from pair_jax.seismic.waves import well_solver

torch = pytest.importorskip("torch")
pytest.importorskip("deepwave")

DEPTHS = (40, 120, 200)
SMALL = seismic.Survey(
    depth=240, width=300, wells=(10, 280), source_depths=DEPTHS, receiver_depths=DEPTHS, samples=50
)


def test_the_bridge_matches_torch_under_jit_vmap_and_grad():
    def function(a, b, index):
        return torch.sin(a @ b)[index]

    bridged, rng = seismic.from_torch(function), np.random.default_rng(0)
    a, b = rng.standard_normal((2, 5, 3, 3), np.float32)
    gradient = jax.grad(lambda a, b: (bridged(a, b, 1) ** 2).sum(), argnums=(0, 1))
    found = jax.jit(jax.vmap(gradient, (0, None)))(a, b[0])
    for row in range(5):
        inputs = [torch.tensor(array, requires_grad=True) for array in (a[row], b[0])]
        expected = torch.autograd.grad((function(*inputs, 1) ** 2).sum(), inputs)
        np.testing.assert_allclose([part[row] for part in found], expected, atol=1e-5)


def test_the_gradient_matches_finite_differences_and_torch(float64):
    survey = dataclasses.replace(SMALL, interval=0.001, samples=350)  # no resampling in time
    rng, forward = np.random.default_rng(0), seismic.forward(survey)
    model = seismic.velocity_models(1, survey)[0].astype(float)
    weights, step = rng.normal(size=survey.data_shape), rng.normal(size=model.shape)

    def score(velocities):
        return jnp.sum(weights * forward(velocities))

    gradient = jax.jit(jax.grad(score))(model)
    difference = (score(model + 0.1 * step) - score(model - 0.1 * step)) / 0.2
    assert float(np.sum(gradient * step)) == pytest.approx(float(difference), rel=1e-5)
    tensor, solve = torch.tensor(model, requires_grad=True), well_solver(survey)
    (torch.cat([solve(tensor, 0), solve(tensor, 1)]) * torch.tensor(weights)).sum().backward()
    np.testing.assert_allclose(gradient, tensor.grad, atol=1e-9 * np.abs(gradient).max())


@pytest.mark.parametrize("velocity", [2000, 3200])
def test_first_arrivals_in_a_uniform_medium(velocity):
    survey = dataclasses.replace(SMALL, interval=0.002, samples=200)
    data = seismic.simulate(np.full(survey.model_shape, velocity), survey)
    distances = np.hypot(270, np.subtract.outer(DEPTHS, DEPTHS))
    # In two dimensions the peak lags the wavelet's by about an eighth of a period.
    expected = survey.peak_time + distances / velocity + 0.0105
    np.testing.assert_allclose(np.abs(data[:3]).argmax(axis=2) * 0.002, expected, atol=0.003)


def test_reciprocity():
    model = seismic.velocity_models(1, SMALL, seed=3)[0]
    data = seismic.simulate(model, SMALL)
    np.testing.assert_allclose(data[:3], data[3:].swapaxes(0, 1), atol=2e-3 * np.abs(data).max())


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot limit the cores")
@pytest.mark.parametrize("cores", [1, 2])
def test_large_arguments_do_not_deadlock_on_few_cores(cores):
    script = f"""
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, numpy as np, pair_jax as pj
square = pj.seismic.from_torch(lambda x: x * x)
gradient = jax.jit(jax.vmap(jax.grad(lambda x: square(square(x)).sum())))
assert (gradient(np.ones((4, 300, 300), np.float32)) == 4).all()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_simulation_resumes_from_its_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "_CHUNK", 2)
    models = seismic.velocity_models(5, SMALL)
    expected = seismic.simulate(models, SMALL, cache=tmp_path)
    np.testing.assert_allclose(expected[4], seismic.forward(SMALL)(models[4]), atol=1e-6)
    sorted(tmp_path.iterdir())[0].write_bytes(b"PK")
    solved, solve_all = [], simulation.solve_all
    monkeypatch.setattr(
        simulation, "solve_all", lambda *given: solved.append(1) or solve_all(*given)
    )
    np.testing.assert_array_equal(seismic.simulate(models, SMALL, cache=tmp_path), expected)
    assert len(solved) == 1


def test_an_unstable_model_raises_or_under_jit_gives_nan():
    fast = np.full(SMALL.model_shape, 9000.0)
    with pytest.raises(ValueError, match="unstable"):
        seismic.forward(SMALL)(fast)
    assert np.isnan(jax.jit(seismic.forward(SMALL))(fast)).all()


FORKED = """
import jax, multiprocessing, numpy as np, pair_jax as pj
survey = pj.seismic.Survey(source_depths=(300,), receiver_depths=(200, 400))
velocities = np.full(survey.model_shape, 2500.0)
expected = pj.seismic.simulate(velocities, survey)
jax.devices()
def differentiable():
    try:
        pj.seismic.forward(survey)(velocities)
    except RuntimeError as error:
        return str(error)
with multiprocessing.get_context("fork").Pool(1) as pool:
    found = pool.apply_async(pj.seismic.simulate, (velocities, survey)).get(120)
    assert "spawn" in pool.apply_async(differentiable).get(120)
np.testing.assert_array_equal(found, expected)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_simulates_the_same_or_says_why_it_cannot():
    subprocess.run([sys.executable, "-c", FORKED], check=True)
