"""What `fit` was given, as checked real examples and their physics."""

import dataclasses
import math
from pathlib import Path
from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from pair_jax.core.observations import as_batch
from pair_jax.learning.examples import Examples, Simulated, as_float, checked
from pair_jax.learning.noise import add_noise
from pair_jax.learning.physics import Physics, batched_forward, is_affine, simulator
from pair_jax.learning.simulation import simulate_all
from pair_jax.numerics.arrays import Forward, flatten
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.parts import Complexity, in_parts, split_if
from pair_jax.numerics.probing import spatial_axes
from pair_jax.numerics.simulators import Simulator, Traced, as_simulator
from pair_jax.numerics.wrapping import NotLinear, operator, traceable, traced_type

_LARGE, _LARGE_IF_COMPLEX = 128**2, 2048  # entries, past which no matrix is built
_SMALLEST_SLICE = 32  # pixels along a side, for a size-free pair to learn from


@dataclasses.dataclass(frozen=True)
class Given:
    """Complex ``x`` and ``y`` are in parts, and ``forward`` takes the user's own arrays.

    A ``simulator`` only makes the data, after which the pairs stand in for it.
    """

    x: np.ndarray
    y: np.ndarray | None
    forward: Forward | None
    complexity: Complexity
    simulator: Simulator | None = None

    @classmethod
    def of(cls, x: ArrayLike, y: ArrayLike | None, forward: Forward | None) -> Self:
        sides = Complexity(np.iscomplexobj(x), y is not None and np.iscomplexobj(y))
        x, y = checked("x", x), None if y is None else checked("y", y)
        if y is not None and len(x) != len(y):
            raise ValueError(
                f"x has {len(x)} examples but y has {len(y)}. They must come in pairs."
            )
        if forward is None:
            if y is None:
                raise ValueError("Give the data y, or a forward function that simulates them.")
            return cls(x, y, None, sides)
        unknown = cls(x, y, None, sides)._unknown
        if foreign := as_simulator(forward, unknown):
            if y is not None:  # The pairs are enough, but they may not be this function's.
                first = x[0, ..., 0] + 1j * x[0, ..., 1] if sides.unknown else x[0]
                found = Traced.tried_on(foreign, first, y.dtype).data.shape
                if found != (wanted := y.shape[1 : -sides.data or None]):
                    raise ValueError(f"forward returns shape {found}, but each y has {wanted}.")
            return cls(x, y, None, sides, foreign if y is None else None)
        forward = traceable(forward, unknown.shape, sides.unknown)
        data = traced_type(forward, unknown)
        is_complex = data is not None and data.dtype.kind == "c"
        if is_complex and y is not None and not sides.data:
            raise TypeError("forward returns complex numbers, but y is real. Give both parts.")
        return cls(x, y, forward, Complexity(sides.unknown, sides.data or is_complex))

    def simulated(
        self, noise: float, seed: int, folder: Path | None, progress: bool
    ) -> tuple["Given", np.ndarray]:
        """The noisy pairs, and which of the examples' solves succeeded."""
        assert self.simulator
        add_noise(np.ones((1, 1)), noise)  # which checks the level
        x = self.x[..., 0] + 1j * self.x[..., 1] if self.complexity.unknown else self.x
        y = simulate_all(self.simulator, x, folder, progress=progress)
        kept = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
        if not kept.all():
            x, y = x[kept], y[kept]
        return self.of(x, add_noise(y, noise, seed=seed), None), kept

    def measured(
        self, given: ArrayLike | tuple[ArrayLike, ArrayLike], forward: Forward | None
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Checked real data and, as far as they are known, their unknowns and simulations."""
        if isinstance(given, tuple) and len(given) != 2:
            raise ValueError("measured is a batch of data, or a tuple of unknowns and their data.")
        x, y = given if isinstance(given, tuple) else (None, given)
        simulated, unknown = None, self._unknown
        if x is not None:
            x = np.asarray(as_batch(np.abs(x), unknown.shape, "measured unknowns", "f")[0] * 0 + x)
            if not np.isfinite(x).all():
                raise ValueError("The measured unknowns hold NaN or infinities.")
        if forward is not None:
            first = (
                self.x[:1, ..., 0] + 1j * self.x[:1, ..., 1]
                if self.complexity.unknown
                else self.x[:1]
            )
            function = as_simulator(forward, unknown) or self.forward
            assert function
            simulated = np.array([function(one) for one in 1.0 * (first if x is None else x)])
        like = simulated if self.y is None else self.y[..., 0] if self.complexity.data else self.y
        assert like is not None
        sizes = as_batch(np.abs(y), like.shape[1:], "measured data", "f")[0]
        if np.isinf(sizes).any() or np.isnan(flatten(sizes)).all(axis=1).any():
            raise ValueError("Each measurement needs some finite entries, and no infinite ones.")
        if x is not None and len(x) != len(sizes):
            raise ValueError(f"measured has {len(x)} unknowns but {len(sizes)} sets of data.")
        is_complex = self.complexity.data or like.dtype.kind == "c"
        y = as_float(split_if(is_complex, np.reshape(y, sizes.shape)))
        if x is None:
            return y, None, None
        simulated = None if simulated is None else as_float(split_if(is_complex, simulated))
        return y, as_float(split_if(self.complexity.unknown, x)), simulated

    def kind_of_physics(self) -> str | None:
        """As `Preset.physics`, or None if the physics is unknown, not linear, or has a matrix."""
        if getattr(self.forward, "matrix_free", False):
            return "projector"
        shape = self._unknown.shape
        is_large = math.prod(shape) > (_LARGE_IF_COMPLEX if any(self.complexity) else _LARGE)
        fits = is_large and len(spatial_axes(shape)) > 1
        if fits and getattr(self.forward, "is_cone", False) and shape[-1] >= _SMALLEST_SLICE:
            return "projector"
        if self.forward is None or hasattr(self.forward, "to_scipy") or not fits:
            return None
        try:
            return (
                "linear map" if traced_type(self.forward, self._unknown) and self._map() else None
            )
        except NotLinear:
            return None

    def examples(
        self, noise: float, seed: int, kind: str | None
    ) -> tuple[Examples, Physics | None]:
        """For a preset that takes this ``kind`` of physics."""
        x, y, indices, first = self.x, self.y, np.arange(len(self.x)), as_float(self.x[:3])
        is_projector = isinstance(self.forward, Operator) or hasattr(self.forward, "is_cone")
        if kind == "projector" and not is_projector:
            raise ValueError("A size-free pair learns through a projector. Give one as forward.")
        if kind and self.forward is None:
            raise ValueError(
                "A plug-and-play pair needs linear physics. Give it as forward, and for code that "
                "is not JAX's with its adjoint: pair_jax.operator(forward, shape, adjoint=...)."
            )
        if self.forward is None:
            assert y is not None
            return Examples(x, y, indices), None
        real = in_parts(self.forward, self.complexity)
        physics, simulate, batched = None, simulator(real, first[0]), batched_forward(real)
        shape = (len(x), *simulate(first).shape[1:])
        if y is not None and shape != y.shape:
            found, wanted = (s[1 : -self.complexity.data or None] for s in (shape, y.shape))
            raise ValueError(f"forward returns shape {found}, but each y has shape {wanted}.")
        if kind == "linear map":
            physics = Physics(simulate, batched, None, self._map())
        elif len(x) > 2 and is_affine(simulate, first):
            has_matrix = kind is None and not any(self.complexity)
            to_scipy = getattr(self.forward, "to_scipy", None) if has_matrix else None
            physics = Physics(simulate, batched, to_scipy() if to_scipy else None, self.forward)
        if y is not None:
            return Examples(x, y, indices), physics
        simulated = Simulated(x, simulate, noise, seed, shape)
        checked("The simulated y", simulated[indices[:: -(-len(x) // 32)]])
        # Nonlinear physics may be too slow to run again for every batch.
        data = simulated if physics else checked("y", simulated[indices])
        return Examples(x, data, indices), physics

    @property
    def _unknown(self) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(complex if self.complexity.unknown else float)
        return jax.ShapeDtypeStruct(self.x.shape[1 : -self.complexity.unknown or None], dtype)

    def _map(self) -> LinearMap:
        return operator(self.forward, self._unknown.shape, dtype=self._unknown.dtype)
