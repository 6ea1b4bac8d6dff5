"""Variations of the training images, so that the model trusts data that its examples lack."""

import dataclasses

import numpy as np
import scipy.ndimage

from pair_jax.layers.grid import from_grid, to_grid


@dataclasses.dataclass(frozen=True)
class Augmenter:
    """Mirrors and nudges every image, and makes a share of them into unfamiliar objects.

    Attributes:
        mirrors: The axes about which the examples are symmetric on average.
        isotropic: Whether they are also symmetric about the diagonal.
        background: The value around an object, or None if the images fill their frame.
    """

    mirrors: tuple[int, ...]
    isotropic: bool
    background: float | None
    unfamiliar: float

    @classmethod
    def of(cls, x: np.ndarray, background: float | None, unfamiliar: float) -> "Augmenter":
        grid = to_grid(x)
        mean, variance = grid.mean(axis=0), grid[:512].var(axis=0).mean()
        asymmetry = [np.mean((mean - np.flip(mean, axis)) ** 2) / variance for axis in (0, 1)]
        mirrors = tuple(axis for axis in (0, 1) if asymmetry[axis] < 0.05)
        isotropic = len(mirrors) == 2 and mean.shape[0] == mean.shape[1]
        if isotropic:  # layers or stripes show in the differences, and not in the mean
            down, across = (np.mean(np.diff(grid[:512], axis=axis) ** 2) for axis in (1, 2))
            skew = np.mean((mean - mean.swapaxes(0, 1)) ** 2) / variance
            isotropic = bool(skew < 0.05 and abs(down - across) < 0.05 * (down + across))
        return cls(mirrors, isotropic, background, unfamiliar)

    def __call__(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        grid = to_grid(x)
        varied = np.empty_like(grid)
        for index, image in enumerate(grid):
            if rng.random() >= self.unfamiliar:
                varied[index] = self._nudge(image, rng)
                continue
            varied[index] = self._distort(image, rng)
            if rng.random() < 0.35:
                other = self._distort(grid[rng.integers(len(grid))], rng)
                varied[index] = np.maximum(varied[index], other)
        return from_grid(varied, x.shape[1:])

    def _nudge(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        image = np.flip(image, tuple(axis for axis in self.mirrors if rng.random() < 0.5))
        if self.isotropic and rng.random() < 0.5:
            image = image.swapaxes(0, 1)
        rows, columns = (
            np.clip(np.arange(n) + rng.integers(-1, 2), 0, n - 1) for n in image.shape[:2]
        )
        return image[rows][:, columns]

    def _distort(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn, stretch and move an image, hollow out patches, and change its brightness."""
        base = image.min() if self.background is None else self.background
        size = np.array(image.shape[:2])
        angle = rng.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        matrix = turn / rng.uniform(0.5, 1.25, 2)
        centre = (size - 1) / 2
        offset = centre - matrix @ (centre + rng.uniform(-0.15, 0.15, 2) * size)
        mode = "reflect" if self.background is None else "grid-constant"
        planes = [
            scipy.ndimage.affine_transform(plane - base, matrix, offset, order=1, mode=mode)
            for plane in np.moveaxis(image, -1, 0)
        ]
        gain = np.full(size, rng.uniform(0.8, 1.25))
        if rng.random() < 0.5:
            field = scipy.ndimage.gaussian_filter(
                rng.standard_normal(size), size * rng.uniform(0.04, 0.12), mode="wrap"
            )
            patches = np.clip(4 * (field / field.std() - rng.uniform(0.3, 1.3)), 0, 1)
            gain *= 1 - rng.uniform(0.3, 1) * patches
        return base + np.stack(planes, axis=-1) * gain[..., None]
