"""L-BFGS over a large batch, against the gradients that it cannot do without."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import pair_jax as pj
from benchmarks.common import Table, in_turns, spread
from benchmarks.nonlinear import ringing

_ITERATIONS, _GRADIENTS = 25, 30


def floor(*, samples: int = 2048, width: int = 128, latent: int = 8, jaxopt: int = 1) -> Table:
    """25 iterations of LSI with a dense decoder of two hidden layers, and 70% missing.

    --jaxopt 0 leaves out the last row, which takes minutes.
    """

    def network(outputs: int) -> nn.Module:
        return nn.Sequential(
            [nn.Dense(width), nn.gelu, nn.Dense(width), nn.gelu, nn.Dense(outputs)]
        )

    networks = pj.Networks(
        encode_unknown=network(latent),
        decode_unknown=network(6),
        encode_data=network(latent),
        decode_data=network(128),
    )
    model = pj.fit(*ringing(4000, 0), networks=networks, epochs=15, calibrate=False)
    y = ringing(samples, 1)[1]
    mask = np.random.default_rng(0).random(y.shape) > 0.7

    @jax.jit
    def gradient(z: jax.Array, y: jax.Array, mask: jax.Array) -> jax.Array:
        return jax.grad(lambda z: jnp.sum(mask * (model.decode_data(z) - y) ** 2))(z)

    given = jax.device_put((model.encode_data(y * mask), y, mask))
    solve = functools.partial(pj.lsi, model, y, mask, iterations=_ITERATIONS, check=False)
    works = {
        f"{_GRADIENTS} bare gradients": lambda: [gradient(*given) for _ in range(_GRADIENTS)],
        "`lsi`": solve,
        '`lsi(..., solver="jaxopt")`': functools.partial(solve, solver="jaxopt"),
    }
    works = dict(list(works.items())[: 2 + bool(jaxopt)])
    times, first = in_turns(*works.values())
    yield ["Work", "Milliseconds", "Over the gradients", "Mean misfit", "First call, s"]
    for index, (name, work) in enumerate(works.items()):
        misfit = f"{np.mean(work().misfit):.4f}" if index else ""
        ratio = spread(times[index] / times[0], 2)
        yield [name, spread(1e3 * times[index], 0), ratio, misfit, f"{first[index]:.1f}"]
