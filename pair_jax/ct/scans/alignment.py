"""The direction of a tilt series' axis, and each image's shift, from small copies of the images."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy
from jaxtyping import Float
from scipy import ndimage, sparse

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.axis import circling, least
from pair_jax.ct.scans.coarse.layer import Layer, in_layer
from pair_jax.ct.scans.extent import margins
from pair_jax.ct.tracing import system_matrix

Images = Float[np.ndarray, "views rows rays"]
Shifts = Float[np.ndarray, "views 2"]

_SLABS = 16  # a mean of rows is a sinogram too, and a few of them show a shift across the axis
_LEVELS = ((32, 30), (64, 20), (128, 6))  # rays, and rounds of reprojection
_EXACT = 0.1  # a common line this much better than other directions is no slab's
_STEPS = 6  # of the reconstruction, in each round


def binned(array: np.ndarray, factor: int, axis: int) -> np.ndarray:
    """Means of ``factor`` neighbours, without what is left over at the end."""
    moved = np.moveaxis(array, axis, -1)
    count = moved.shape[-1] // factor
    means = moved[..., : count * factor].reshape(*moved.shape[:-1], count, factor).mean(axis=-1)
    return np.moveaxis(means, -1, axis)


def turn(degrees: float) -> np.ndarray:
    """From places along and across an axis of this direction to rows and columns."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def turned(images: Images, degrees: float) -> Images:
    """With an axis of this direction upright."""
    middle = (np.array(images.shape[1:]) - 1) / 2
    matrix, offset = turn(degrees), middle - turn(degrees) @ middle
    return np.array(
        [ndimage.affine_transform(i, matrix, offset, order=1, mode="nearest") for i in images]
    )


def axis_direction(images: Images, angles: np.ndarray) -> tuple[float, bool]:
    """In degrees anticlockwise from the vertical, and whether it stands out.

    Summed across the axis, every image of a series gives the same profile: their common line.
    """
    order = np.argsort(angles)
    images, angles = images[order], angles[order]
    taper = np.outer(*(scipy.signal.windows.tukey(n, 0.15) for n in images.shape[1:]))
    disagreement, coarse = _common_line(images, taper), np.arange(-44.0, 136, 2)
    scores = np.array([disagreement(degrees) for degrees in coarse])
    best = coarse[scores.argmin()]
    elsewhere = scores[np.abs((coarse - best + 90) % 180 - 90) > 20].min()
    is_sure = bool(scores.min() < 0.75 * elsewhere)
    direction = least(disagreement, best, 2, 0.05)
    if scores.min() > _EXACT * elsewhere and not is_contained(turned(images, direction), angles):
        # More of a slab comes into view as it tilts, but it shortens across the axis alone.
        disagreement = functools.partial(_unlikeness, _detail(images), angles)
        coarse = np.arange(-45.0, 135, 15)
        scores = np.array([disagreement(degrees) for degrees in coarse])
        is_sure = bool(scores.min() < 0.75 * np.median(scores))
        direction = least(disagreement, coarse[scores.argmin()], 15, 0.1)
    # Turning the images blurs them, so it must be worth it.
    square = 90 * round(direction / 90)
    is_as_good = disagreement(square) < 1.01 * disagreement(direction)
    return float(square if abs(direction - square) < 0.1 or is_as_good else direction), is_sure


def is_contained(images: Images, angles: np.ndarray) -> bool:
    """Whether the object ends on both sides of an upright axis, be it bright or dark."""
    mean = images.mean(axis=1)
    ends = np.median(mean[:, :2]), np.median(mean[:, -2:])  # which uneven light sets apart
    mean = np.abs(mean - np.linspace(*ends, mean.shape[1]))
    detail = np.abs(np.diff(ndimage.gaussian_filter(images, (0, 1.5, 1.5)), axis=1)).mean(
        axis=(0, 1)
    )
    is_plain = detail[[2, -3]].max() < 0.6 * detail.max()
    return bool(is_plain and margins(mean[None], angles, knows_air=True).is_contained)


def _common_line(images: Images, window: np.ndarray) -> Callable[[float], float]:
    """By how much the images' slopes along a direction differ, when summed across it."""
    slopes = [ndimage.gaussian_filter(images, (0, 1.5, 1.5), n) for n in ((0, 1, 0), (0, 0, 1))]
    pixels = [np.ascontiguousarray((slope * window).reshape(len(slope), -1).T) for slope in slopes]
    grid = np.indices(images.shape[1:]).reshape(2, -1).T - (np.array(images.shape[1:]) - 1) / 2
    length = int(np.hypot(*images.shape[1:])) + 3

    def disagreement(degrees: float) -> float:
        cos, sin = along = turn(degrees)[:, 0]
        places = grid @ along + (length - 1) / 2
        below, columns = places.astype(int), np.tile(np.arange(len(places)), 2)
        shares = np.r_[below + 1 - places, places - below].astype(np.float32)
        sums = sparse.csr_array((shares, (np.r_[below, below + 1], columns)), (length, len(places)))
        profiles = (cos * (sums @ pixels[0]) + sin * (sums @ pixels[1])).T
        return _register(ndimage.gaussian_filter1d(profiles, 1.0))[1]

    return disagreement


def find_shifts(images: Images, angles: np.ndarray) -> tuple[Shifts, float]:
    """Where each image's content lies, along and across a vertical axis through the middle.

    Starts from the common line and the centre of mass. Then it reconstructs, projects again, and
    moves each image towards its projection. Also returns the relative misfit that is left.
    """
    order = np.argsort(angles)
    images, angles = images[order], angles[order]
    shifts = np.zeros((len(images), 2))
    is_inside = is_contained(images, angles)
    if not is_inside:
        shifts = _by_neighbours(images, angles)
    slopes = np.gradient(shifted(images, shifts).mean(axis=2), axis=1)
    shifts[:, 0] += _register(slopes * scipy.signal.windows.tukey(slopes.shape[1], 0.2))[0]
    shifts[:, 0] -= np.median(shifts[:, 0])
    if is_inside:
        mass = shifted(images, shifts)[:, always_seen(shifts[:, 0], images.shape[1])].mean(axis=1)
        mass = mass - np.median(mass[:, [0, 1, -2, -1]], axis=1, keepdims=True)
        places = np.arange(mass.shape[1]) - (mass.shape[1] - 1) / 2
        shifts[:, 1] = mass @ places / np.maximum(mass.sum(axis=1), 1e-30)
    misfit = np.nan
    for rays, rounds in _LEVELS[-1:] if is_inside else _LEVELS:
        shifts, misfit = _by_reprojection(images, angles, shifts, rays, rounds, is_inside)
    # A shift that circles the axis only moves the object, so the least shifts will do.
    terms = circling(angles)[:, 1:]
    shifts[:, 1] -= terms @ np.linalg.lstsq(terms, shifts[:, 1])[0]
    return shifts[np.argsort(order)], misfit


def within_layer(
    images: Images, angles: np.ndarray, shifts: Shifts, layer: Layer
) -> tuple[Shifts, float]:
    """Better shifts, and their misfit. In a thick grid the image would take up their errors."""
    for rays, rounds in _LEVELS[1:]:
        shifts, misfit = _by_reprojection(images, angles, shifts, rays, rounds, False, layer)
    return shifts, misfit


def jitter(shifts: Shifts, angles: np.ndarray) -> float:
    """The RMS of what is no mere move of the object, or of the axis."""
    terms = circling(angles)
    across = shifts[:, 1] - terms @ np.linalg.lstsq(terms, shifts[:, 1])[0]
    return float(max(shifts[:, 0].std(), across.std()))


def shifted(images: Images, shifts: Shifts) -> Images:
    pairs = zip(images, shifts, strict=True)
    return np.array([ndimage.shift(image, -by, order=1, mode="nearest") for image, by in pairs])


def always_seen(shifts: np.ndarray, length: int) -> slice:
    first, last = (min(int(np.ceil(max(s, 0))), length // 3) for s in (-shifts.min(), shifts.max()))
    return slice(first, length - last)


def _peak(left: np.ndarray, top: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Where the parabola through three values peaks."""
    return (right - left) / np.maximum(2 * (2 * top - left - right), 1e-30)


def _register(profiles: Float[np.ndarray, "views length"]) -> tuple[np.ndarray, float]:
    """Each profile's shift against their mean, and the share of them that is then unlike it."""
    length, views = 2 * profiles.shape[1], np.arange(len(profiles))
    norms = np.linalg.norm(profiles, axis=1, keepdims=True)
    spectra = np.fft.rfft(profiles / np.maximum(norms, 1e-30), length)
    phases, mean = 2j * np.pi * np.fft.rfftfreq(length), spectra[len(spectra) // 2]
    for _ in range(3):
        match = np.fft.irfft(spectra * mean.conj(), length)
        best = match.argmax(axis=1)
        around = (match[views, (best + step) % length] for step in (-1, 0, 1))
        shifts = (best + length // 2) % length - length // 2 + _peak(*around)
        mean = np.mean(spectra * np.exp(phases * shifts[:, None]), axis=0)
    return shifts, float(1 - np.sum(np.fft.irfft(mean, length) ** 2))


def _detail(images: Images) -> Images:
    return ndimage.gaussian_filter(images, (0, 1, 1)) - ndimage.gaussian_filter(images, (0, 6, 6))


def _neighbours(
    detail: Images, angles: np.ndarray, direction: float
) -> Iterator[tuple[int, int, float, np.ndarray, float]]:
    """Each image against the next one nearer to no tilt, shortened as a slab would be.

    Yields their indices, the shortening, the first one's shift, and their correlation.
    """
    shape, middle = np.array(detail.shape[1:]), (np.array(detail.shape[1:]) - 1) / 2
    taper = np.outer(*(scipy.signal.windows.tukey(n, 0.4) for n in shape))
    start, widths = int(np.abs(angles).argmin()), np.abs(np.cos(np.radians(angles))).clip(0.2)
    for view in [*range(start + 1, len(detail)), *range(start - 1, -1, -1)]:
        last = view - int(np.sign(view - start))
        scale = widths[last] / widths[view]
        matrix = turn(direction) @ np.diag([1, scale]) @ turn(direction).T
        like = ndimage.affine_transform(detail[last], matrix, middle - matrix @ middle, order=1)
        one, other = detail[view] * taper, like * taper
        match = np.fft.irfft2(np.fft.rfft2(one) * np.fft.rfft2(other).conj(), tuple(shape))
        best = np.array(np.unravel_index(match.argmax(), match.shape))
        lag, top = (best + shape // 2) % shape - 1.0 * (shape // 2), match.max()
        for axis, unit in enumerate(np.eye(2, dtype=int)):
            left, right = (match[tuple((best + step * unit) % shape)] for step in (-1, 1))
            lag[axis] += (part := _peak(left, match.max(), right))
            top += (right - left) * part / 4
        yield view, last, scale, lag, top / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30)


def _unlikeness(detail: Images, angles: np.ndarray, direction: float) -> float:
    return 1 - float(np.mean([pair[-1] for pair in _neighbours(detail, angles, direction)]))


def _by_neighbours(images: Images, angles: np.ndarray) -> Shifts:
    shifts = np.zeros((len(images), 2))
    for view, last, scale, lag, _ in _neighbours(_detail(images), angles, 0):
        shifts[view] = shifts[last] / [1, scale] + lag
    return shifts - [np.median(shifts[:, 0]), 0]


def _by_reprojection(
    images: Images,
    angles: np.ndarray,
    shifts: Shifts,
    rays: int,
    rounds: int,
    is_inside: bool,
    layer: Layer | None = None,
) -> tuple[Shifts, float]:
    factor = max(images.shape[2] // rays, 1)
    rays, rows = images.shape[2] // factor, always_seen(shifts[:, 0], images.shape[1])
    height = max((rows.stop - rows.start) // _SLABS, 1)
    size = rays if is_inside or layer else 2 * rays
    offset = -(images.shape[2] % factor) / (2 * factor)
    geometry = Geometry(size=size, rays=rays, angles=tuple(angles), offset=offset)
    matrix = system_matrix(in_layer(geometry, layer, factor) if layer else geometry)
    transposed = matrix.T.tocsr()
    by_ray, by_pixel = (1 / np.maximum(m.sum(axis=1), 1e-3)[:, None] for m in (matrix, transposed))
    smooth = ndimage.gaussian_filter(images, (0, 0.5 * height, 0.5 * factor), mode="nearest")
    smooth -= min(np.quantile(smooth, 0.01), 0)

    def slabs(stack: Images) -> Float[np.ndarray, "rays views slabs"]:
        return binned(binned(stack[:, rows], height, 1), factor, 2).transpose(2, 0, 1)

    x = last = np.zeros((matrix.shape[1], slabs(smooth).shape[2]), np.float32)
    shifts, step = shifts.copy(), 0
    for _ in range(rounds):
        moved = shifted(smooth, shifts)
        y = slabs(moved)
        places = (np.arange(rays)[:, None] + 0.5) * factor + shifts[:, 1]
        inside = ((places > 0) & (places < images.shape[2]))[..., None] | is_inside
        for _ in range(_STEPS if step else 5 * _STEPS):  # SIRT with momentum, and no negatives
            step += 1
            ahead = x + np.float32(min((step - 1) / (step + 2), 0.9)) * (x - last)
            misses = (y - (matrix @ ahead).reshape(y.shape)) * inside
            last, x = (
                x,
                np.maximum(
                    ahead + by_pixel * (transposed @ (by_ray * misses.reshape(-1, x.shape[1]))), 0
                ),
            )
        misses = (y - (matrix @ x).reshape(y.shape)) * inside
        # A view's brightness may be off too, which must not pass for a shift.
        terms = np.stack([*(slabs(np.gradient(moved, axis=a)) for a in (1, 2)), y], axis=-1)
        terms = terms * inside[..., None]
        normal = np.einsum("svra,svrb->vab", terms, terms)
        normal += 1e-3 * np.einsum("vaa->va", normal).mean(axis=0) * np.eye(3) + 1e-30 * np.eye(3)
        change = np.linalg.solve(normal, np.einsum("svra,svr->va", terms, misses)[..., None])
        shifts -= change[:, :2, 0].clip(-factor, factor)
        shifts[:, 0] -= np.median(shifts[:, 0])
    return shifts, float(np.linalg.norm(misses) / (np.linalg.norm(y) + 1e-30))
