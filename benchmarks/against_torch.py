"""The paper's LSI and training step, beside the same networks and weights in PyTorch."""

import dataclasses
import sys
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import optax
import torch

import pair_jax as pj
from benchmarks.common import RACE, CtBench, Row, Table, in_turns, race, race_row
from benchmarks.torch_pair import TorchPair, dense
from pair_jax.core.statistics import Scaling
from pair_jax.families.autoencoders.fit import paper_loss
from pair_jax.families.autoencoders.model import PairModule
from pair_jax.families.autoencoders.resnet import ResNet
from pair_jax.learning.loop import initial_variables, make_step
from pair_jax.learning.losses import LossWeights
from pair_jax.report.metrics import rre


def normalised(scaling: Scaling, values: np.ndarray) -> torch.Tensor:
    return torch.tensor(np.asarray(scaling.normalise(values)))


def torch_lsi(
    model: pj.Pair,
    rival: TorchPair,
    y: np.ndarray,
    block: np.ndarray,
) -> tuple[np.ndarray, float, float]:
    """The estimates, their mean misfit, and the mean number of evaluations."""
    data, mask, latents, evaluations = (
        normalised(model.data_scaling, y * block),
        torch.tensor(block),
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
        completed = model.data_scaling.restore(
            rival.decode("decode_data", z, y.shape[1:]).cpu().numpy()
        )
    return (
        model.unknown_scaling.restore(x.cpu().numpy()),
        rre(completed * block, y * block),
        evaluations / len(y),
    )


def inference(bench: CtBench, default: pj.Pair | None, x: np.ndarray) -> Iterator[Row]:
    model, block = bench.model, bench.masks["block"]
    y, rival = bench.sinograms(x), TorchPair(model, training=False)
    # The fewest iterations that fit as well as PyTorch's ten.
    _, goal, _ = torch_lsi(model, rival, y[:16], block)
    for iterations in (*range(8, 13), 16, 24):
        misfit = pj.lsi(model, y[:16], block, iterations=iterations).misfit.mean()
        print(f"{iterations} iterations: misfit {misfit:.4f}, against {goal:.4f}", file=sys.stderr)
        if misfit <= goal:
            break
    else:
        raise SystemExit("Our LSI never fitted the data as well as PyTorch's.")

    def objective(model: pj.Pair, z: jax.Array, y: jax.Array) -> jax.Array:
        return ((block * (model.decode_data(z) - y)) ** 2).sum()

    gradient, z = jax.jit(jax.value_and_grad(objective, argnums=1)), model.encode_data(y[:16])
    batches, found = (iterations + 1) * len(x) // 16, {}
    works = [
        lambda: found.update(
            ours=pj.lsi(model, y, block, iterations=iterations, check=False).misfit.mean()
        ),
        lambda: found.update(theirs=torch_lsi(model, rival, y, block)),
        lambda: [gradient(model, z, y[:16]) for _ in range(batches)],
        lambda: default and pj.lsi(default, y, block),
    ]
    jax.clear_caches()  # the search above has compiled LSI, which the first turn should time
    (ours, theirs, floor, hybrid), first = in_turns(*works, repeats=3)
    estimates, misfit, evaluations = found["theirs"]
    name = f"the paper's LSI, {iterations} iterations (misfit {found['ours']:.4f}, {misfit:.4f})"
    yield race_row(name, len(x), ours, theirs, first[0])
    name = f"the same, {iterations + 1} batched gradients (PyTorch takes {evaluations:.1f})"
    yield race_row(name, len(x), ours, floor, first[0])
    if default:
        errors = f"RRE {rre(pj.lsi(default, y, block).x, x):.3f}, {rre(estimates, x):.3f}"
        yield race_row(f"the default model ({errors})", len(x), hybrid, theirs, first[3])


def training(bench: CtBench, x: np.ndarray, width: int) -> Row:
    """From fresh weights, as a step costs the same whatever they are."""
    model, y, optimiser = bench.model, bench.sinograms(x), optax.adam(1e-3)
    scalings = model.unknown_scaling, model.data_scaling
    module = PairModule(dataclasses.replace(model.architecture, width=width))
    params = initial_variables(module, 0, x[:1], y[:1])
    model = model.replace(architecture=module.config, params=params)
    loss = paper_loss(module, scalings, LossWeights(), 0)
    rival, batch = TorchPair(model, training=True), list(map(normalised, scalings, (x, y)))
    np.testing.assert_allclose(
        rival.loss(*batch).item(),
        jax.jit(loss)(model.params, (x, y, 0))[0],
        rtol=1e-2 if batch[0].is_cuda else 1e-3,
    )
    adam = torch.optim.Adam([leaf.requires_grad_() for leaf in rival.leaves()], fused=True)
    step, state = (
        make_step(loss, optimiser),
        [jax.tree.map(np.array, model.params), optimiser.init(model.params["params"])],
    )

    def ours() -> object:
        state[:] = step(*state, (x, y, 0))[:2]
        return state

    def theirs() -> None:
        adam.zero_grad()
        rival.loss(*batch).backward()
        adam.step()
        rival.leaves()[0].sum().item()  # which waits for a GPU

    return race(f"a training step of 16, at width {width}", 1, ours, theirs)


def races(
    run: pj.Run,
    *,
    default: str | None = None,
    count: int = 256,
    widths: Sequence[int] = (128, ResNet.width),
) -> Table:
    """LSI on --count sinograms, and a training step at these --widths, beside PyTorch.

    RUN is one of the paper preset. --default is a run of the default preset, to race too.
    """
    bench = CtBench(run)
    yield RACE
    yield from inference(bench, pj.load(default) if default else None, bench.images(count))
    yield from (training(bench, bench.images(16), width) for width in widths)
