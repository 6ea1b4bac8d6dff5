"""The learned method that a user would otherwise pick: FBP, then a U-Net trained on random masks.

It gets the default model's masks, augmentation, loss and optimiser, for the wall time given.
"""

import sys
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

import pair_jax as pj
from benchmarks.common import CtBench, Table, in_turns, spread
from pair_jax.layers.blocks import Convolution
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.learning.augment import Augmenter
from pair_jax.learning.loop import initial_variables, make_step
from pair_jax.learning.losses import log_error_loss
from pair_jax.learning.masks import training_mask
from pair_jax.learning.optimiser import muon_with_adam
from pair_jax.report.metrics import rre


class UNet(nn.Module):
    @nn.compact
    def __call__(self, image: jax.Array) -> jax.Array:
        def block(x: jax.Array, channels: int) -> jax.Array:
            x = Convolution(channels)(x)
            return x + Convolution(channels, 0.4)(nn.relu(Convolution(channels, 1.4)(nn.relu(x))))

        side = image.shape[1]
        before, after = -side % 8 // 2, (-side % 8 + 1) // 2
        x, skips = jnp.pad(image, ((0, 0), (before, after), (before, after)))[..., None], []
        for channels in (32, 64, 96):
            skips.append(x := block(unshuffle(x), channels))
        for skip in skips[-2::-1]:
            x = block(skip + shuffle(nn.Dense(4 * skip.shape[-1])(x)), skip.shape[-1])
        change = shuffle(nn.Dense(4, kernel_init=nn.initializers.zeros)(x))
        return image + change[:, before : before + side, before : before + side, 0] / 4


def train(scanner: pj.ct.Projector, x: np.ndarray, budget: float) -> PyTree:
    rng, augment = np.random.default_rng(0), Augmenter.of(x, 0, 0.25)

    def loss(variables: PyTree, batch: PyTree) -> PyTree:
        return log_error_loss(UNet().apply(variables, batch[0]), batch[1]), ({}, {})

    # Its schedule counts steps, so the clock is written into its counter.
    optimiser, variables = muon_with_adam(0.015, 2000), initial_variables(UNet(), 0, x[:1])
    step, state = make_step(loss, optimiser), optimiser.init(variables["params"])
    start, count = time.perf_counter(), 0
    while (elapsed := (time.perf_counter() - start) / budget) < 1:
        truth = augment(x[rng.integers(len(x), size=16)], rng)
        y = pj.add_noise(scanner(truth), 0.1 * 2 ** rng.uniform(-1, 1), seed=rng)
        first = pj.ct.fbp(scanner, y, training_mask(y.shape[1:], count, rng))
        state = (
            *state[:2],
            state[2]._replace(
                count=jnp.int32(min(2000 * elapsed, count) if count < 30 else 2000 * elapsed)
            ),
        )
        variables, state, terms = step(variables, state, (first, truth))
        count += 1
    print(f"Trained for {count} steps, to a loss of {terms['loss']:.2f}", file=sys.stderr)
    return variables


def unet(run: pj.Run, *, seconds: float = 390, data: str | None = None) -> Table:
    """The RRE of FBP and a U-Net, trained here for as many --seconds as the run was.

    --data is where the run's images are now, if they have moved.
    """
    bench = CtBench(run)
    x, y, scanner = bench.training(data).x, bench.sinograms(bench.x), bench.scanner
    unit, network = x.std(), jax.jit(UNet().apply)
    variables = train(scanner, x / unit, seconds)
    methods = {
        "PAIR + LSI": lambda mask: pj.lsi(run.model, y, mask).x,
        "FBP + U-Net": lambda mask: unit * network(variables, pj.ct.fbp(scanner, y / unit, mask)),
    }
    times, _ = in_turns(*(lambda f=f: f(bench.masks["block"]) for f in methods.values()))
    yield ["RRE", *bench.masks, "A slice, ms"]
    for (name, method), taken in zip(methods.items(), times, strict=True):
        errors = (rre(method(mask), bench.x) for mask in bench.masks.values())
        yield [name, *errors, spread(1000 * taken / len(y), 2)]
