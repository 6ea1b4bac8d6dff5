"""Pictures as data URIs, so that a page needs no other file."""

import base64
import io
from collections.abc import Mapping, Sequence

import matplotlib
import matplotlib.image
import numpy as np
from matplotlib.figure import Figure

from pair_jax.layers.grid import to_grid
from pair_jax.report.metrics import visible

_GAP_COLOUR = "#c8553d"


def picture(sample: np.ndarray, limits: tuple[float, float], colours: str = "gray") -> str:
    """A signal as a curve, or an image: its few channels side by side, or one of many.

    NaN shows as a gap.
    """
    grid = to_grid(visible(sample)[None])[0]
    low, high = limits if limits[1] > limits[0] else (limits[0], limits[0] + 1)
    if grid.shape[1] == 1:
        figure = Figure(figsize=(1.6, 1.2))
        axes = figure.add_axes((0.02, 0.02, 0.96, 0.96), xticks=[], yticks=[], ylim=(low, high))
        axes.plot(grid[:, 0], ".-", linewidth=0.8, markersize=1.5)
        return figure_uri(figure)
    planes = np.moveaxis(grid, -1, 0)
    image = np.hstack(list(planes if len(planes) <= 4 else planes[len(planes) // 4, None]))
    palette = matplotlib.colormaps[colours].with_extremes(bad=_GAP_COLOUR)
    file = io.BytesIO()
    matplotlib.image.imsave(file, image, vmin=low, vmax=high, cmap=palette, format="png")
    return _uri(file)


def value_range(sample: np.ndarray) -> tuple[float, float]:
    finite = visible(sample)[np.isfinite(sample)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def loss_curves(histories: Mapping[str, Mapping[str, Sequence[float]]]) -> str:
    """The pair's loss terms in one panel, and any baselines in a second."""
    pair = histories["pair"]
    terms = [name for name in pair if name != "epoch"]
    panels = {"The pair": {name: (pair["epoch"], pair[name]) for name in terms}}
    if baselines := {k: (h["epoch"], h["loss"]) for k, h in histories.items() if k != "pair"}:
        panels["Encoder-decoders"] = baselines
    figure = Figure(figsize=(5.2 * len(panels), 3.2), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for label, (epochs, values) in curves.items():
            axes.plot(epochs, values, label="total" if label == "loss" else label)
        # The default model's loss is a logarithm already.
        logarithmic = len(terms) == 1
        axes.set(title=title, xlabel="epoch", yscale="linear" if logarithmic else "log")
        axes.set_ylabel("log of the mean squared error" if logarithmic else "squared error")
        axes.grid(alpha=0.3)
        if len(curves) > 1:
            axes.legend(frameon=False)
    return figure_uri(figure)


def figure_uri(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=130)
    return _uri(file)


def _uri(file: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
