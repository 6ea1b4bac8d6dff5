"""Where the wells, sources and receivers of a cross-well survey are, and what they record."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_HIGHEST_FREQUENCY = 2.5  # times a Ricker wavelet's peak frequency: 3% of its peak amplitude
_CELLS_PER_WAVELENGTH = 4  # for fourth-order differences
_MOST_CELLS = 2**20
_MOST_ENTRIES = 2**24
_MOST_STEPS = 2**20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Survey:
    """Two wells, in metres, seconds and hertz. The defaults are the paper's.

    Each source is recorded in the opposite well. Data are ``(sources, receivers, time)``, with the
    first well's sources first.

    Attributes:
        spacing: The side of a cell. Cell ``(i, j)`` is at depth ``i * spacing``, and
            ``j * spacing`` from the left edge.
        wells: The distances of the two wells from the left edge.
        source_depths: In each well.
        receiver_depths: In each well.
        frequency: The Ricker wavelet's peak frequency.
        peak_time: When the wavelet peaks.
        samples: The length of a trace.
        interval: The time between samples.
        absorbing_layer: The thickness of the layer around the model that absorbs waves.
        velocity_range: The least and greatest velocity. The greatest sets the solver's time step.

    Examples:
        >>> survey = Survey(source_depths=(200, 400), samples=100)
        >>> survey.model_shape, survey.data_shape
        ((64, 80), (4, 48, 100))
    """

    depth: float = 640.0
    width: float = 800.0
    spacing: float = 10.0
    wells: tuple[float, ...] = (10.0, 780.0)
    source_depths: tuple[float, ...] = tuple(map(float, range(40, 601, 40)))
    receiver_depths: tuple[float, ...] = tuple(map(float, range(80, 551, 10)))
    frequency: float = 10.0
    peak_time: float = 0.12
    samples: int = 80
    interval: float = 0.008
    absorbing_layer: float = 100.0
    velocity_range: tuple[float, ...] = (1500.0, 3500.0)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        self._check_size()
        self._check_positions()
        self._check_sampling()

    @property
    def model_shape(self) -> tuple[int, int]:
        return round(self.depth / self.spacing), round(self.width / self.spacing)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        return 2 * len(self.source_depths), len(self.receiver_depths), self.samples

    @property
    def is_symmetric(self) -> bool:
        """Whether mirroring a model from left to right only swaps the two wells' data."""
        return bool(self.cells(self.wells).sum() == self.model_shape[1] - 1)

    @property
    def slowest_velocity(self) -> float:
        """Below it, the grid is too coarse for the wavelet."""
        return _CELLS_PER_WAVELENGTH * self.spacing * _HIGHEST_FREQUENCY * self.frequency

    def cells(self, metres: ArrayLike) -> np.ndarray:
        return np.round(np.asarray(metres) / self.spacing).astype(np.int32)

    def wavelet(self) -> np.ndarray:
        phase = np.pi * self.frequency * (np.arange(self.samples) * self.interval - self.peak_time)
        return (1 - 2 * phase**2) * np.exp(-(phase**2))

    def check_velocities(self, velocities: np.ndarray) -> None:
        """Refuse models that this survey cannot simulate."""
        if velocities.shape[-2:] != self.model_shape:
            raise ValueError(
                f"Expected velocity models of shape {self.model_shape} (depth, distance), got "
                f"{velocities.shape}."
            )
        check_units(velocities)
        low, high = self.velocity_range
        if velocities.max() > high:
            raise ValueError(
                f"A velocity of {velocities.max():.0f} m/s would make the solver unstable: its "
                f"time step is set for {high:.0f} m/s at most. Raise the survey's velocity_range."
            )
        self._check_dispersion(min(float(velocities.min()), low))

    def covering(self, velocities: np.ndarray) -> "Survey":
        """This survey, with its velocity range widened to hold ``velocities``."""
        check_units(velocities)
        low, high = self.velocity_range
        wider = min(low, math.floor(velocities.min())), max(high, math.ceil(velocities.max()))
        return dataclasses.replace(self, velocity_range=wider)

    def _check_size(self) -> None:
        sides = self.depth / self.spacing, self.width / self.spacing
        layer, crossed = (
            self.absorbing_layer / self.spacing,
            self.interval * max(self.velocity_range),
        )
        padded = math.prod(side + 2 * layer for side in sides)
        for what, size, most in (
            ("cells", math.prod(sides), _MOST_CELLS),
            ("entries in its data", math.prod(self.data_shape), _MOST_ENTRIES),
            ("cells with its absorbing_layer", padded, 4 * _MOST_CELLS),
            ("cells for all source_depths", padded * len(self.source_depths), 256 * _MOST_CELLS),
            # A step of the solver lets the fastest wave cross about half a cell.
            ("time steps", self.samples * max(2 * crossed / self.spacing, 1), _MOST_STEPS),
        ):
            if size > most * (1 + 1e-9):
                raise ValueError(f"The survey has {size:,.12g} {what}, past the limit of {most:,}.")

    def _check_positions(self) -> None:
        if len(self.wells) != 2:
            raise ValueError(f"wells must be the positions of two wells, got {self.wells}.")
        limits = {
            "depth": math.inf,
            "width": math.inf,
            "wells": self.width,
            "source_depths": self.depth,
            "receiver_depths": self.depth,
        }
        for name, limit in limits.items():
            metres = np.atleast_1d(getattr(self, name))
            if (outside := metres[(metres < 0) | (metres > limit - 0.99 * self.spacing)]).size:
                raise ValueError(
                    f"{name}: {outside[0]:g} m is off the grid, whose cells lie from 0 to "
                    f"{limit - self.spacing:g} m."
                )
            cells = np.round(metres / self.spacing)
            if (between := metres[np.abs(cells - metres / self.spacing) > 1e-3]).size:
                raise ValueError(
                    f"{name}: {between[0]:g} m is off the grid, as it is no multiple of the "
                    f"spacing, {self.spacing:g} m. Positions are in metres, not cells."
                )
            if len(set(cells)) < len(cells):
                raise ValueError(f"{name} lists a position twice.")

    def _check_sampling(self) -> None:
        if len(self.velocity_range) != 2 or not 0 < self.velocity_range[0] < self.velocity_range[1]:
            raise ValueError(
                f"velocity_range must be a low and a high velocity, got {self.velocity_range}."
            )
        self._check_dispersion(self.velocity_range[0])
        if self.interval > (longest := 1 / (2 * _HIGHEST_FREQUENCY * self.frequency)):
            raise ValueError(
                f"The interval {self.interval:g} s aliases a {self.frequency:g} Hz wavelet. It is "
                f"in seconds, and must be at most {longest:.3g}."
            )
        if self.peak_time * self.frequency < 1:
            raise ValueError(
                f"A peak_time of {self.peak_time:g} s cuts into a {self.frequency:g} Hz "
                f"wavelet. It must be at least {1 / self.frequency:.3g}."
            )
        arrival = self.peak_time + abs(self.wells[1] - self.wells[0]) / self.velocity_range[1]
        if self.samples * self.interval < arrival:
            raise ValueError(
                f"The traces end after {self.samples * self.interval:.3g} s, but no wave crosses "
                f"between the wells before {arrival:.3g} s. Take more samples."
            )
        if self.absorbing_layer < 4 * self.spacing:
            raise ValueError(
                f"An absorbing_layer of {self.absorbing_layer:g} m would reflect waves. It is in "
                f"metres, and must be at least four cells: {4 * self.spacing:g}."
            )

    def _check_dispersion(self, velocity: float) -> None:
        wavelength = velocity / (_HIGHEST_FREQUENCY * self.frequency)
        if velocity < self.slowest_velocity:
            raise ValueError(
                f"The waves would be badly dispersive: at {velocity:.0f} m/s the shortest spans "
                f"{wavelength / self.spacing:.1f} cells, and needs {_CELLS_PER_WAVELENGTH}. Lower "
                f"the frequency, or the spacing to {wavelength / _CELLS_PER_WAVELENGTH:.3g} m."
            )


def check_units(velocities: np.ndarray) -> None:
    if not np.isfinite(velocities).all() or velocities.min() <= 0:
        raise ValueError("Velocities must be positive and finite, in m/s.")
    if velocities.max() < 20:
        raise ValueError(
            f"The velocities reach only {velocities.max():.3g}, so they look like km/s. Give m/s."
        )


def _checked(field: "dataclasses.Field[Any]", value: Any) -> Any:
    array, is_list = np.asarray(value), isinstance(field.default, tuple)
    numeric = array.dtype.kind in "iuf" and array.size and np.isfinite(array).all()
    if is_list:
        if not numeric or array.ndim != 1:
            raise ValueError(f"{field.name} must be a list of numbers, got {value!r}.")
        return tuple(array.astype(float).tolist())
    if not numeric or array.ndim or value <= 0 or (field.type is int and value % 1):
        kind = "whole number" if field.type is int else "number"
        raise ValueError(f"{field.name} must be a positive {kind}, got {value!r}.")
    return int(value) if field.type is int else float(value)
