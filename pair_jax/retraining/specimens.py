"""The slices that the general model learns from."""

from collections.abc import Sequence

import numpy as np

from pair_jax.ct.synthetic.augment import Picture
from pair_jax.ct.synthetic.specimens import specimen


class Specimens(Sequence[Picture]):
    """Each is drawn when it is asked for. By default there are so many that none comes twice."""

    def __init__(self, side: int, seed: int, count: int | None = None) -> None:
        self.side, self._seed, self._count = side, seed, count or 2**20
        self._first = self._drawn(0)  # which tells others their size

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Picture:  # type: ignore[override]
        return self._drawn(index % self._count) if index else self._first

    def _drawn(self, index: int) -> Picture:
        image = specimen(self.side, np.random.default_rng([self._seed, 0, 0, index]))
        return np.asarray(image / image.max())
