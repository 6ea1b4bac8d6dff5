"""What an application tells the commands."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pair_jax import files
from pair_jax.ct.protocol import standard_masks
from pair_jax.learning.examples import chunks, set_aside
from pair_jax.learning.masks import long_axes
from pair_jax.numerics.arrays import flatten
from pair_jax.pair import Pair

Arrays = dict[str, np.ndarray]
Sets = dict[str, tuple[np.ndarray, np.ndarray]]
Rival = Callable[[Sets, np.ndarray], dict[str, tuple[Any, dict[str, float]]]]

_MOST_TESTED = 100


@dataclasses.dataclass(frozen=True)
class Material:
    """What to train on, and the examples that the run keeps for its report."""

    x: np.ndarray
    y: np.ndarray | None
    kept: Arrays
    subjects: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Reading:
    """A batch of measurements, as its file has it.

    Attributes:
        convert: From a part of ``values``, with NaN in its gaps, to the model's data.
        noise: The least noise level to assume, where more is known than the data show.
    """

    values: np.ndarray
    single: bool
    convert: Callable[[np.ndarray], np.ndarray] = lambda y: y
    noise: float | None = None


@dataclasses.dataclass
class Application(abc.ABC):
    """``settings`` are those of ``run.json``, and are empty for a model saved from Python."""

    settings: dict[str, Any]

    defaults: ClassVar[dict[str, Any]]
    """Its own flags of ``train``."""
    noise: ClassVar[float] = 0.1
    """That ``simulate`` adds unless told."""
    slices: ClassVar[str] = "slices"
    """What ``--missing`` counts."""

    def configure(self) -> None:  # noqa: B027 (optional)
        """Add to the settings of a new run what its flags imply."""

    @abc.abstractmethod
    def material(self) -> Material:
        """Read or make the examples."""

    @abc.abstractmethod
    def fit(self, material: Material, **options: Any) -> Pair:
        """With the keywords of `fit`."""

    @abc.abstractmethod
    def read_unknowns(self, model: Pair, source: str) -> tuple[np.ndarray, bool]:
        """A batch, and whether the file held one sample without a batch axis."""

    @abc.abstractmethod
    def simulate(self, model: Pair, x: np.ndarray) -> np.ndarray:
        """Noise-free data."""

    @abc.abstractmethod
    def read_examples(self, model: Pair, name: str, source: str) -> Arrays:
        """What ``evaluate`` was given for the set ``name``, in the form that a run keeps."""

    def forward(self) -> Callable[[Any], Any]:
        raise ValueError("This run has no physics, which M-LSI needs. Use --method lsi.")

    def sets(self, kept: Arrays) -> Sets:
        """The unknowns and the complete data of each set."""
        return {n: (kept[n], kept[f"{n}_data"]) for n in ("test", "ood") if n in kept}

    def gap_axis(self, model: Pair) -> int:
        known = model.calibration.get("axis")
        return long_axes(model.data_shape)[-1] if known is None else int(known)

    def masks(self, length: int) -> Arrays:
        """For the report: which slices are measured, starting with all, under the name ``full``."""
        return standard_masks(length)

    def rivals(self, *, slow: bool) -> dict[str, Rival]:
        """The classical methods. With ``slow``, also those that take longer than training."""
        return {}

    def facts(self) -> dict[str, str]:
        return {}

    def read_data(self, model: Pair, options: Any) -> Reading:
        """``reconstruct``'s file."""
        for flag in ("angles", "geometry", "centre"):
            if getattr(options, flag) is not None:
                raise ValueError(f"--{flag} needs a CT run. Use --missing or --mask.")
        return Reading(*oriented(read_data_array(options.observed), model, options.observed))

    def blank_slices(self, y: np.ndarray, axis: int) -> np.ndarray:
        """Slices of zeros, the paper's mark for a gap. All zeros is an empty scanner, not a gap."""
        within = tuple(other for other in range(1, y.ndim) if other != axis + 1)
        signal = (np.abs(y) > 0).any(axis=within, keepdims=True)
        return (
            (y == 0).any(axis=within, keepdims=True) & ~signal & signal.any(axis + 1, keepdims=True)
        )


def read_data_array(source: str) -> np.ndarray:
    return files.read_array(source, prefer=("y", "sinograms", "sinogram", "data"))


def oriented(
    array: np.ndarray, model: Pair, source: str, shape: Any = None
) -> tuple[np.ndarray, bool]:
    try:
        return files.orient(array, shape or model.data_shape, what=source)
    except ValueError as error:
        if array.shape[-len(model.unknown_shape) :] == model.unknown_shape:
            raise ValueError(f"{error} If these are unknowns, simulate makes their data.") from None
        raise


def require_finite(source: str, batch: np.ndarray) -> None:
    finite = np.concatenate([np.isfinite(flatten(part)).all(axis=1) for part in chunks(batch)])
    if not finite.all():
        raise ValueError(
            f"{source}: sample {finite.argmin()} holds NaN or infinities. It must be complete."
        )


def split_off_test(count: int, subjects: np.ndarray | None, seed: int) -> tuple[Any, Any]:
    """Indices for training and for testing: a tenth, by whole subjects where there are several."""
    if count < 3:
        raise ValueError(f"There are only {count} examples. Training needs many: 200 or more.")
    wanted = int(np.clip(count // 10, 1, _MOST_TESTED))
    if subjects is None:  # slices, so that a memory map stays on disk
        return slice(count - wanted), slice(count - wanted, count)
    aside = set_aside(count, wanted, subjects, seed + 1)
    return ~aside, aside


def spread(x: np.ndarray, most: int) -> np.ndarray:
    chosen = x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).astype(int)]
    return np.asarray(chosen, np.float32)
