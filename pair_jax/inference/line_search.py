"""A strong-Wolfe line search (Nocedal and Wright, section 3.5) that is told one trial at a time.

It calls no function itself, so the samples of a batch can each be at another stage of it.
"""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from pair_jax.numerics.arrays import Codes, Flags, PerSample

_Tree = TypeVar("_Tree")
MOST_TRIALS, LONGEST = 20, 1e6
_DECREASE, _CURVATURE = 1e-4, 0.9
_ROUNDING = 1e-6  # a rise that may be none, as in Hager and Zhang's approximate conditions
_NARROWEST = 1e-6


class Trial(NamedTuple):
    """A step's length, and the objective's value and slope there."""

    length: PerSample
    value: PerSample
    slope: PerSample


class Search(NamedTuple):
    """The step doubles until ``low`` and ``high`` enclose a good one, and then they close in.

    Attributes:
        length: The step to try next.
        former: The end that was given up last, which makes the interpolation cubic.
        safe: The longest step so far that lowered the objective enough.
        settling: Whether the search has given up, and takes the next step whatever it brings.
    """

    length: PerSample
    origin: Trial
    low: Trial
    high: Trial
    former: Trial
    safe: PerSample
    trials: Codes
    enclosed: Flags
    settling: Flags

    @classmethod
    def begin(cls, value: PerSample, slope: PerSample) -> Self:
        zero, no = jnp.zeros_like(value), jnp.zeros(value.shape, bool)
        origin = Trial(zero, value, slope)
        return cls(zero + 1, origin, origin, origin, origin, zero, no.astype(jnp.int32), no, no)

    def told(self, value: PerSample, slope: PerSample) -> tuple[Flags, "Search"]:
        """Whether the step of ``length`` is taken, and how the search goes on if not."""
        trial, low, origin = Trial(self.length, value, slope), self.low, self.origin
        rise = value - origin.value
        is_level = (rise <= _ROUNDING * abs(origin.value)) & (
            slope <= (2 * _DECREASE - 1) * origin.slope
        )
        is_lower = ((rise <= _DECREASE * trial.length * origin.slope) | is_level) & ~jnp.isnan(
            slope
        )
        is_good = is_lower & (abs(slope) <= _CURVATURE * abs(origin.slope))

        overshot = ~is_lower | ((value >= low.value) & (self.trials > 0))
        onwards = jnp.where(self.enclosed, self.high.length - low.length, 1)
        turned = ~overshot & (slope * onwards >= 0)
        new_low = either(overshot, low, trial)
        high = either(overshot, trial, either(turned, low, self.high))
        former = either(self.enclosed, either(overshot | turned, self.high, low), new_low)
        enclosed = self.enclosed | overshot | turned

        safe = jnp.maximum(self.safe, jnp.where(is_lower, trial.length, 0))
        is_narrow = self.enclosed & (abs(self.high.length - low.length) <= _NARROWEST) & (safe > 0)
        settling = is_narrow | (self.trials + 1 >= MOST_TRIALS)
        length = jnp.where(enclosed, _between(new_low, high, former), 2 * trial.length)
        last_resort = jnp.where((safe > 0) | ~jnp.isfinite(value + slope), safe, trial.length)
        length = jnp.minimum(jnp.where(settling, last_resort, length), LONGEST)
        taken = is_good | self.settling | (~enclosed & (trial.length >= LONGEST))
        bracket = new_low, high, former
        return taken, Search(length, origin, *bracket, safe, self.trials + 1, enclosed, settling)


def either(chosen: Flags, first: _Tree, second: _Tree) -> _Tree:
    """For each sample, where the samples lie along the last axis."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), first, second)


def _between(low: Trial, high: Trial, former: Trial) -> PerSample:
    """The least of a cubic, or else of a parabola, if it is clear of the ends. Else the middle."""
    width, reach = high.length - low.length, former.length - low.length
    bend, far_bend = (
        (end.value - low.value - low.slope * run) / run**2
        for end, run in ((high, width), (former, reach))
    )
    cube = (bend - far_bend) / (width - reach)
    square = bend - cube * width
    cubic = -low.slope / (square + jnp.sqrt(square**2 - 3 * cube * low.slope)) / width
    parabola = -low.slope / (2 * bend * width)
    share = jnp.where(abs(parabola - 0.5) < 0.4, parabola, 0.5)
    return low.length + width * jnp.where(abs(cubic - 0.5) < 0.3, cubic, share)
