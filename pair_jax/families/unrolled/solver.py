"""`lsi` for the size-free pair: the noise, corrupt entries, ensembles and the intervals."""

import itertools
from collections.abc import Iterable, Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, PyTree

from pair_jax.core.pair import Calibration
from pair_jax.core.result import Result
from pair_jax.core.solver import Rows, Trial
from pair_jax.ct.cone import ConeProjector
from pair_jax.ct.fbp import fbp
from pair_jax.ct.fdk import fdk
from pair_jax.ct.projector import Projector
from pair_jax.families.unrolled.cones import reconstruct_cones
from pair_jax.families.unrolled.reconstruction import Block, compile_for, reconstruct
from pair_jax.families.unrolled.slices import Reconstruction, Unrolled
from pair_jax.inference.robust import THRESHOLD, constant_slices, unexplained
from pair_jax.inference.sample_solver import Estimate, Rough, SampleSolver, stated_deviation
from pair_jax.numerics.arrays import AnyArray, Data, Entries, HostMask, Mask, Masks, PerSample
from pair_jax.numerics.batching import each_sample, is_on_cores, namespace
from pair_jax.numerics.noise import estimate_deviation
from pair_jax.numerics.streams import alongside
from pair_jax.trust.images import ImageCalibration

_EDGE_ERROR = 0.2  # of the step between two rays: what a grid of pixels cannot model
_WIDE = 4  # times the mean gap between views
_NEIGHBOURS = [(i, j) for i in range(-2, 3) for j in (-1, 0, 1) if 0 < abs(i) + abs(j) <= 2]


class UnrolledSolver(SampleSolver):
    """With ``volume``, the rows are the slices of one. A cone beam's sample has rows of its own."""

    unrolled: Unrolled
    calibration: Calibration
    volume: bool = struct.field(pytree_node=False)

    def estimate(self, rows: Rows, trusted: Masks, is_rough: Rough) -> Estimate:
        return next(self.replace(volume=False).estimates([(rows, trusted)]))

    def estimates(self, blocks: Iterable[tuple[Rows, Masks]]) -> Iterator[Estimate]:
        def images(data: Iterator[Block]) -> Iterator[Reconstruction]:
            if self.unrolled.params.cone:
                return (reconstruct_cones(self.unrolled, block) for block in data)
            for first in itertools.islice(data, 1):
                if is_on_cores(first):
                    self.compile_for(np.isfinite(np.asarray(first.deviation)[0]))
                data = itertools.chain([first], data)
            return reconstruct(self.unrolled.shared(), data, volume=self.volume)

        data = (
            Block.of(rows.values, self._noise(rows, trusted), rows.pedestal)
            for rows, trusted in blocks
        )
        for block, found in alongside(data, images):
            completed = self._completed(found.x)
            yield Estimate(
                found.x, completed, cast(Array, block.deviation), more=(found.scale, found.features)
            )

    def compile_for(self, mask: HostMask) -> None:
        scanner, wedge = self.unrolled.params.physics, False
        if isinstance(scanner, Projector):
            share = _wedge(np.array(scanner.geometry.angles), np.any(mask[None], axis=1))[0]
            wedge = bool(share > self.unrolled.multigrid.schedule.least_wedge)
        blank = np.zeros((1, *mask.shape), np.float32)
        compile_for(self.unrolled.shared(), Block.of(blank, blank), volume=self.volume, wedge=wedge)

    def deviation(self, rows: Rows) -> Data:
        return self._noise(rows, rows.mask)

    @property
    def has_floor(self) -> bool:
        return True

    def trial(self, rows: Rows, shown: Masks) -> Trial:
        x, y, *_ = next(self.estimates([(rows.only(shown), shown)]))
        xp, scanner = namespace(self, rows, shown), self.unrolled.params.physics
        unknown = (xp.full(shape, np.nan, y.dtype) for shape in (y.shape, len(y)))
        found = Trial(x, y, cast(Data, rows.deviation), *unknown)
        if not isinstance(scanner, Projector | ConeProjector):
            return found
        angles = np.array(scanner.geometry.angles)
        seen = rows.mask.reshape(len(y), -1, len(angles)).any(axis=1)
        found = found._replace(untested=_wedge(angles, seen).astype(y.dtype))
        if xp is not np or not shown.any():  # FBP sorts a fan's rays on the host
            return found
        if isinstance(scanner, ConeProjector):
            return found._replace(classical=self._completed(fdk(scanner, rows.values, shown)))
        return found._replace(classical=self._completed(fbp(scanner, rows.values, shown)))

    @each_sample
    def _noise(self, row: Rows, trusted: Mask) -> Entries:
        return jnp.where(trusted, _deviation(row, trusted), jnp.inf)

    @each_sample
    def _completed(self, x: Array) -> Entries:
        return self.unrolled.params.physics(x)

    @each_sample
    def suspects(self, row: Rows) -> Mask:
        """Entries that lie far from their neighbours, and rays or views that never change."""
        values, mask = (a.reshape(-1, *a.shape[-2:]) for a in (row.values, row.mask))
        known = jnp.where(mask, values, jnp.nan)
        padded = jnp.pad(known, [(0, 0), (2, 2), (2, 2)], constant_values=jnp.nan)
        around = [jnp.roll(padded, by, (1, 2))[:, 2:-2, 2:-2] for by in _NEIGHBOURS]
        quantiles = jnp.nanquantile(jnp.stack(around, -1), jnp.array([0.3, 0.5, 0.7]), axis=-1)
        low, middle, high = quantiles.reshape(3, *row.mask.shape)
        allowed = THRESHOLD * _deviation(row, row.mask, middle) + 3 * (high - low)
        stuck = constant_slices(values, mask).reshape(row.mask.shape)
        return row.mask & ((jnp.abs(row.values - middle) > allowed) | stuck)

    @each_sample
    def corrupt(self, row: Rows, trusted: Mask, found: Estimate) -> Mask:
        edges = _EDGE_ERROR * jnp.abs(jnp.asarray(jnp.gradient(found.y, axis=-2)))
        noise = _deviation(row, trusted, found.y)
        allowed = jnp.hypot(noise, edges) + 1e-4 * jnp.abs(found.y).max()
        arrays = row.values, row.mask, found.y, allowed
        wild = unexplained(*(a.reshape(-1, *a.shape[-2:]) for a in arrays), slices=True)
        return wild.reshape(row.mask.shape)

    def with_intervals(self, result: Result, more: PyTree) -> Result:
        if not isinstance(self.calibration, ImageCalibration):
            return result
        scale, features = more
        return self.calibration.around(result, scale, features)

    def members(
        self, rows: Rows, result: Result, count: int, key: Array
    ) -> tuple[Array, Array] | None:
        """A volume is solved again as a whole, and each of its rows gets noise of its own."""
        if not self.volume:
            return None
        xp, plain = namespace(rows, result, key), self.replace(robust=False)
        deviation = xp.nan_to_num(xp.asarray(result.deviation))
        found = []
        for own in jax.random.split(key, count):
            noise = deviation * jax.random.normal(own, deviation.shape) * rows.mask
            member = plain.run(rows._replace(values=rows.values + noise))
            found.append((member.x, member.y))
        x, y = (jnp.stack(arrays, axis=1) for arrays in zip(*found, strict=True))
        return x, y


def _wedge(angles: np.ndarray, seen: Bool[AnyArray, "batch angles"]) -> PerSample:
    """The share of all directions that lies in gaps far wider than even spacing would leave."""
    xp, turned = namespace(seen), angles % 180 / 180
    last = xp.where(seen, turned, 0).max(axis=1, keepdims=True)
    ordered = xp.sort(xp.where(seen, turned, last), axis=1)
    gaps = xp.diff(ordered, axis=1, append=ordered[:, :1] + 1)
    return xp.sum(gaps * (gaps * seen.sum(axis=1, keepdims=True) > _WIDE), axis=1)


def _deviation(row: Rows, trusted: Mask, at: Entries | None = None) -> Entries:
    stated = stated_deviation(row, trusted)
    return estimate_deviation(row.values, trusted, at) if stated is None else stated
