"""The learned method that a user would otherwise pick: FBP, then a U-Net trained on random masks.

It gets the default model's masks, augmentation, loss and optimiser, for the wall time given.
"""

import time
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from common import MASKS, RACE, images, parser, print_table, race, sinograms

import pair_jax as pj
from pair_jax.layers.pixels import shuffle, unshuffle
from pair_jax.layers.refiner import Convolution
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

        x, skips = jnp.pad(image, ((0, 0), (2, 2), (2, 2)))[..., None], []
        for channels in (32, 64, 96):
            skips.append(x := block(unshuffle(x), channels))
        for skip in skips[-2::-1]:
            x = block(skip + shuffle(nn.Dense(4 * skip.shape[-1])(x)), skip.shape[-1])
        return (
            image + shuffle(nn.Dense(4, kernel_init=nn.initializers.zeros)(x))[:, 2:-2, 2:-2, 0] / 4
        )


def train(x: np.ndarray, budget: float) -> Any:
    scanner, rng, augment = pj.ct.projector(), np.random.default_rng(0), Augmenter.of(x, 0, 0.25)

    def loss(variables: Any, batch: Any) -> Any:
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
    print(f"Trained for {count} steps, to a loss of {terms['loss']:.2f}")
    return variables


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    arguments.add_argument("--seconds", type=float, default=300, help="that run's training time")
    options = arguments.parse_args()
    model, (x, test) = pj.load(options.run), images(options.data)
    variables, network, y = (
        train(x / x.std(), options.seconds),
        jax.jit(UNet().apply),
        sinograms(test),
    )
    unit = x.std()
    methods = {
        "PAIR + LSI": lambda mask: pj.lsi(model, y, mask).x,
        "FBP + U-Net": lambda mask: (
            unit * network(variables, pj.ct.fbp(pj.ct.projector(), y / unit, mask))
        ),
    }
    print_table(
        ["RRE", *MASKS],
        ([name, *(rre(f(m), test) for m in MASKS.values())] for name, f in methods.items()),
    )
    print_table(
        RACE,
        [race("block mask", len(y), *(lambda f=f: f(MASKS["block"]) for f in methods.values()))],
    )
