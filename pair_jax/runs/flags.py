"""The values that a setting may take, be it a flag, a keyword or an entry of ``run.json``.

``pair-jax --help`` reads this, so it imports nothing slow: not even ``dataclasses``.
"""

import math
import numbers
import os
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol

from pair_jax.limits import RANGES


class Values(Protocol):
    def holds(self, value: object) -> bool:
        """Whether the value is of the right type."""

    def allows(self, value: object) -> bool:
        """Whether it is also within the limits."""

    def __str__(self) -> str:
        """What is expected, for an error."""


class Number:
    parse: ClassVar[type[float] | type[int]] = float

    def __init__(self, least: float, most: float, words: str = "") -> None:
        self.least, self.most, self.words = least, most, words

    def holds(self, value: object) -> bool:
        return isinstance(value, numbers.Real) and not isinstance(value, bool)

    def allows(self, value: object) -> bool:
        return self.holds(value) and self.least <= value <= self.most  # type: ignore[operator]

    def __str__(self) -> str:
        return self.words or f"a number from {self.least:,g} to {self.most:,g}"


class Whole(Number):
    parse = int

    def holds(self, value: object) -> bool:
        return isinstance(value, numbers.Integral) and not isinstance(value, bool)

    def __str__(self) -> str:
        return f"a whole number from {self.least:,} to {self.most:,}"


class Choice(tuple[str, ...]):
    def holds(self, value: object) -> bool:
        return isinstance(value, str)

    def allows(self, value: object) -> bool:
        return self.holds(value) and value in self

    def __str__(self) -> str:
        return f"one of {', '.join(self)}"


class _Path:
    def holds(self, value: object) -> bool:
        return isinstance(value, str | os.PathLike)

    allows = holds

    def __str__(self) -> str:
        return "a path"


class _Of:
    def __init__(self, kind: type, words: str) -> None:
        self._kind, self._words = kind, words

    def holds(self, value: object) -> bool:
        return isinstance(value, self._kind)

    allows = holds

    def __str__(self) -> str:
        return self._words


PATH = _Path()
TEXT = _Of(str, "text")
SWITCH = _Of(bool, "true or false")
SHARE = Number(0, 1, "a share from 0 to 1 (0.1 is 10%)")
POSITIVE = Number(math.ulp(0), 1e30, "a positive number")
RAY = Number(0, 65_536)
SEED = Whole(0, 2**31 - 1)
SAMPLES = Whole(2, 1000)
ITERATIONS = Whole(*RANGES["iterations"])
MLSI_MODELS = Whole(0, 10_000)
KEEP = Whole(1, 100_000)
PROCESSES = Whole(1, 65_536)
PROCESS_IDS = Whole(0, 65_535)
METHODS = Choice(("lsi", "pair", "mlsi", "fbp", "tv"))


class Flag(NamedTuple):
    """A flag of a command, which sets the ``field`` of that name. None means not given.

    A flag of ``reconstruct`` that only some ``methods`` take is a keyword of their functions.
    """

    field: str
    values: Values
    help: str
    metavar: str | None = None
    spelling: str | None = None
    methods: tuple[str, ...] = ()


TRAINING = (
    Flag("preset", Choice(("default", "quick", "paper", "narrow", "linear")), "the model"),
    Flag("epochs", Whole(*RANGES["epochs"]), "passes over the examples (default: the preset's)"),
    Flag("width", Whole(*RANGES["width"]), "the networks' channels (default: the preset's)"),
    Flag("seed", SEED, "(default: 0)"),
)

RECONSTRUCTING = (
    Flag("method", METHODS, "(default: lsi)"),
    Flag("seed", SEED, "of the ensemble (default: 0)"),
    Flag("report", PATH, "also write a page that shows the first samples", "PAGE.html"),
    Flag(
        "error_map",
        SWITCH,
        "also write OUT-error: the 90%% intervals' half widths",
        None,
        "error-map",
    ),
)
MEASURED = (
    Flag("missing", TEXT, "angles or receivers, counted from 0, as in 60:105,170", "RANGES"),
    Flag("mask", PATH, "1 where measured: for each angle, entry or sample's entry", "FILE"),
    Flag("angles", PATH, "ct: the degrees of the views, as in 0:240", "FILE|A:B[:STEP]"),
    Flag("geometry", PATH, "ct: a .toml file of what differs from the run's scan", "FILE"),
    Flag("centre", RAY, "ct: where the axis is, counted from 0", "RAY"),
)
_LSI, _BOTH = ("lsi",), ("lsi", "mlsi")
SOLVING = (
    Flag("samples", SAMPLES, "add an ensemble and 90%% intervals", "N", methods=(*_BOTH, "pair")),
    Flag("noise", SHARE, "the relative noise level (default: estimated)", methods=_LSI),
    Flag("check", SWITCH, "choose it by measurements left out (default: yes)", methods=_LSI),
    Flag("robust", SWITCH, "find and drop corrupt entries", methods=_LSI),
    Flag(
        "nuisance",
        SWITCH,
        "estimate the unit, gains, wavelet and timing of traces (default: seismic)",
        methods=_BOTH,
    ),
    Flag("space", Choice(("y", "x")), "the latent space to search (default: y)", methods=_LSI),
    Flag("iterations", ITERATIONS, "of L-BFGS (default: the model's; mlsi: 100)", methods=_BOTH),
    Flag("start", Choice(("mean", "lsi")), "where it starts (default: mean)", methods=("mlsi",)),
    Flag("weight", POSITIVE, "its weight (default: from the noise)", methods=("tv",)),
)
SCAN = (
    Flag("rows", TEXT, "of the detector, counted from 0, as in 100:108 (default: all)", "A:B"),
    Flag("bin", Whole(1, 1024), "take the mean of N rays by N rows", "N"),
    Flag("values", Choice(("counts", "transmission", "integrals")), "(default: found)"),
    Flag("axes", TEXT, "the order of a bare array's, as in angles,rows,rays", "NAMES"),
    Flag("flats", PATH, "a file or folder of frames of the open beam", "FILE"),
    Flag("darks", PATH, "the same with no beam", "FILE"),
    Flag("clean", SWITCH, "treat zingers, dead rays, stripes and the beam's drift (default: yes)"),
    Flag("fit", SWITCH, "correct the geometry and beam hardening from the data (default: yes)"),
    Flag("align", SWITCH, "shift each image into place (default: for a tilt series)"),
    Flag("tilt_axis", Number(-360, 360), "anticlockwise from the vertical", "DEGREES", "tilt-axis"),
    Flag(
        "thickness", Number(1, 65_536), "of a slab, in pixels (default: found for a lamella)", "N"
    ),
    Flag("save_geometry", PATH, "write what was found, for --geometry", "FILE", "save-geometry"),
)


def check(name: str, value: object, values: Values, *, limits: bool = True) -> None:
    if value is not None and not (values.allows if limits else values.holds)(value):
        raise ValueError(f"{name} must be {values}, got {str(value)[:40]}.")


def check_fields(settings: object, flags: Iterable[Flag], *, limits: bool = True) -> None:
    for flag in flags:
        check(flag.field, getattr(settings, flag.field), flag.values, limits=limits)
