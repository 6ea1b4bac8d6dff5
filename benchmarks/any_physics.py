"""Other physics than CT, against TV that is tuned against the truth."""

import functools
import resource
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

import pair_jax as pj
from benchmarks.any_tv import tuned_tv
from benchmarks.common import Table
from pair_jax.report.metrics import rre

_AXIS = np.arange(-6, 7)
_GAUSSIAN = np.exp(-(_AXIS[:, None] ** 2 + _AXIS**2) / 8)
KERNEL = (_GAUSSIAN / _GAUSSIAN.sum()).astype(np.float32)


def blur(x: jax.Array) -> jax.Array:
    """A Gaussian of 2 pixels' deviation."""
    return jax.scipy.signal.convolve2d(x, KERNEL, "same")


def _blur_by_fft(x: jax.Array) -> jax.Array:
    return jax.scipy.signal.fftconvolve(x, KERNEL, "same")


def coils(side: int) -> np.ndarray:
    """Four smooth sensitivities around the image, each with a phase of its own."""
    axis = np.linspace(-1, 1, side)
    places = axis + 1j * axis[:, None] - 1.2 * 1j ** np.arange(0.5, 4)[:, None, None]
    maps = np.exp(-(np.abs(places) ** 2) / 2 + 1j * np.angle(places))
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def _noisy(clean: np.ndarray, level: float, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The data, and the deviation of each part of each entry, which only TV is told."""
    sizes = [np.mean(np.abs(one) ** 2) / (1 + np.iscomplexobj(one)) for one in clean]
    deviation = level * np.sqrt(sizes).reshape(-1, *[1] * (clean.ndim - 1))
    return pj.add_noise(clean, level, seed=1), np.where(mask, deviation, np.inf)


def _timed(work: functools.partial) -> tuple[object, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}"


def _coverage(found: pj.Result, x: np.ndarray) -> str:
    """Inside the object."""
    held = (found.lower.real <= x.real) & (x.real <= found.upper.real)
    return f"{np.mean(held[np.abs(x) > 0.1 * np.sqrt(np.mean(np.abs(x) ** 2))]):.0%}"


def images(data: str, *, slices: int = 3) -> Table:
    """The general model at 512×512, not told the noise. DATA is the chest-ct folder."""
    x = pj.read(Path(data, "test.npz:images"))[:slices].astype(np.float32)
    whole, rng = np.ones(x.shape[1:], bool), np.random.default_rng(0)
    holes = scipy.ndimage.maximum_filter(rng.random(whole.shape) < 4e-4, 16) == 0
    cases = {
        "a blur of 2 pixels, 2% noise": (blur, _blur_by_fft, whole, 0.02),
        "70% of the pixels missing, 2% noise": (
            *[jnp.positive] * 2,
            rng.random(whole.shape) > 0.7,
            0.02,
        ),
        "holes of 16×16 pixels, 2% noise": (*[jnp.positive] * 2, holes, 0.02),
    }
    yield [
        "Problem",
        "Tuned TV",
        "Ours",
        "Over TV",
        "Seconds (first call)",
        "Coverage",
        "Predicted over true",
    ]
    for name, (forward, same, mask, level) in cases.items():
        y, deviation = _noisy(np.stack([same(one) for one in x]), level, mask)
        solve = functools.partial(pj.lsi, pj.general_model(), mask=mask, forward=forward)
        ours, seconds = (
            rre(solve(y).x, x),
            [_timed(functools.partial(solve, y[0]))[1] for _ in range(2)],
        )
        physics = pj.operator(same, x.shape[1:], nonnegative=True)
        tv = rre(tuned_tv(physics, x, y, deviation, 60, 1), x)
        sampled = solve(y, samples=4)
        yield [
            name,
            f"{tv:.4f}",
            f"{ours:.4f}",
            ours / tv,
            "{1:.1f} ({0:.1f})".format(*seconds),
            _coverage(sampled, x),
            float(sampled.error.mean()) / ours,
        ]


def mri(
    data: str, *, presets: tuple[str, ...] = ("quick", "default"), phase: bool = False
) -> Table:
    """Four coils, a third of the lines and 10% noise. DATA is the head-ct folder.

    --phase gives each image a smooth phase of its own, which makes the unknown complex.
    """
    train, x = (pj.read(Path(data, f"{n}.npz:images")).astype("f4") for n in ("train", "test"))
    side, rng = x.shape[-1], np.random.default_rng(0)
    if phase:
        axis = np.linspace(-1, 1, side)
        tilts = [rng.normal(0, 1, (3, len(some), 1, 1)) for some in (train, x)]
        turns = [np.exp(1j * (3 * a + b * axis + c * axis[:, None])) for a, b, c in tilts]
        train, x = (
            (some * turn).astype("c8") for some, turn in zip((train, x), turns, strict=True)
        )
    maps = coils(side)

    def forward(image: jax.Array) -> jax.Array:
        return jnp.fft.fftshift(jnp.fft.fft2(maps * image, norm="ortho"), axes=(1, 2))

    nearness = np.abs(np.arange(side) - side / 2) < 3
    lines = np.argsort(np.argsort(-(nearness + rng.random(side)))) < side // 3
    y, deviation = _noisy(np.asarray(jax.vmap(forward)(x)), 0.1, lines)
    physics = pj.operator(forward, x.shape[1:], dtype=x.dtype, nonnegative=not phase)
    tv = rre(tuned_tv(physics, x, y, deviation, 100, 16), x)
    yield ["Preset", "Family", "Training, s", "Tuned TV", "Ours", "Over TV", "Coverage"]
    for preset in presets:
        model, seconds = _timed(functools.partial(pj.fit, train, forward=forward, preset=preset))
        ours = rre(pj.lsi(model, y, lines).x, x)
        covered = _coverage(pj.lsi(model, y[:20], lines, samples=4), x[:20])
        family = model.architecture.family
        yield [preset, family, f"{seconds:.0f}", f"{tv:.4f}", f"{ours:.4f}", ours / tv, covered]


def fitting(data: str) -> Table:
    """The quick preset for a blur at 256×256 with 2% noise. DATA is the chest-ct folder."""
    train, x = (
        pj.read(Path(data, f"{name}.npz:images")).reshape(-1, 256, 2, 256, 2).mean((2, 4), "f4")
        for name in ("train", "test")
    )
    work = functools.partial(pj.fit, train, forward=blur, noise=0.02, preset="quick")
    (model, seconds), peak = _timed(work), _peak()
    y, deviation = _noisy(np.stack([_blur_by_fft(one) for one in x]), 0.02, np.True_)
    physics = pj.operator(_blur_by_fft, x.shape[1:], nonnegative=True)
    tv, ours = rre(tuned_tv(physics, x, y, deviation, 60, 2), x), rre(pj.lsi(model, y).x, x)
    yield ["Training, s", "Peak memory, GB", "Tuned TV", "Ours", "Over TV", "Coverage"]
    covered = _coverage(pj.lsi(model, y[:4], samples=4), x[:4])
    yield [f"{seconds:.0f}", peak, f"{tv:.4f}", f"{ours:.4f}", ours / tv, covered]
