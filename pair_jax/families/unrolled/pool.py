"""The stored solves that a round trains on.

They lie on the device, which cuts out each batch's crops itself. The host only draws their places,
so it never keeps an accelerator waiting.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from pair_jax.families.unrolled.network import REACH, Context, Inputs, Planes
from pair_jax.families.unrolled.reconstruction import OFFSETS, Shown
from pair_jax.numerics.arrays import AnyArray, first_of
from pair_jax.numerics.devices import everywhere, spread
from pair_jax.numerics.streams import rows_of

_PIXELS_A_WINDOW = 128
_AT_AN_END = 0.3  # the weight of a slice that lacks neighbours, of which thin slabs have too many
_UNRELATED = 0.04  # of the crops get strangers for neighbours, as can happen in a stack


class Solves(NamedTuple):
    """One scan's slices, with their ``truth`` in the units of the ``inputs``."""

    inputs: Inputs
    truth: Float[np.ndarray, "depth side side"]
    scale: Float[np.ndarray, " depth"]
    pedestal: Float[np.ndarray, " depth"]


class Crops(struct.PyTreeNode):
    """Where a batch lies among the ``pixels``, whose rows are `Planes` and then the truth.

    Attributes:
        corners: Each crop's first pixel in each of its slices.
        strides: To the next pixel down and across, which mirror and transpose it.
        usual: About the mean squared error that is left in its whole slice.
    """

    pixels: Float[Array, "pixels 5"]
    corners: Int[AnyArray, "batch slices"]
    strides: Int[AnyArray, "batch 2"]
    scale: Float[AnyArray, "batch slices"]
    pedestal: Float[AnyArray, "batch slices"]
    present: Bool[AnyArray, "batch slices"]
    context: Context
    usual: Float[AnyArray, " batch"]
    side: int = struct.field(pytree_node=False)

    def cut(self) -> tuple[Inputs, Float[Array, "batch side side"]]:
        """The network's inputs, and the truth."""

        def one(crop: Crops) -> tuple[Inputs, Array]:
            down, across = crop.strides[:, None] * jnp.arange(self.side)
            slices = self.pixels[crop.corners[:, None, None] + down[:, None] + across]
            *planes, truth = jnp.moveaxis(slices[REACH], -1, 0)
            scale, pedestal = crop.scale[:, None, None], crop.pedestal[:, None, None]
            shown = Shown(
                scale * (slices[..., 0] - pedestal),
                scale * slices[..., 1],
                crop.present,
                jnp.ones_like(crop.present),
            )
            neighbours = first_of(shown.around(np.array([REACH]), crop.scale[REACH, None]))
            return Inputs(Planes(*planes), crop.context, neighbours), truth

        return jax.vmap(one)(spread(self.replace(pixels=None)))


class Pool:
    """Draws crops of at most ``crop`` pixels a side, with a chance that grows with their error."""

    def __init__(self, scans: Sequence[Solves], crop: int, rng: np.random.Generator) -> None:
        depths = np.array([len(scan.truth) for scan in scans])
        self._sides = np.repeat([scan.truth.shape[-1] for scan in scans], depths)
        self._crop = int(min(crop, self._sides.min()))
        self._starts = np.cumsum(self._sides**2) - self._sides**2
        self._scans = np.repeat(np.arange(len(scans)), depths)
        self._scale, self._pedestal, self._context = jax.tree.map(
            lambda *parts: np.concatenate(parts),
            *((scan.scale, scan.pedestal, scan.inputs.context) for scan in scans),
        )
        pixels = np.empty((np.sum(self._sides**2), 5), np.float32)
        usual, corners, chances = [], [], []
        for scan, start in zip(scans, self._starts[np.cumsum(depths) - depths], strict=True):
            planes, depth = scan.inputs.planes, len(scan.truth)
            stack = np.stack([*planes, scan.truth], axis=-1).reshape(-1, 5)
            pixels[start : start + len(stack)] = stack
            squares = [(x - scan.truth) ** 2 for x in (planes.last, planes.last + planes.step)]
            usual.append(np.min(np.mean(squares, axis=(2, 3)), axis=0))
            places, interest = _windows(np.asarray(squares[0]), self._crop, rng)
            interest[:REACH] *= _AT_AN_END
            interest[max(depth - REACH, REACH) :] *= _AT_AN_END
            corners.append(places.reshape(-1, 2))
            side = scan.truth.shape[-1] ** (1 if depth == 1 else 0.5)
            chances.append(interest.ravel() * side / interest.sum())
        self._pixels = jax.device_put(pixels, everywhere() if jax.device_count() > 1 else None)
        self._usual, self._corners = np.concatenate(usual), np.concatenate(corners)
        self._slices = np.repeat(np.arange(len(self._sides)), _count(self._sides))
        self._cumulative = np.cumsum(np.concatenate(chances)) / sum(map(np.sum, chances))

    def draw(self, batch: int, upset: float, rng: np.random.Generator) -> Crops:
        """Half are mirrored from left to right and, with the chance ``upset``, in other ways."""
        windows = np.searchsorted(self._cumulative[:-1], rng.random(batch))
        own = self._slices[windows]
        near = own[:, None] + OFFSETS * rng.choice((1, -1), (batch, 1))
        present = (near >= 0) & (near < len(self._scans))
        near = near.clip(0, len(self._scans) - 1)
        present &= self._scans[near] == self._scans[own, None]
        for row in np.flatnonzero(rng.random(batch) < _UNRELATED):
            others = (self._sides == self._sides[own[row]]) & (self._scans != self._scans[own[row]])
            if others.any():
                near[row] = rng.choice(np.flatnonzero(others), len(OFFSETS))
                present[row] = np.abs(OFFSETS - rng.integers(-3, 4)) < 6
        slices = np.insert(np.where(present, near, own[:, None]), REACH, own, axis=1)

        is_upset = rng.random(batch) < upset
        flips = rng.random((batch, 2)) < np.stack([is_upset, np.ones(batch)], axis=1) / 2
        transposed = is_upset & (rng.random(batch) < 0.5)
        steps = np.stack([self._sides[own], np.ones_like(own)], axis=1)
        corner = np.sum((self._corners[windows] + flips * (self._crop - 1)) * steps, axis=1)
        strides = np.where(flips, -steps, steps)
        context = rows_of(self._context, own)
        gap = context.gap._replace(
            sine=np.where(flips.sum(axis=1) == 1, -context.gap.sine, context.gap.sine),
            cosine=np.where(transposed, -context.gap.cosine, context.gap.cosine),
        )
        return Crops(
            pixels=self._pixels,
            corners=(self._starts[slices] + corner[:, None]).astype(np.int32),
            strides=np.where(transposed[:, None], strides[:, ::-1], strides).astype(np.int32),
            scale=self._scale[slices],
            pedestal=self._pedestal[slices],
            present=np.insert(present, REACH, True, axis=1),
            context=context._replace(gap=gap),
            usual=self._usual[own],
            side=self._crop,
        )


def _count(side: AnyArray | int) -> np.ndarray:
    return np.asarray(side) ** 2 // _PIXELS_A_WINDOW + 1


def _windows(
    squares: Float[np.ndarray, "depth side side"], crop: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, "depth windows 2"], Float[np.ndarray, "depth windows"]]:
    """Random corners, and the error in each window. Many touch the border, as few else would."""
    depth, spare = len(squares), squares.shape[-1] - crop
    shape = depth, int(_count(squares.shape[-1])), 2
    corners = rng.integers(-crop // 4, spare + crop // 4 + 1, shape).clip(0, spare)
    sums = np.pad(squares, [(0, 0), (1, 0), (1, 0)]).cumsum(1, float).cumsum(2)
    boxes = sums[:, crop:] - sums[:, :-crop]
    boxes = boxes[:, :, crop:] - boxes[:, :, :-crop]
    found = boxes[np.arange(depth)[:, None], corners[..., 0], corners[..., 1]]
    return corners, np.sqrt(np.abs(found)) + 1e-9
