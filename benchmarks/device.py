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
from benchmarks.common import Row, Table, in_turns, race, spread
from benchmarks.torch_pair import TorchPair
from pair_jax.numerics.devices import is_accelerated
from pair_jax.report.metrics import rre
from pair_jax.seismic.bridge import torch_device

_ROOT = Path(__file__).parents[1]
_RUNS = "linear", "hybrid", "multiscale", "nonlinear", "resnet", "aspp", "reader", "plug-and-play"
_AGREEMENT = 0.02
_MEMBERS = 25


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
        note = f"{verdict}, to {off:.1e}" if is_accelerated() or np.isnan(off) else "runs"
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
    starts = np.asarray(model.encode_data(y[:1] * block))
    starts = starts + 0.1 * np.random.default_rng(0).normal(size=(_MEMBERS, starts.size))
    with torch.device(torch_device()):
        bench = types.SimpleNamespace(
            model=model, sinograms=lambda x: pj.add_noise(scanner(x), 0.1)
        )
        yield against_torch.training(bench, x[:16], model.architecture.width)
        theirs = functools.partial(against_torch.torch_lsi, model, TorchPair(model, training=False))
        for name, data, start in [
            (f"the paper's LSI, each of {count}", y, None),
            (f"its ensemble, each of {_MEMBERS} starts", y[[0] * _MEMBERS], starts.astype("f")),
        ]:
            ours = functools.partial(pj.lsi, model, data, block, start=start)
            yield race(name, len(data), ours, functools.partial(theirs, data, block, start))
    solve = functools.partial(pj.mlsi, model, scanner, y[:2], block, iterations=20)
    error = rre(solve().y[..., block], y[:2, :, block])
    yield _alone(f"M-LSI, 20 iterations (misfit {error:.2f})", 2, solve)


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


if __name__ == "__main__":
    np.savez(sys.argv[1], **answers())
