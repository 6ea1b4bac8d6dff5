"""``reconstruct``'s methods, each from data with NaN in the gaps to the arrays to write."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pair_jax.core.observations import observe
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.inference.complex import data_in_parts, result_in_parts
from pair_jax.inference.direct import invert, sampled_inverse
from pair_jax.inference.lsi import lsi
from pair_jax.inference.mlsi import mlsi
from pair_jax.numerics.arrays import Forward, flatten, root_mean_square
from pair_jax.runs.settings import Solving
from pair_jax.trust.diagnostics import Diagnosis, diagnose, judge

Keywords = Mapping[str, Any]
Outputs = dict[str, ArrayLike]
Method = Callable[[np.ndarray, Keywords], Outputs]
"""It takes a batch, and the keywords of `lsi` that came with it, such as a scanner's noise."""

_LEARNED = ("lsi", "mlsi", "pair")
_WRITTEN = ("x", "y", "misfit", "noise", "status", "distrusted")
_WRITTEN_WITH_SAMPLES = ("samples", "std", "y_std", "lower", "upper", "error")

_AS_READ = np.True_  # as a mask: the reader has set each gap to NaN, so a zero is a measurement


def is_judged(model: Pair, solving: Solving) -> bool:
    return solving.method in _LEARNED and bool(model.calibration)


def learned(
    model: Pair,
    solving: Solving,
    predict: Callable[[np.ndarray], np.ndarray],
    physics: Callable[[], Forward],
) -> Method:
    """LSI, M-LSI or the direct inverse, with the diagnosis if the model is calibrated."""
    if solving.method not in _LEARNED:
        raise ValueError(f"--method {solving.method} needs a CT run, and this has no geometry.")
    given: Keywords = solving.options
    forward = physics() if solving.method == "mlsi" else None

    def method(y: np.ndarray, known: Keywords) -> Outputs:
        found = None
        if solving.method == "lsi":
            found = lsi(model, y, _AS_READ, key=solving.seed, **{**known, **given})
            arrays = _arrays(found)
        elif forward is not None:
            arrays = _arrays(mlsi(model, forward, y, _AS_READ, key=solving.seed, **given))
        else:
            arrays = scored(invert(model, y), y, predict)
            if count := given.get("samples"):
                samples = sampled_inverse(model, y, None, count, solving.seed)
                arrays |= {"samples": samples, "std": samples.std(axis=1)}
        if not model.calibration:
            return arrays
        found = (
            lsi(model, y, _AS_READ, nuisance=solving.options.get("nuisance"), **known)
            if found is None
            else found
        )
        if solving.thorough and solving.options.get("space") != "x":
            verdict = diagnose(model, y, _AS_READ, result=found)
        else:
            real, parts = model.in_parts, data_in_parts(model, y)[0]
            observed = observe(parts, None, real.data_shape, real.dtype)
            verdict = judge(real, observed, result_in_parts(model, found))
        return arrays | _verdict(verdict)

    return method


def judged(model: Pair, y: np.ndarray, found: Result) -> Outputs:
    """What `learned` gives for a size-free pair, if LSI is done already."""
    if not model.calibration:
        return _arrays(found)
    observed = observe(y, None, model.data_shape, model.dtype, strict=False)
    return _arrays(found) | _verdict(judge(model, observed, found))


def _verdict(verdict: Diagnosis) -> Outputs:
    summary = {name: getattr(verdict, name) for name in ("p_value", "flagged", "cause")}
    return {**verdict.metrics, **summary}


def scored(x: ArrayLike, y: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]) -> Outputs:
    """Estimates with their data, and the misfit to what was measured of ``y``."""
    x = np.asarray(x)
    failed = flatten(np.isnan(x)).any(axis=1)
    completed = predict(x if np.isfinite(x).all() else np.nan_to_num(x))
    gaps = np.isnan(y)
    residual, measured = (np.abs(np.where(gaps, 0, v)).astype(float) for v in (completed - y, y))
    misfit = root_mean_square(residual) / np.maximum(root_mean_square(measured), 1e-30)
    return {"x": x, "y": completed, "misfit": np.where(failed, np.nan, misfit).astype(np.float32)}


def _arrays(result: Result) -> Outputs:
    names = (*_WRITTEN, *_WRITTEN_WITH_SAMPLES)
    arrays = {name: value for name in names if (value := getattr(result, name)) is not None}
    if result.left_out:
        arrays |= {f"left_out_{name}": value for name, value in vars(result.left_out).items()}
    return arrays | (vars(result.nuisance) if result.nuisance else {})
