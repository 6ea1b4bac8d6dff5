"""What a run was trained with, and what one of its jobs is asked for."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NotRequired, Self, TypedDict

import numpy as np

from pair_jax.files.atomic import claim_as
from pair_jax.files.sources import Source
from pair_jax.runs import flags

Indices = str | Sequence[int] | np.ndarray
"""Counted from 0: a list, or ranges such as ``"60:105,170"``."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """The settings that all applications share, and how many ``examples`` they came to."""

    preset: str = "default"
    epochs: int | None = None
    width: int | None = None
    seed: int = 0
    examples: int | None = None


class FitKeywords(TypedDict):
    """Those of `fit` that a run decides."""

    preset: str
    seed: int
    epochs: int | None
    width: NotRequired[int]
    checkpoints: Path
    progress: bool | str
    on_epoch: Callable[[dict[str, list[float]]], None]


@dataclasses.dataclass(frozen=True)
class Measured:
    """A file of data, and all that the user says about it. See `Run.reconstruct`."""

    source: Source
    missing: Indices | None = None
    mask: Source | None = None
    angles: Source | None = None
    geometry: Source | None = None
    centre: float | None = None
    scan: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """More keywords of `ct.open_scan`, which only a size-free run takes."""
    own_rays: bool = False
    """Whether the method can take rays that lie between the run's."""


_METHODS_OF_OPTION: dict[str, tuple[flags.Values | None, tuple[str, ...]]] = {
    "noise": (flags.SHARE, ("lsi",)),
    "robust": (None, ("lsi",)),
    "nuisance": (flags.SWITCH, ("lsi", "mlsi")),
    "space": (flags.SPACES, ("lsi",)),
    "samples": (flags.SAMPLES, ("lsi", "pair", "mlsi")),
    "iterations": (flags.ITERATIONS, ("lsi", "mlsi")),
    "start": (flags.STARTS, ("mlsi",)),
    "weight": (flags.POSITIVE, ("tv",)),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solving:
    """A method and its options. ``thorough`` adds the PAIR metrics, which cost another pass."""

    method: str = "lsi"
    seed: int = 0
    thorough: bool = False
    noise: float | None = None
    robust: bool | None = None
    nuisance: bool | None = None
    space: Literal["y", "x"] | None = None
    samples: int | None = None
    iterations: int | None = None
    start: Literal["mean", "lsi"] | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        flags.check("method", self.method, flags.METHODS)
        flags.check("seed", self.seed, flags.SEED)
        for name, value in self.keywords().items():
            values, methods = _METHODS_OF_OPTION[name]
            if values is not None:
                flags.check(name, value, values)
            if self.method not in methods:
                owners = " or ".join(methods)
                raise ValueError(f"--{name} belongs to --method {owners}, not {self.method}.")

    def keywords(self) -> dict[str, object]:
        """The options that were given, for the method's function."""
        return {name: v for name in _METHODS_OF_OPTION if (v := getattr(self, name)) is not None}


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of `Run.reconstruct`. ``run`` names the model in messages and on the page."""

    run: Source
    measured: Measured
    solving: Solving
    out: Source
    report: Source | None = None
    progress: bool = False

    @classmethod
    def of(
        cls,
        run: Source,
        observed: Source,
        out: Source,
        *,
        report: Source | None = None,
        progress: bool = False,
        robust: bool = False,
        **options: Any,
    ) -> Self:
        """From the keywords of `Run.reconstruct`. It claims the report."""

        def taken(*names: str) -> dict[str, Any]:
            return {name: options.pop(name) for name in names if name in options}

        thorough = Path(out).suffix.lower() == ".npz"
        given = taken("method", "seed", *_METHODS_OF_OPTION)
        solving = Solving(thorough=thorough, robust=robust or None, **given)
        stated = taken("missing", "mask", "angles", "geometry", "centre")
        scan = {name: value for name, value in options.items() if value is not None}
        if report:
            claim_as(report, "report", (".html", ".htm"))
        return cls(run, Measured(observed, **stated, scan=scan), solving, out, report, progress)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Effort:
    """How far a report goes.

    Attributes:
        brief: Leave out the sections on trust.
        slow: Include the rivals that take longer than training.
        mlsi: On how many examples to run M-LSI, for ``iterations`` each.
    """

    brief: bool = False
    slow: bool = False
    mlsi: int = 0
    iterations: int = 100

    def __post_init__(self) -> None:
        flags.check("mlsi", self.mlsi, flags.MLSI_MODELS)
        flags.check("iterations", self.iterations, flags.ITERATIONS)
