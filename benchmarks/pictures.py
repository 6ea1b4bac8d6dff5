"""The manual's pictures of reconstructions."""

import runpy
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pair_jax as pj
from benchmarks.common import Table
from pair_jax.report.metrics import rre, visible

METHODS = {"fbp": "FBP", "tv": "TV", "lsi": "pair-jax"}


def scan(
    run: pj.Run,
    observed: str,
    *,
    missing: Sequence[str] = ("", "60:105"),
    truth: str | None = None,
    picture: str | None = None,
) -> Table:
    """The RRE on the first sample of OBSERVED, with a row for each of the ranges --missing.

    --truth is a file of the true image. Without it, TV on all angles is the reference.
    --picture is a .png file in which to draw the images.
    """
    reference = _image(run, observed, "tv", "") if truth is None else pj.read(truth)
    figure = Figure(figsize=(2.1 * (len(METHODS) + 1), 2.3 * len(missing)), layout="constrained")
    lines = figure.subplots(len(missing), len(METHODS) + 1, squeeze=False)
    yield ["Angles", *METHODS.values()]
    for line, ranges in zip(lines, missing, strict=True):
        images = [_image(run, observed, method, ranges) for method in METHODS]
        errors = [rre(image[None], reference[None]) for image in images]
        titles = [f"{t}, error {e:.2f}" for t, e in zip(METHODS.values(), errors, strict=True)]
        titles.append("Truth" if truth else "TV on all angles")
        for axes, title, image in zip(line, titles, [*images, reference], strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(reference, 0.998))
            axes.set(title=title, xticks=[], yticks=[])
        line[0].set_ylabel(f"without angles {ranges}" if ranges else "all angles")
        yield [line[0].get_ylabel(), *errors]
    if picture:
        figure.savefig(picture, dpi=100)


def first_scan(*, row: int = 0, picture: str = "") -> Table:
    """The RRE on one row of the README's scan, with no setting. --picture draws it."""
    with tempfile.TemporaryDirectory() as scratch:
        pj.ct.simulate_scan(source := f"{scratch}/scan.h5")
        truth, images = np.array(pj.read(f"{source}:/simulation/truth")[row]), {}
        for method, title in METHODS.items():
            pj.runs.reconstruct(source, f"{scratch}/x.npy", method=method, rows=row)
            images[title] = np.load(f"{scratch}/x.npy")[0]
    errors = {title: rre(image[None], truth[None]) for title, image in images.items()}
    shown = {f"{title}, error {errors[title]:.3f}": x for title, x in images.items()}
    middle = slice(len(truth) // 6, -len(truth) // 6)  # the rest is air
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, (title, x) in zip(
        figure.subplots(1, 4), (shown | {"Truth": truth}).items(), strict=True
    ):
        axes.imshow(x[middle, middle], cmap="gray", vmin=0, vmax=np.quantile(truth, 0.998))
        axes.set(title=title, xticks=[], yticks=[])
    yield from (list(errors), list(errors.values()))
    if picture:
        figure.savefig(picture, dpi=100)


def gallery(
    *,
    examples: Sequence[str] = ("mri", "deblur_and_inpaint", "large_operator", "cone_beam"),
    picture: str = "",
) -> Table:
    """The RRE of LSI and of its first rival in some of the examples. --picture draws them."""
    figure = Figure(figsize=(2.2 * len(examples), 6.9), layout="constrained")
    yield ["Example", "Rival", "LSI"]
    for column, name in zip(
        figure.subplots(3, len(examples), squeeze=False).T, examples, strict=True
    ):
        names = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
        truth, estimates = np.asarray(names["truth"]), list(names["estimates"].items())[1::-1]
        errors = [rre(np.asarray(x)[None], truth[None]) for _, x in estimates]
        shown = {f"{title}: {e:.2f}": x for (title, x), e in zip(estimates, errors, strict=True)}
        for axes, (title, x) in zip(column, ({f"{name}.py": truth} | shown).items(), strict=True):
            image = visible(x[len(x) // 2] if x.ndim == 3 else x)
            axes.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(visible(truth), 0.995))
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=10)
        yield [name, *errors]
    if picture:
        figure.savefig(picture, dpi=100)


def tones(*, picture: str = "") -> Table:
    """The nonlinear page's example for one damped tone, under three masks. --picture draws it."""
    times, places = np.linspace(0, 1, 64), np.arange(64)
    x = np.random.default_rng(0).uniform(-1, 1, (2001, 2))
    x[-1] = 0.5, -0.4
    y = pj.add_noise(np.exp(-(2 + x[:, 1:]) * times) * np.sin((20 + 10 * x[:, :1]) * times), 0.05)
    model = pj.fit(x[:-1], y[:-1])
    masks = {
        "the last 60%": times > 0.4,
        "every ninth sample": places % 9 == 4,
        "one sample": places == 14,
    }
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    yield ["Measured", "Frequency", "Damping"]
    for (above, below), (name, mask) in zip(figure.subplots(2, 3).T, masks.items(), strict=True):
        found = pj.lsi(model, y[-1], mask, samples=48)
        above.plot(times, found.y_samples.T, color="C0", alpha=0.15, linewidth=1)
        above.plot(times[mask], y[-1, mask], "k.")
        above.set(title=f"Measured: {name}", xlabel="time", ylim=(-1, 1))
        below.plot(*found.samples.T, ".", color="C0", alpha=0.5, label="ensemble")
        below.plot(*x[-1], "+", color="C3", markersize=12, label="truth")
        below.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xlabel="frequency", ylabel="damping")
        yield [name, *map(float, found.x)]
    figure.axes[3].legend(frameon=False, loc="upper left")
    if picture:
        figure.savefig(picture, dpi=90)


def _image(run: pj.Run, observed: str, method: str, missing: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        run.reconstruct(observed, f"{scratch}/x.npy", method=method, missing=missing or None)
        images = np.load(f"{scratch}/x.npy")
    return images.reshape(-1, *images.shape[-2:])[0]
