"""What a run was trained with, and what one of its jobs is asked for."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solving:
    """A method, and those of `flags.SOLVING` that were given for it.

    ``thorough`` adds the PAIR metrics, which cost another pass.
    """

    method: str = "lsi"
    seed: int = 0
    thorough: bool = False
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        flags.check("method", self.method, flags.METHODS)
        flags.check("seed", self.seed, flags.SEED)
        for flag in (flag for flag in flags.SOLVING if flag.field in self.options):
            flags.check(flag.field, self.options[flag.field], flag.values)
            if self.method not in flag.methods:
                owners = " or ".join(flag.methods)
                raise ValueError(f"--{flag.field} belongs to --method {owners}, not {self.method}.")


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of `Run.reconstruct`. ``run`` names the model in messages and on the page."""

    run: Source
    measured: Measured
    solving: Solving
    out: Source
    report: Source | None = None
    progress: bool = False
    error_map: bool = False

    @property
    def outputs(self) -> list[Source]:
        """The estimates' file, and then the error map's if there is one."""
        out = Path(self.out)
        return [self.out, *[out.with_stem(f"{out.stem}-error")] * self.error_map]

    @classmethod
    def of(
        cls, run: Source, observed: Source, out: Source, *, progress: bool = False, **options: Any
    ) -> Self:
        """From the keywords of `Run.reconstruct`. It claims the report."""
        options["robust"] = bool(options.get("robust")) or None  # False suits any method
        given = {name: value for name, value in options.items() if value is not None}

        def taken(table: Sequence[flags.Flag]) -> dict[str, Any]:
            return {flag.field: given.pop(flag.field) for flag in table if flag.field in given}

        general = taken(flags.RECONSTRUCTING)
        report, thorough = general.pop("report", None), Path(out).suffix.lower() == ".npz"
        error_map = general.pop("error_map", False)
        solving = Solving(**general, thorough=thorough, options=taken(flags.SOLVING))
        measured = Measured(observed, **taken(flags.MEASURED), scan=taken(flags.SCAN))
        if given:
            raise TypeError(f"reconstruct has no option {min(given)!r}.")
        if report:
            claim_as(report, "report", (".html", ".htm"))
        if saved := measured.scan.get("save_geometry"):
            claim_as(saved, "geometry", (".toml",))
        return cls(run, measured, solving, out, report, progress, bool(error_map))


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
