"""`lsi` for the size-free pair: the noise, the climb, corrupt entries and the intervals."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float

from pair_jax.families.size_free.assessment import Assessment, clues
from pair_jax.families.size_free.ladder import WEDGE, Ladder
from pair_jax.families.size_free.outliers import corrupt, stray
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.families.size_free.refit import refit
from pair_jax.families.size_free.weighing import Entries
from pair_jax.inference.noise import estimate_deviation
from pair_jax.inference.result import Result, Status, conclude
from pair_jax.inference.solve import Options, Request, Rows, Solver
from pair_jax.numerics.arrays import Scalar, flatten
from pair_jax.numerics.least_squares import Image
from pair_jax.numerics.pedestal import MOST_LIFTS
from pair_jax.pair import Calibration, Pair

Mask = Bool[Array, "*data"]

_LEAST_DEVIATION = 1e-5  # of the largest datum
_ROBUST_CLIMBS = 3
_PLAUSIBLE_MISFIT = 1.1  # as `Climb.misfit`
_SPOILT = 1.2  # times the squared misfit before a lift
_FEW_VIEWS = 0.1  # as `Climb.unseen_detail`


class Estimate(NamedTuple):
    """An image with its typical value, and what `Assessment` reads the size of its errors from."""

    x: Image
    scale: Float[Array, ""]
    clues: Float[Array, "height width clues"]


class _Attempt(NamedTuple):
    """``excess`` is what the noise leaves unexplained, as `Ladder.climb` takes ``systematic``."""

    estimate: Estimate
    excess: Scalar
    is_wedge: Bool[Array, ""]
    has_few_views: Bool[Array, ""]
    lift: Scalar
    misfit: Scalar


class _Progress(NamedTuple):
    """The last attempt, of the object plus ``pedestal``, with the ``climbs`` made on that one.

    Attributes:
        below: The pedestal before the last lift, and its attempt's misfit.
    """

    last: _Attempt
    pedestal: Scalar
    climbs: Array
    lifts: Array
    below: tuple[Scalar, Scalar]


def reconstruct(
    ladder: Ladder, params: SizeFreeParams, y: Entries, mask: Mask, deviation: Entries
) -> Estimate:
    """One sample, in any units."""
    levels = params.levels
    assert levels is not None
    y = jnp.where(mask, y, 0)
    largest = jnp.abs(y).max()
    unit = jnp.where(largest > 0, largest, 1)
    weights = jnp.where(mask, jnp.maximum(deviation / unit, _LEAST_DEVIATION) ** -2, 0)

    nothing = jnp.zeros(levels[0].unknown_shape, y.dtype)
    paths = levels[0](nothing + 1) * mask

    @jax.jit  # so that it is traced once
    def climb(systematic: Scalar, earlier: Image, pedestal: Scalar) -> _Attempt:
        lifted = y / unit + pedestal * paths
        found = ladder.climb(
            params.coarse, params.fine, levels, lifted, weights, None, systematic, earlier
        )
        estimate = Estimate(found.scale * found.fine[-1].answer[-1], found.scale, clues(found))
        excess = jnp.clip(2 * (found.misfit - _PLAUSIBLE_MISFIT), 0, 1)
        has_few_views = found.unseen_detail > _FEW_VIEWS
        misfit = jnp.sum(weights * jnp.where(mask, levels[0](estimate.x) - lifted, 0) ** 2)
        return _Attempt(estimate, excess, found.unseen > WEDGE, has_few_views, found.lift, misfit)

    def must_sink(state: _Progress) -> Bool[Array, ""]:
        """A lift that spoils the fit is undone: under a wide wedge, the floor holds the answer."""
        is_new = (state.pedestal > state.below[0]) & (state.climbs == 1)
        return is_new & (state.last.misfit > _SPOILT * state.below[1])

    def must_rise(state: _Progress) -> Bool[Array, ""]:
        return (state.last.lift > 0) & (state.lifts < MOST_LIFTS)

    # Under a wedge the coarse levels do better from the first answer, whose edges are sharp. And a
    # wedge magnifies what the projector cannot model, which by then has shown in the residual.
    def is_due(state: _Progress) -> Bool[Array, ""]:
        would_differ = state.last.is_wedge & ((state.last.excess > 0) | (len(levels) > 1))
        moves = must_rise(state) | must_sink(state)
        return (state.climbs == 0) | ((state.climbs == 1) & would_differ) | moves

    def again(state: _Progress) -> _Progress:
        last, sinks = state.last, must_sink(state)
        rises = must_rise(state) & ~sinks
        moves, now = rises | sinks, (state.pedestal, last.misfit)
        pedestal = jnp.where(sinks, state.below[0], state.pedestal + rises * last.lift)
        excess, earlier = (jnp.where(moves, 0, one) for one in (last.excess, last.estimate.x))
        return _Progress(
            climb(excess, earlier, pedestal),
            pedestal,
            jnp.where(moves, 1, state.climbs + 1),
            jnp.where(sinks, MOST_LIFTS, state.lifts + rises),
            jax.tree.map(functools.partial(jnp.where, rises), now, state.below),
        )

    zero = nothing[0, 0]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(climb, zero, nothing, zero))
    last, pedestal, *_ = jax.lax.while_loop(
        is_due, again, _Progress(blank, zero, jnp.array(0), jnp.array(0), (zero, zero))
    )
    x, scale, known = last.estimate

    def refitted() -> Image:
        given = (y / unit + pedestal * paths) / scale, weights * scale**2, x / scale
        return scale * refit(levels[0], *given, last.is_wedge, last.excess)

    x = jax.lax.cond(last.is_wedge | (last.has_few_views & (last.excess > 0)), refitted, lambda: x)
    # The corners that hardly a ray passes would be left at the pedestal's depth.
    x = jnp.where((pedestal == 0) | levels[0].support(jnp.abs(y / unit), weights), x - pedestal, 0)
    return Estimate(largest * x, largest * scale, known)


class LadderSolver(Solver):
    params: SizeFreeParams
    calibration: Calibration
    ladder: Ladder = struct.field(pytree_node=False)
    robust: bool = struct.field(pytree_node=False)

    @classmethod
    def of(cls, ladder: Ladder, model: Pair[SizeFreeParams], request: Request) -> Self:
        options = request.options
        refuse_options(options, prior_weight=request.prior_weight is not None)
        return cls(model.params, model.calibration, ladder, options.robust)

    @property
    def in_turn(self) -> bool:
        return True

    def solve(self, rows: Rows) -> Result:
        assert self.params.levels is not None
        row, operator = jax.tree.map(lambda array: array[0], rows), self.params.levels[0]

        def attempt(trusted: Mask) -> tuple[Estimate, Entries, Entries]:
            deviation = _deviation(row, trusted)
            found = reconstruct(self.ladder, self.params, row.values, trusted, deviation)
            return found, operator(found.x), deviation

        def again(_: Array, state: tuple[Mask, Mask, tuple]) -> tuple[Mask, Mask, tuple]:
            trusted = row.mask & ~state[0]
            outcome = attempt(trusted)
            expected = outcome[1], _deviation(row, trusted, outcome[1])
            return corrupt(row.values, row.mask, *expected), trusted, outcome

        if self.robust:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, row.mask))
            noise_at = functools.partial(_deviation, row, row.mask)
            first = stray(row.values, row.mask, noise_at), row.mask, blank
            trusted, outcome = jax.lax.fori_loop(0, _ROBUST_CLIMBS, again, first)[1:]
        else:
            trusted, outcome = row.mask, attempt(row.mask)
        found, *data = jax.tree.map(lambda array: array[None], outcome)
        result = concluded(rows, trusted[None], found.x, *data)
        result = result.replace(distrusted=rows.mask & ~trusted) if self.robust else result
        if not isinstance(self.calibration, Assessment):
            return result
        return self.calibration.around(result, found.scale, found.clues)


def refuse_options(options: Options, **others: bool) -> None:
    refused = {
        "solver='lbfgs'": options.solver == "lbfgs",
        "regulariser_z": options.regulariser_z is not None,
        "regulariser_x": options.regulariser_x is not None,
    } | others
    for name in filter(refused.get, refused):
        raise ValueError(
            f"A size-free pair takes no {name}: its networks are its prior, and the noise "
            "weighs them. For a smoother image, give a larger deviation."
        )


def concluded(rows: Rows, trusted: Array, x: Array, completed: Array, deviation: Array) -> Result:
    """For a batch of one, whose latent is its estimate."""
    values = jnp.where(trusted, rows.values, 0)
    size = jnp.abs(values).max() + jnp.finfo(values.dtype).tiny
    noise = jnp.mean((deviation / size) ** 2, where=trusted)
    level = jnp.sqrt(noise / jnp.maximum(jnp.mean((completed / size) ** 2), 1e-24))
    status, observed = jnp.array([Status.CONVERGED]), (values, trusted, rows.infinite)
    result = conclude(x, completed, flatten(x), status, observed, size, level[None])
    return result.replace(deviation=jnp.where(trusted, deviation, 0))


def stated_deviation(row: Rows, trusted: Mask) -> Entries | None:
    """From ``deviation`` or ``noise``, if `lsi` was given either."""
    if row.level is None:
        return row.deviation
    largest = jnp.abs(row.values).max() + jnp.finfo(row.values.dtype).tiny
    size = largest * jnp.sqrt(jnp.mean((row.values / largest) ** 2, where=trusted))
    return jnp.full_like(row.values, row.level * size)


def _deviation(row: Rows, trusted: Mask, at: Entries | None = None) -> Entries:
    stated = stated_deviation(row, trusted)
    return estimate_deviation(row.values, trusted, at) if stated is None else stated
