"""Whatever device JAX finds: its answers beside the CPU's, and its speed. It needs no data."""

import functools
import os
import subprocess
import sys
import tempfile
import types
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import torch

import pair_jax as pj
from benchmarks import against_torch
from benchmarks.common import Row, Table, in_turns, race, race_row, spread
from benchmarks.torch_aspp import TorchAspp
from benchmarks.torch_pair import TorchPair
from pair_jax.numerics.devices import is_accelerated
from pair_jax.report.metrics import rre
from pair_jax.seismic.bridge import torch_device

_ROOT = Path(__file__).parents[1]
_RUNS = "linear", "hybrid", "multiscale", "nonlinear", "resnet", "aspp", "reader", "plug-and-play"
_AGREEMENT = 0.02


def answers() -> dict[str, np.ndarray]:
    """Of each family's small run among the tests, and of the general model."""
    found = {}
    for name in _RUNS:
        folder = _ROOT / "tests" / "runs" / "1" / name
        found[name] = pj.lsi(pj.load(folder), np.load(folder / "recorded.npz")["y"]).x
    geometry = pj.ct.Geometry(size=64, rays=92, angles=np.arange(0, 140, 2))
    scanner = pj.ct.projector(geometry, matrix_free=True)
    y = pj.add_noise(scanner(pj.ct.phantoms(2, size=64)), 0.02)
    found["size-free"] = pj.lsi(pj.general_model(), y, forward=scanner, noise=0.02).x
    return jax.device_get(found)


def _agreement() -> Iterator[Row]:
    if not is_accelerated():  # There is nothing to compare, but each must give an answer.
        expected = found = answers()
    else:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "cpu.npz")
            line = [sys.executable, "-m", "benchmarks.device", path]
            with subprocess.Popen(line, cwd=_ROOT, env=os.environ | {"JAX_PLATFORMS": "cpu"}):
                found = answers()
            expected = dict(np.load(path))
    for name, x in found.items():
        off = np.linalg.norm(x - expected[name]) / np.linalg.norm(expected[name])
        verdict = "agrees with the CPU" if off < _AGREEMENT else "DIFFERS from the CPU"
        note = (
            f"{verdict}, to {off:.1e}" if is_accelerated() or np.isnan(off) else "gives an answer"
        )
        yield [f"the {name} run {note}", "", "", "", ""]


def _alone(name: str, count: int, work: functools.partial) -> Row:
    (times,), (first,) = in_turns(work, repeats=3)
    return [name, spread(1000 * times / count, 2), "", "", f"{first - np.median(times):.1f}"]


def _general(count: int) -> Row:
    scanner = pj.ct.projector(pj.ct.Geometry(size=512, rays=736, angles=np.arange(360) / 2))
    x = np.resize(pj.ct.phantoms(2, size=512), (count, 512, 512))
    y = jax.device_put(pj.add_noise(scanner(x), 0.02))
    solve = functools.partial(pj.lsi, pj.general_model(), y, forward=scanner, noise=0.02)
    return _alone(f"the general model, each of {count} slices of 512²", count, solve)


def _paper(count: int, preset: str) -> Iterator[Row]:
    """After one epoch, since a solve costs about the same whatever the weights are."""
    scanner, x = pj.ct.projector(), pj.ct.phantoms(256)
    model = pj.fit(x, forward=scanner, preset=preset, epochs=1, calibrate=False)
    block, y = pj.ct.standard_masks(181)["block"], pj.add_noise(scanner(x[:count]), 0.1)
    with torch.device(torch_device()):
        bench = types.SimpleNamespace(
            model=model, sinograms=lambda x: pj.add_noise(scanner(x), 0.1)
        )
        yield against_torch.training(bench, x[:16], model.architecture.width)
        rival = TorchPair(model, training=False)
        ours = functools.partial(pj.lsi, model, y, block, check=False)
        theirs = functools.partial(against_torch.torch_lsi, model, rival, y, block)
        yield race(f"the paper's LSI, each of {count}", count, ours, theirs)
    solve = functools.partial(pj.mlsi, model, scanner, y[:2], block, iterations=20)
    error = rre(solve().y[..., block], y[:2, :, block])
    yield _alone(f"M-LSI, 20 iterations (misfit {error:.2f})", 2, solve)


def _ensemble(members: int, preset: str) -> Row:
    """Of the paper's variational pair, on traces of noise, with half of the receivers missing."""
    survey = pj.seismic.Survey()
    x = pj.seismic.velocity_models(16, survey)
    y = np.random.default_rng(0).standard_normal((len(x), *survey.data_shape), np.float32)
    model = pj.seismic.fit(x, y, preset=preset, epochs=1, calibrate=False)
    mask, found = np.arange(y.shape[2])[:, None] % 2 == 0, {}
    y = np.asarray(model.decode_data(model.encode_data(y[:1])))  # which it can fit
    solve = functools.partial(
        pj.lsi, model, y, mask, samples=members, perturb=False, nuisance=False, check=False
    )
    with torch.device(torch_device()):
        rival = TorchAspp(model)
        times, first = in_turns(
            solve,
            lambda: found.update(theirs=rival.ensemble(y, mask, members)[1]),
            repeats=2,
        )
    completed = solve().y_samples[0]
    ours = rre(completed * mask, np.broadcast_to(y * mask, completed.shape))
    name = f"a variational ensemble, each of {members} (misfit {ours:.2f}, {found['theirs']:.2f})"
    return race_row(name, members, *times, first[0])


def table() -> Table:
    """Each family's answers against the CPU's, and then times beside PyTorch's."""
    kind, is_large = jax.devices()[0].device_kind, is_accelerated()
    yield [
        f"On {kind}",
        "Ours, ms",
        f"PyTorch on {torch_device()}, ms",
        "Times faster",
        "Compiling, s",
    ]
    yield from _agreement()
    yield _general(64 if is_large else 2)
    yield from _paper(64 if is_large else 16, "paper" if is_large else "narrow")
    yield _ensemble(25, "paper") if is_large else _ensemble(8, "narrow")


if __name__ == "__main__":
    np.savez(sys.argv[1], **answers())
