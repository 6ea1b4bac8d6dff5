"""What a size-free pair scans while it trains: lone slices, and slabs of volumes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pair_jax.ct.neighbours import runs
from pair_jax.ct.synthetic.augment import Picture, resized, varied, window
from pair_jax.ct.synthetic.scans import RandomScan, acquire
from pair_jax.ct.synthetic.textures import Volume
from pair_jax.learning.crops import random_mirror
from pair_jax.learning.examples import Examples

LARGEST = 512
"""Pixels along a side. The networks are local, so larger scans would teach them nothing more."""
SCANNERS = (0, 0, 1, 0, 0, 2, 0, 0, 1, 0)
"""The kinds of `ct.synthetic.scans.scanner`, in turn. Each halves the side once more."""
SLAB_SCANNERS = (2, 1, 2, 2, 1, 2, 2, 1, 2, 2, 1, 2, 2, 1, 2, 2, 1, 0)
"""The same for slabs, which are mostly small so that there can be many."""
DEPTH = 10
_THINNEST = 4  # slices
_SMALLEST = 96  # pixels along a side, below which a scanner halves no further

Scanned = tuple[Volume, RandomScan]


class Pictures(Sequence[Picture]):
    """The examples' slices that are not blank, without their negative values. They stay on disk."""

    def __init__(self, examples: Examples) -> None:
        depth = math.prod(examples.unknown_shape[:-2])
        self._slices = examples.x.reshape(-1, *examples.unknown_shape[-2:])
        places = (depth * examples.indices[:, None] + np.arange(depth)).ravel()
        self._places = places[[self._slices[place].max() > 0 for place in places]]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Picture:  # type: ignore[override]
        image = np.maximum(self._slices[self._places[index]], 0, dtype=np.float32)
        return np.asarray(image / image.max())

    def volumes(self) -> list[np.ndarray]:
        """The places of each long enough run of slices that follow on from each other."""
        stacks = np.split(self._places, np.flatnonzero(np.diff(self._places) != 1) + 1)
        found = (at[run] for at in stacks for run in runs(self._slices[at[0] : at[-1] + 1]))
        return [places for places in found if len(places) >= _THINNEST]

    def slab(
        self, volumes: list[np.ndarray], depth: int, side: int, rng: np.random.Generator
    ) -> Volume:
        """From one of the ``volumes``, turned at random, and cut or shrunk to this side."""
        depths = np.array([len(places) for places in volumes])
        places = volumes[rng.choice(len(volumes), p=depths / depths.sum())]
        first = rng.integers(max(len(places) - depth, 0) + 1)
        x = np.asarray(self._slices[places[first : first + depth]], np.float32)
        x = np.rot90(x[random_mirror(3, rng)], int(rng.integers(4)), (1, 2))
        if side < x.shape[-1] and (piece := window(x, side, rng)).max() > 0.05 * x.max():
            x = piece
        return np.stack([resized(image, side) for image in x]).astype(np.float32) / x.max()


@dataclasses.dataclass(frozen=True)
class Subjects:
    """Each method gives the truth and the scan at an index.

    Attributes:
        slabs: From a depth and a side to a slab, if there are any volumes.
    """

    images: Sequence[Picture]
    slabs: Callable[[int, int, np.random.Generator], Volume] | None = None

    @classmethod
    def of(cls, pictures: Pictures) -> "Subjects":
        volumes = pictures.volumes()
        return cls(pictures, functools.partial(pictures.slab, volumes) if volumes else None)

    @property
    def side(self) -> int:
        return min(len(self.images[0]), LARGEST)

    @property
    def slab_pixels(self) -> float:
        """On average."""
        return DEPTH * float(np.mean([self._side(kind) ** 2 for kind in SLAB_SCANNERS]))

    def outline(self, side: int, index: int, rng: np.random.Generator) -> Scanned:
        """A small slice, mostly under a wedge."""
        x = varied(resized(self._image(rng), side), side, rng, detail=False)[None]
        return x, acquire(x, kind=int(index % 6 == 5), gapped=0.7, rng=rng)

    def large(self, index: int, rng: np.random.Generator) -> Scanned:
        x = varied(self._image(rng), self.side, rng, detail=True)[None]
        return x, acquire(x, kind=0, gapped=0.5, rng=rng)

    def detailed(self, index: int, rng: np.random.Generator) -> Scanned:
        kind = SCANNERS[index % len(SCANNERS)]
        x = varied(self._image(rng), self._side(kind), rng, detail=True)[None]
        return x, acquire(x, kind=kind, gapped=0.3, rng=rng)

    def slab(self, index: int, rng: np.random.Generator) -> Scanned:
        assert self.slabs
        kind = SLAB_SCANNERS[index % len(SLAB_SCANNERS)]
        x = self.slabs(DEPTH, self._side(kind), rng)
        return x, acquire(x, kind=kind, gapped=0.3, rng=rng)

    def _side(self, kind: int) -> int:
        return max(self.side >> kind, min(self.side, _SMALLEST))

    def _image(self, rng: np.random.Generator) -> Picture:
        return self.images[int(rng.integers(len(self.images)))]
