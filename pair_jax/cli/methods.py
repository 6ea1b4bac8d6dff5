"""``reconstruct``'s methods, each from data with NaN in the gaps to the arrays to write."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from pair_jax import ct
from pair_jax.inference.direct import invert, sampled_inverse, surrogate
from pair_jax.inference.lsi import lsi
from pair_jax.inference.mlsi import mlsi
from pair_jax.inference.observations import observe
from pair_jax.inference.result import Result
from pair_jax.numerics.arrays import flatten, root_mean_square
from pair_jax.runs.applications import Ct
from pair_jax.runs.run import Run
from pair_jax.trust.diagnostics import diagnose, judge

_METHODS_OF_FLAG = {
    "noise": ("lsi",),
    "robust": ("lsi",),
    "space": ("lsi",),
    "samples": ("lsi", "pair", "mlsi"),
    "iterations": ("lsi", "mlsi"),
    "start": ("mlsi",),
    "weight": ("tv",),
}
_WRITTEN = ("x", "y", "misfit", "noise", "status", "distrusted")
_WRITTEN_WITH_SAMPLES = ("samples", "std", "y_std", "lower", "upper", "error")


@dataclasses.dataclass(frozen=True)
class Method:
    """``thorough`` adds the PAIR metrics, which cost another pass through the networks."""

    run: Run
    name: str
    keywords: dict[str, Any]
    seed: int
    thorough: bool

    @classmethod
    def of(cls, options: argparse.Namespace, run: Run) -> "Method":
        name = options.method
        keywords = {
            flag: v for flag in _METHODS_OF_FLAG if (v := getattr(options, flag)) is not None
        }
        for flag in keywords:
            if name not in _METHODS_OF_FLAG[flag]:
                owners = " or ".join(_METHODS_OF_FLAG[flag])
                raise ValueError(f"--{flag} belongs to --method {owners}, not {name}.")
        if name in ("fbp", "tv") and not isinstance(run.application, Ct):
            raise ValueError(f"--method {name} needs a CT run, and {run.folder} has no geometry.")
        if name == "mlsi":
            run.application.forward()
        return cls(run, name, keywords, options.seed, options.out.lower().endswith(".npz"))

    def __call__(self, y: np.ndarray, noise: float | None) -> dict[str, Any]:
        """``noise`` is a scanner's known level, which serves unless the user gave another."""
        model, keywords, found = self.run.model, self.keywords, None
        if isinstance(application := self.run.application, Ct) and self.name in ("fbp", "tv"):
            x = getattr(ct, self.name)(application.projector, y, **keywords)
            return self._scored(x, y)
        if self.name == "lsi":
            keywords = {"noise": noise} | keywords
            found = lsi(model, y, key=self.seed, **keywords)
            arrays = _arrays(found)
        elif self.name == "mlsi":
            arrays = _arrays(mlsi(model, application.forward(), y, key=self.seed, **keywords))
        else:
            arrays = self._scored(invert(model, y), y)
            if "samples" in keywords:
                samples = sampled_inverse(model, y, None, keywords["samples"], self.seed)
                arrays |= {"samples": samples, "std": samples.std(axis=1)}
        if not model.calibration:
            return arrays
        found = lsi(model, y, noise=noise) if found is None else found
        if self.thorough and keywords.get("space") != "x":
            verdict = diagnose(model, y, result=found)
        else:
            verdict = judge(model, observe(y, None, model.data_shape, model.dtype), found)
        return (
            arrays
            | verdict.metrics
            | {n: getattr(verdict, n) for n in ("p_value", "flagged", "cause")}
        )

    def _scored(self, x: Any, y: np.ndarray) -> dict[str, Any]:
        application, model = self.run.application, self.run.model
        failed, known = flatten(np.isnan(x)).any(axis=1), np.nan_to_num(x)
        simulate = application.simulate if isinstance(application, Ct) else surrogate
        completed = np.asarray(simulate(model, known))
        residual, measured = (np.nan_to_num(values).astype(float) for values in (completed - y, y))
        misfit = root_mean_square(residual) / np.maximum(root_mean_square(measured), 1e-30)
        return {"x": x, "y": completed, "misfit": np.where(failed, np.nan, misfit).astype(y.dtype)}


def _arrays(result: Result) -> dict[str, Any]:
    names = (*_WRITTEN, *_WRITTEN_WITH_SAMPLES)
    return {name: value for name in names if (value := getattr(result, name)) is not None}
