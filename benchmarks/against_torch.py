"""The paper's LSI and training step, beside the same networks and weights in PyTorch."""

import dataclasses
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax
import torch
from common import MASKS, RACE, images, in_turns, parser, print_table, race, race_row, sinograms
from torch_pair import TorchPair, dense

import pair_jax as pj
from pair_jax.families.autoencoders.fit import paper_loss
from pair_jax.families.autoencoders.model import PairModule
from pair_jax.families.autoencoders.resnet import ResNet
from pair_jax.learning.loop import initial_variables, make_step
from pair_jax.learning.losses import LossWeights
from pair_jax.report.metrics import rre

MASK = MASKS["block"]


def normalised(scaling: Any, values: np.ndarray) -> torch.Tensor:
    return torch.tensor(np.asarray(scaling.normalise(values)))


def torch_lsi(model: pj.Pair, rival: TorchPair, y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The estimates, their mean misfit, and the mean number of evaluations."""
    data, mask, latents, evaluations = (
        normalised(model.data_scaling, y * MASK),
        torch.tensor(MASK),
        [],
        0,
    )
    with torch.no_grad():
        starts = rival.encode("encode_data", data)
    for start, measured in zip(starts, data, strict=True):
        z = start[None].clone().requires_grad_()
        optimiser = torch.optim.LBFGS([z], max_iter=10, line_search_fn="strong_wolfe")

        def closure(z: torch.Tensor = z, measured: torch.Tensor = measured) -> torch.Tensor:
            z.grad = None
            value = ((mask * (rival.decode("decode_data", z, y.shape[1:]) - measured)) ** 2).sum()
            value.backward()
            return value.detach()

        optimiser.step(closure)
        evaluations += optimiser.state[z]["func_evals"]
        latents.append(z.detach())
    with torch.no_grad():
        z = torch.cat(latents)
        x = rival.decode(
            "decode_unknown", dense(rival.params["latent_inverse"], z), model.unknown_shape
        )
        completed = model.data_scaling.restore(rival.decode("decode_data", z, y.shape[1:]).numpy())
    return (
        model.unknown_scaling.restore(x.numpy()),
        rre(completed * MASK, y * MASK),
        evaluations / len(y),
    )


def inference(model: pj.Pair, default: pj.Pair | None, x: np.ndarray) -> Iterator[list[Any]]:
    y, rival = sinograms(x), TorchPair(model, training=False)
    # The fewest iterations that fit as well as PyTorch's ten.
    _, goal, _ = torch_lsi(model, rival, y[:16])
    for iterations in (*range(8, 13), 16, 24):
        misfit = pj.lsi(model, y[:16], MASK, iterations=iterations).misfit.mean()
        print(f"{iterations} iterations: misfit {misfit:.4f}, against {goal:.4f}", file=sys.stderr)
        if misfit <= goal:
            break
    else:
        raise SystemExit("Our LSI never fitted the data as well as PyTorch's.")

    def objective(model: pj.Pair, z: jax.Array, y: jax.Array) -> jax.Array:
        return ((MASK * (model.decode_data(z) - y)) ** 2).sum()

    gradient, z = jax.jit(jax.value_and_grad(objective, argnums=1)), model.encode_data(y[:16])
    batches, found = (iterations + 1) * len(x) // 16, {}
    works = [
        lambda: found.update(ours=pj.lsi(model, y, MASK, iterations=iterations).misfit.mean()),
        lambda: found.update(theirs=torch_lsi(model, rival, y)),
        lambda: [gradient(model, z, y[:16]) for _ in range(batches)],
        lambda: default and pj.lsi(default, y, MASK),
    ]
    jax.clear_caches()  # the search above has compiled LSI, which the first turn should time
    (ours, theirs, floor, hybrid), first = in_turns(*works, repeats=3)
    estimates, misfit, evaluations = found["theirs"]
    name = f"the paper's LSI, {iterations} iterations (misfit {found['ours']:.4f}, {misfit:.4f})"
    yield race_row(name, len(x), ours, theirs, first[0])
    name = f"the same, {iterations + 1} batched gradients (PyTorch takes {evaluations:.1f})"
    yield race_row(name, len(x), ours, floor, first[0])
    if default:
        errors = f"RRE {rre(pj.lsi(default, y, MASK).x, x):.3f}, {rre(estimates, x):.3f}"
        yield race_row(f"the default model ({errors})", len(x), hybrid, theirs, first[3])


def training(model: pj.Pair, x: np.ndarray, width: int) -> list[Any]:
    """From fresh weights, as a step costs the same whatever they are."""
    y, optimiser = sinograms(x), optax.adam(1e-3)
    scalings = model.unknown_scaling, model.data_scaling
    module = PairModule(dataclasses.replace(model.architecture, width=width))
    params = initial_variables(module, 0, x[:1], y[:1])
    model = model.replace(architecture=module.config, params=params)
    loss = paper_loss(module, scalings, LossWeights(), 0)
    rival, batch = TorchPair(model, training=True), list(map(normalised, scalings, (x, y)))
    np.testing.assert_allclose(
        rival.loss(*batch), jax.jit(loss)(model.params, (x, y, 0))[0], rtol=1e-3
    )
    adam = torch.optim.Adam([leaf.requires_grad_() for leaf in rival.leaves()], fused=True)
    step, state = (
        make_step(loss, optimiser),
        [jax.tree.map(np.array, model.params), optimiser.init(model.params["params"])],
    )

    def ours() -> Any:
        state[:] = step(*state, (x, y, 0))[:2]
        return state

    def theirs() -> None:
        adam.zero_grad()
        rival.loss(*batch).backward()
        adam.step()

    return race(f"a training step of 16, at width {width}", 1, ours, theirs)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--paper", help="a run of that preset (default: a narrow, brief one)")
    arguments.add_argument("--default", help="a run of the default preset, to race too")
    arguments.add_argument("--count", type=int, default=256, help="of sinograms")
    options = arguments.parse_args()
    train, test = images(options.data)
    if options.paper:
        model = pj.load(options.paper)
    else:
        few = train[:: len(train) // 640]
        model = pj.fit(few, sinograms(few), preset="paper", width=128, epochs=1, calibrate=False)
    default = options.default and pj.load(options.default)
    x = np.resize(test, (options.count, 52, 52))
    steps = (training(model, x[:16], width) for width in (128, ResNet.width))
    print_table(RACE, itertools.chain(inference(model, default, x), steps))
