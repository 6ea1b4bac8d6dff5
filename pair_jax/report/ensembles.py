"""The paper's seismic figures: ensembles, and error against missing data."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.inference.direct import invert, sampled_inverse
from pair_jax.inference.lsi import lsi
from pair_jax.inference.mlsi import mlsi
from pair_jax.numerics.arrays import Forward
from pair_jax.report.evaluation import Sets
from pair_jax.report.figures import figure_uri, picture, value_range
from pair_jax.report.metrics import plain, relative_errors

_Row = tuple[ArrayLike, ArrayLike | None]  # an estimate, and its ensemble

_MEMBERS, _MLSI_MEMBERS, _SHOWN_MEMBERS = 25, 2, 2
_STARTS: dict[str, Literal["mean", "lsi"]] = {"mlsi": "mean", "mlsi_from_lsi": "lsi"}
_TITLES = {
    "pair": "PAIR, direct",
    "lsi": "PAIR + LSI",
    "mlsi": "M-LSI",
    "mlsi_from_lsi": "M-LSI from LSI",
    "gaps": "with zeros in the gaps",
    "completed": "completed by LSI",
}


@dataclasses.dataclass
class Ensembles:
    """M-LSI runs only with a ``forward``: on ``mlsi_count`` models, under the last mask."""

    model: Pair
    forward: Forward | None
    mlsi_count: int
    mlsi_iterations: int
    name: str = "ensembles"
    _missing: dict[str, float] = dataclasses.field(default_factory=dict)
    _errors: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    _pictures: dict[str, object] = dataclasses.field(default_factory=dict)

    def inspect(self, sets: Sets, masks: Mapping[str, np.ndarray], name: str, shown: int) -> None:
        model, mask = self.model, masks[name]
        x, y = (np.roll(array, -shown, axis=0) for array in sets["test"])
        found, usual = lsi(model, y, mask), self._mean_model()
        guess = np.nanmean(relative_errors(np.broadcast_to(usual, x.shape), x))
        self._missing[name] = 100 * (1 - mask.mean())
        self._errors[name] = {
            "pair": relative_errors(invert(model, y, mask), x) / guess,
            "lsi": relative_errors(found.x, x) / guess,
            "gaps": relative_errors(y * mask, y),
            "completed": relative_errors(found.y, y),
        }
        if name != list(masks)[-1]:
            return
        ensemble = lsi(model, y[0], mask, samples=_MEMBERS)
        rows: dict[str, _Row] = {
            "pair": (invert(model, y[0], mask), None),
            "lsi": (ensemble.x, ensemble.samples),
        }
        if model.architecture.variational:
            rows["pair"] = rows["pair"][0], sampled_inverse(model, y[:1], mask, _MEMBERS, 0)[0]
        if self.forward:
            solve = functools.partial(mlsi, model, self.forward, iterations=self.mlsi_iterations)
            for method, start in _STARTS.items():
                first = solve(y[0], mask, start=start, samples=_MLSI_MEMBERS)
                rest = [solve(one, mask, start=start).x for one in y[1 : self.mlsi_count]]
                errors = relative_errors([first.x, *rest], x[: 1 + len(rest)])
                self._errors[name][method], rows[method] = errors / guess, (first.x, first.samples)
        data, models = _data_row(y[0], mask, ensemble), _model_rows(x[0], rows)
        self._pictures = {"mask": name, "data": data, "models": models}

    def _mean_model(self) -> np.ndarray:
        model, usual = self.model, self.model.calibration.usual_unknown
        mean = 0.0 if usual is None else usual.reshape(model.unknown_shape)
        return np.asarray(model.unknown_scaling.restore(mean))

    def figures(self) -> dict[str, object]:
        means = {
            mask: plain({k: np.mean(v) for k, v in row.items()})
            for mask, row in self._errors.items()
        }
        return {"errors": means}

    def pictures(self) -> dict[str, object]:
        figure = Figure(figsize=(9.5, 3.4), layout="constrained")
        panels = {
            "Data: relative error": ("gaps", "completed"),
            "Velocities: error over that of the mean model": (
                "pair",
                "lsi",
                "mlsi",
                "mlsi_from_lsi",
            ),
        }
        for axes, (title, methods) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            for method in methods:
                rows = [
                    (self._missing[m], row[method].mean(), row[method].std())
                    for m, row in self._errors.items()
                    if method in row
                ]
                if rows:
                    share, mean, deviation = np.array(rows).T
                    axes.plot(share, mean, "o-", label=_TITLES[method], markersize=4)
                    axes.fill_between(share, mean - deviation, mean + deviation, alpha=0.2)
            axes.set(title=title, xlabel="receivers missing (%)", ylim=(0, None))
            axes.grid(alpha=0.3)
            axes.legend(frameon=False)
        return self._pictures | {"curves": figure_uri(figure), "titles": _TITLES}


def _data_row(y: np.ndarray, mask: np.ndarray, ensemble: Result) -> dict[str, str]:
    peak, deviation = float(np.abs(y).max()) / 2, np.asarray(ensemble.y_std)
    gathers = {"Complete": y, "Measured": np.where(mask, y, np.nan)}
    members = np.asarray(ensemble.y_samples)
    gathers |= {f"Member {i + 1}": members[i] for i in range(_SHOWN_MEMBERS)}
    gathers["Mean"] = np.asarray(ensemble.y_mean)
    row = {title: picture(values, (-peak, peak)) for title, values in gathers.items()}
    top = float(np.quantile(deviation, 0.999))
    return row | {
        f"Deviation, to {top / peak / 2:.1%} of the peak": picture(deviation, (0, top), "magma")
    }


def _model_rows(truth: np.ndarray, rows: Mapping[str, _Row]) -> dict[str, object]:
    def draw(model: ArrayLike) -> str:
        return picture(np.asarray(model), value_range(truth), "viridis")

    shown: dict[str, object] = {}
    for method, (estimate, samples) in rows.items():
        shown[method] = cells = {"Truth": draw(truth), "Estimate": draw(estimate)}
        if samples is not None:
            members = np.asarray(samples)
            cells |= {f"Member {i + 1}": draw(members[i]) for i in range(_SHOWN_MEMBERS)}
            top = (deviation := members.std(axis=0)).max()
            cells[f"Deviation, to {top:.3g} m/s"] = picture(deviation, (0, top), "magma")
    return shown
