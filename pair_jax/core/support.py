"""The values that the training unknowns keep to: between bounds, or a few classes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.core.result import Result
from pair_jax.numerics.arrays import per_sample
from pair_jax.numerics.record import Record

_TAIL = 0.05  # on each side of a 90% interval


class Support(Record):
    """In the user's units.

    Attributes:
        low: The least value of each entry, which may be −∞.
        high: The greatest.
        classes: The few values that entries take, in rising order, if they are few.
        chances: For a family that gives no probabilities: how often each class was the true one,
            at evenly spaced estimates from the least class to the greatest.
    """

    low: Float[Array, "*unknown"]
    high: Float[Array, "*unknown"]
    classes: Float[Array, " classes"] | None = None
    chances: Float[Array, "knots classes"] | None = None

    @jax.jit
    def bounded(self, x: Array) -> Array:
        return jnp.clip(x, self.low, self.high)

    @jax.jit
    def estimated(self, result: Result) -> Result:
        """A batch within the bounds, with its classes' probabilities."""
        x, chances = self.bounded(result.x), result.probabilities
        if self.classes is None:
            return result.replace(x=x)
        if chances is None and self.chances is not None:
            knots = jnp.linspace(self.classes[0], self.classes[-1], len(self.chances))
            chances = jnp.stack([jnp.interp(x, knots, one) for one in self.chances.T], axis=-1)
        if chances is None:
            return result.replace(x=x)
        likeliest = jnp.where(jnp.isnan(x), jnp.nan, self.classes[chances.argmax(axis=-1)])
        chances = jnp.where(per_sample(result.ok, chances), chances, jnp.nan)
        return result.replace(x=x, probabilities=chances, most_likely=likeliest)

    @jax.jit
    def sampled(self, result: Result) -> Result:
        """The same for its ensemble and its intervals."""
        x, samples, ends = result.x, self.bounded(result.samples), [result.lower, result.upper]
        if self.classes is not None:
            nearest = jnp.abs(samples[..., None] - self.classes).argmin(axis=-1)
            samples = jnp.where(jnp.isnan(samples), jnp.nan, self.classes[nearest])
        if ends[0] is None:
            return result.replace(samples=samples)
        if self.classes is not None and result.probabilities is not None:
            below = jnp.cumsum(result.probabilities, axis=-1)[..., :-1]
            low, high = (self.classes[jnp.sum(below < q, axis=-1)] for q in (_TAIL, 1 - _TAIL))
            ends = [jnp.minimum(low, x), jnp.maximum(high, x)]
        lower, upper = map(self.bounded, ends)
        return result.replace(samples=samples, lower=lower, upper=upper)
