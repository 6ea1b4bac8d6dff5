"""The report's section on the diagnostics, the intervals and the bounds."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pair_jax.core.observations import observe
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.inference.direct import encode, invert
from pair_jax.inference.ensembles import MEMBERS
from pair_jax.inference.lsi import lsi
from pair_jax.numerics.arrays import Forward
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.parts import in_parts, join_if, split_if
from pair_jax.report.evaluation import Sets
from pair_jax.report.figures import figure_uri, picture
from pair_jax.report.metrics import auroc, plain, rank_correlation, relative_errors, visible
from pair_jax.trust.bounds import Bounds, bounds
from pair_jax.trust.calibrated import pair_metrics
from pair_jax.trust.diagnostics import judge
from pair_jax.trust.intervals import LEVELS

_MOST, _MOST_WITH_LBFGS = 200, 16
_SCATTERED = 16


@dataclasses.dataclass
class Trust:
    """The bounds and the scatter plot are for ``shown_mask``. The intervals need ``samples``."""

    model: Pair
    forward: Forward | None
    shown_mask: str | None
    samples: int | None = MEMBERS
    name: str = "trust"
    _count: int = 0
    _masks: dict[str, object] = dataclasses.field(default_factory=dict)
    _curves: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    _maps: dict[str, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)
    _bounds: dict[str, object] | None = None
    _scatter: str = ""

    def inspect(self, sets: Sets, masks: Mapping[str, np.ndarray], name: str, shown: int) -> None:
        sides, model = self.model.complexity, self.model.in_parts
        mask = masks[name][..., None] if sides.data else masks[name]
        sets = {
            n: (np.asarray(split_if(sides.unknown, x)), np.asarray(split_if(sides.data, y)))
            for n, (x, y) in sets.items()
        }
        most = _MOST if model.architecture.solves_quickly else _MOST_WITH_LBFGS
        x, y = (np.roll(array, -shown, axis=0)[:most] for array in sets["test"])
        found = lsi(model, y, mask, samples=self.samples)
        familiar = judge(model, observe(y, mask, model.data_shape, model.dtype), found)
        figures = {"flagged": np.mean(familiar.flagged)} | self._intervals(name, found, x)
        if "ood" in sets:
            other = observe(sets["ood"][1][:most], mask, model.data_shape, model.dtype)
            strange = judge(model, other, lsi(model, other.values, mask))
            figures |= {
                "ood_flagged": np.mean(strange.flagged),
                "auroc": auroc(familiar.p_value, strange.p_value),
            }
        self._masks[name], self._count = plain(figures), len(x)
        if self.shown_mask and name == (self.shown_mask if self.shown_mask in masks else "full"):
            x, y = x[:_SCATTERED], y[:_SCATTERED]
            self._scatter = _scatter(model, x, y, mask, found, name)
            if len(x) > 2:
                self._bounds = {"mask": name} | _as_dict(
                    bounds(
                        model, x, y, mask, forward=self.forward and in_parts(self.forward, sides)
                    )
                )

    def _intervals(self, name: str, found: Result, x: np.ndarray) -> dict[str, float]:
        half, errors = np.asarray(found.upper) - found.x, np.abs(np.asarray(found.x) - x)
        is_complex = self.model.complexity.unknown
        self._maps[name] = (
            visible(join_if(is_complex, half[0])),
            visible(join_if(is_complex, errors[0])),
        )
        inside = self.model.calibration.inside(x)
        half, errors = (np.asarray(a)[inside if inside.any() else ~inside] for a in (half, errors))
        widths = self.model.calibration.relative_widths()
        self._curves[name] = [np.mean(errors <= half * width) for width in widths]
        coverage = np.mean(errors <= half)
        return {
            "coverage": coverage,
            "half_width": half.mean(),
            "relative_width": half.mean() / (np.quantile(errors, coverage) or np.nan),
            "rank_correlation": rank_correlation(
                np.asarray(found.error), relative_errors(found.x, x)
            ),
        }

    def figures(self) -> dict[str, object]:
        return {"examples": self._count, "masks": self._masks, "bounds": self._bounds}

    def pictures(self) -> dict[str, object]:
        top = max(np.quantile(half, 0.99) for half, _ in self._maps.values())
        maps = {n: [picture(a, (0, top), "magma") for a in pair] for n, pair in self._maps.items()}
        figure = Figure(figsize=(4.2, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.plot([0, 1], [0, 1], "k:", linewidth=1)
        for name, curve in self._curves.items():
            axes.plot(LEVELS, curve, ".-", label=name, linewidth=1)
        axes.set(title="Calibration", xlabel="promised coverage", ylabel="observed coverage")
        axes.legend(frameon=False, fontsize="small")
        return {"maps": maps, "calibration": figure_uri(figure), "scatter": self._scatter}


def _as_dict(found: Bounds) -> dict[str, object]:
    fields = dataclasses.asdict(found)
    for name in ("completion", "error", "residual"):
        fields[name] |= {
            k: getattr(getattr(found, name), k) for k in ("value", "dominant", "vacuous")
        }
    return fields


def _scatter(
    model: Pair, x: np.ndarray, y: np.ndarray, mask: np.ndarray, found: Result, name: str
) -> str:
    """The paper's plot of two PAIR metrics, as a mask moves each sample and LSI moves it back."""
    kept = np.broadcast_to(mask, y.shape)
    stages = {
        ("complete", "o"): (invert(model, y), encode(model, y), np.ones_like(kept)),
        (f"{name} mask", "X"): (invert(model, y, mask), encode(model, y * kept), kept),
        ("after LSI", "^"): (found.x[: len(x)], found.z[: len(x)], kept),
    }
    points, errors = [], []
    for estimate, z, measured in stages.values():
        metrics = in_batches(functools.partial(pair_metrics, model), estimate, z, y, measured)
        points.append(np.stack([metrics["data_autoencoder"], metrics["surrogate"]], axis=1))
        errors.append(np.nan_to_num(relative_errors(estimate, x)) + 1e-6)
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes, colours = figure.subplots(), LogNorm(np.min(errors), 1.01 * np.max(errors))
    axes.add_collection(
        LineCollection(list(np.stack(points, axis=1)), colors="0.8", linewidths=0.6, zorder=0)
    )
    for (label, marker), places, values in zip(stages, points, errors, strict=True):
        dots = axes.scatter(
            places[:, 0], places[:, 1], c=values, norm=colours, marker=marker, label=label, s=22
        )
    axes.set(
        title="The PAIR metrics", xlabel="data autoencoder's error", ylabel="surrogate's residual"
    )
    axes.legend(frameon=False, fontsize="small")
    figure.colorbar(dots, label="true relative error", format="%.2g").ax.yaxis.set_minor_formatter(
        "{x:.2g}"
    )
    return figure_uri(figure)
