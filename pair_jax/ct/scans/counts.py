"""From photon counts to line integrals and their noise."""

import numpy as np
from jaxtyping import Float, Real

_FEWEST_COUNTS = 2  # in the open beam: below it the frames are normalised, and count nothing

Projections = Float[np.ndarray, "angles rows rays"]


def line_integrals(
    counts: Real[np.ndarray, "angles rows rays"],
    flat: Float[np.ndarray, "rows rays"],
    dark: Float[np.ndarray, "rows rays"],
) -> tuple[Projections, Projections | None]:
    """``log((flat − dark) / (counts − dark))``, and its deviation ``1 / sqrt(counts − dark)``.

    Both are NaN where a count or the flat field is not above the dark field. The deviation takes
    one count for one photon, and is None if the values cannot be counts.
    """
    signal, beam = np.asarray(counts, np.float32) - dark, flat - dark
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(beam) - np.log(signal)
    unusable = ~np.isfinite(values)
    values[unusable] = signal[unusable] = np.nan
    if not (beam >= _FEWEST_COUNTS).any():
        return values, None
    return values, np.power(signal, -0.5, out=signal)
