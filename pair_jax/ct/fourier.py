"""Line integrals by the Fourier slice theorem, in n² log n time and with no matrix.

The image's spectrum is computed on a twofold grid, and read along each view's line through the
origin with a Kaiser–Bessel kernel (O'Sullivan, IEEE Trans. Med. Imaging 4:200, 1985). A fan beam
reads its rays from a fine parallel sinogram.
"""

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from flax import struct
from jaxtyping import Array, Bool, Complex, Float

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.stencil import TAPS, Stencil
from pair_jax.numerics.arrays import Shape

_SHARPNESS = 8.996  # the kernel's β for four taps on a twofold grid (Beatty et al., 2005)
_BORDER = 2  # frequencies kept beyond each end of the half spectrum
_VIEWS_FOR_EACH_RAY = 1.7  # in half a turn of a fan's parallel sinogram; sampling needs π/2


class Slices(struct.PyTreeNode):
    """The tables of one scan.

    Attributes:
        tapers: Undo what the kernel does to the image, down it and across it.
        mirrored: The samples that are read from the opposite frequency, and conjugated.
        response: The pixel's own spectrum, and the phase of the first ray's position.
        period: The length of a projection's inverse transform.
        fan: Reads a fan's rays from the parallel sinogram.
    """

    tapers: tuple[Float[Array, " height"], Float[Array, " width"]]
    stencil: Stencil
    mirrored: Bool[Array, "views frequencies"]
    response: Complex[Array, "views frequencies"]
    fan: Stencil | None
    period: int = struct.field(pytree_node=False)
    shape: tuple[int, int] = struct.field(pytree_node=False)

    def project(self, image: Float[Array, "size size"]) -> Float[Array, "rays angles"]:
        down, across = self.tapers
        grid, margins = _grid(len(across))
        rows = jnp.pad(image * across * down[:, None], ((0, 0), margins))
        parallel = self._views(self.stencil(_spectrum(jnp.fft.rfft(rows, grid))))
        return (
            self.fan(parallel).reshape(self.shape) if self.fan else parallel[:, : self.shape[0]].T
        )

    def backproject(self, sinogram: Float[Array, "rays angles"]) -> Float[Array, "size size"]:
        """The exact transpose. JAX's own would take a complex transform for the real one."""
        down, across = self.tapers
        grid, (before, _) = _grid(len(across))

        def transposed(function: Callable[[Array], Array], shape: Shape, values: Array) -> Array:
            like = jax.ShapeDtypeStruct(shape, jnp.result_type(sinogram, 1j))
            return cast(Array, jax.linear_transpose(function, like)(values)[0])

        if self.fan:
            parallel = self.fan.adjoint(sinogram.ravel())
        else:
            parallel = jnp.pad(sinogram.T, ((0, 0), (0, self.period - len(sinogram))))
        spectrum = self.stencil.adjoint(transposed(self._views, (self.response.size,), parallel))
        half = transposed(_spectrum, (len(down), grid // 2 + 1), spectrum)
        ends = np.arange(grid // 2 + 1) % (grid // 2) == 0
        half = jnp.where(ends, 2 * half.real, half.conj()) * (grid / 2)
        image = jnp.fft.irfft(half, grid)[:, before : before + len(across)]
        return image * across * down[:, None]

    def _views(self, samples: Complex[Array, " points"]) -> Float[Array, "views period"]:
        samples = samples.reshape(self.response.shape)
        samples = jnp.where(self.mirrored, samples.conj(), samples) * self.response
        return jnp.fft.irfft(samples, self.period)


def _spectrum(half: Complex[Array, "size half"]) -> Complex[Array, "across down"]:
    """From the transform of each row of the image, with the borders that the stencil reads."""
    beyond = half[:, _BORDER:0:-1].conj(), half, half[:, -2 : -2 - _BORDER : -1].conj()
    columns = jnp.pad(jnp.concatenate(beyond, axis=1).T, ((0, 0), _grid(len(half))[1]))
    spectrum = jnp.fft.fft(columns)
    return jnp.concatenate([spectrum, spectrum[:, : TAPS - 1]], axis=1)


def slices_of(geometry: Geometry, padded: Callable[[int], int] = int) -> Slices:
    """With a number of views that is ``padded`` by blank ones. All lengths here are in pixels."""
    count, total = len(geometry.angles), padded(len(geometry.angles))
    positions = geometry.ray_positions() / geometry.pixel_size
    spacing = geometry.ray_spacing / geometry.magnification / geometry.pixel_size
    angles, fan = np.radians(np.pad(geometry.angles, (0, total - count), "edge")), None
    band, is_real = 0.5 / spacing, np.arange(total) < count
    first, last = positions[0], positions[-1]
    if geometry.source_distance:
        spacing /= 2  # so that a cubic interpolates well
        tilts = np.arctan(geometry.ray_positions() / geometry.source_distance)[:, None]
        step = np.pi / max(math.ceil(_VIEWS_FOR_EACH_RAY * geometry.size * min(2 * band, 1)), 16)
        views, places = _within_half_a_turn(angles - tilts, positions[:, None] * np.cos(tilts))
        first, last = places.min() - 2 * spacing, places.max() + 3 * spacing
        angles = np.arange(views.min() - 2 * step, views.max() + 3 * step, step)
        angles = np.pad(angles, (0, padded(len(angles)) - len(angles)), "edge")
        fan = _taps((views - angles[0]) / step, (places - first) / spacing, _cubic)
        fan[1][~np.tile(is_real, geometry.rays)] = 0
    # No copy of the image's shadow, a period away, may reach the detector.
    height, width = geometry.image_shape
    shadow = math.hypot(height, width) / 2 + abs(geometry.rise) + 2
    length = max(last + shadow, shadow - first, last - first + spacing)
    period = 2 * scipy.fft.next_fast_len(math.ceil(length / spacing / 2), real=True)
    frequencies = np.arange(int(band * spacing * period + 1e-6) + 1) / (period * spacing)
    across, down = np.outer(np.cos(angles), frequencies), np.outer(-np.sin(angles), frequencies)

    off_centre = across * (width // 2 - (width - 1) / 2) + down * (height // 2 - (height - 1) / 2)
    response = np.exp(2j * np.pi * (frequencies * first - off_centre + down * geometry.rise))
    response *= np.sinc(across) * np.sinc(down) * geometry.pixel_size / spacing
    if fan is None:
        response[count:] = 0
    if 2 * (len(frequencies) - 1) == period:
        response[:, -1] = 0  # the highest frequency has no phase, so it could not follow the axis
    grids = np.array([_grid(width)[0], _grid(height)[0]], np.int32)
    across -= np.round(across)
    signs = np.where(across < 0, -1, 1)
    corners, *weights = _taps(across * signs * grids[0], down * signs * grids[1], _kaiser_bessel)
    # The image lies in the middle of the grid, which turns the sign of every other frequency.
    parity = 1 - 2 * ((corners[:, :, None] + np.arange(TAPS, dtype=np.int32)) & 1).astype("f")
    stencil = Stencil.of(
        (corners + np.array([_BORDER, 0], np.int32)) % grids,
        weights[0] * parity[:, 0],
        weights[1] * parity[:, 1],
        (int(grids[0]) // 2 + 1 + 2 * _BORDER, int(grids[1]) + TAPS - 1),
    )
    rays = fan and Stencil.of(*fan, (len(angles), period))
    tables = (_taper(height), _taper(width)), stencil, signs < 0, response.astype("F"), rays
    return Slices(*jax.device_put(tables), period, (geometry.rays, total))  # type: ignore[call-arg]


def _taper(size: int) -> np.ndarray:
    return (1 / _kernel_spectrum((np.arange(size) - size // 2) / _grid(size)[0])).astype(np.float32)


def _grid(size: int) -> tuple[int, tuple[int, int]]:
    """The side of the padded image, and the zeros before and after it."""
    grid = 2 * scipy.fft.next_fast_len(max(size, 2 * TAPS), real=True)
    return grid, (grid // 2 - size // 2, grid // 2 - (size + 1) // 2)


def _within_half_a_turn(views: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same lines, as half a turn later each is met again from its other end."""
    turns, rest = np.divmod(views - views.min(), np.pi)
    return views.min() + rest, np.where(turns % 2, -places, places)


def _taps(
    rows: np.ndarray, columns: np.ndarray, kernel: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's first neighbour, and the weights down and across."""
    points = np.stack([rows.ravel(), columns.ravel()], axis=1)
    corners = np.floor(points).astype(np.int32) - 1
    weights = kernel(
        (points - corners).astype(np.float32)[:, :, None] - np.arange(TAPS, dtype="f4")
    )
    return corners, weights[:, 0], weights[:, 1]


def _cubic(lag: np.ndarray) -> np.ndarray:
    """Keys' kernel (IEEE Trans. Acoust. Speech Signal Process. 29:1153, 1981)."""
    d = np.abs(lag)
    return np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


def _kaiser_bessel(lag: np.ndarray) -> np.ndarray:
    table = _kernel_table()
    return table[np.rint(np.abs(lag) * (2 * (len(table) - 1) / TAPS)).astype(np.int32)]


@functools.cache
def _kernel_table() -> np.ndarray:
    values = scipy.special.i0(_SHARPNESS * np.sqrt(1 - np.linspace(0, 1, 2**16) ** 2))
    return (values / values[0]).astype(np.float32)


def _kernel_spectrum(frequency: np.ndarray) -> np.ndarray:
    root = np.sqrt(_SHARPNESS**2 - (np.pi * TAPS * frequency) ** 2)
    return TAPS * np.sinh(root) / root / scipy.special.i0(_SHARPNESS)
