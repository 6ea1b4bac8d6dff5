"""Line integrals from few photons, with no loss of mass.

A weight that follows its own ray's noise favours the rays that came out bright, and the logarithm
of a small count is biased. So where counts are low, the logarithm is expanded about the count that
the ray's neighbours predict, and that count is the weight.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

Counts = Float[np.ndarray, "*batch views rays"]

PLENTY = 100.0
"""From so many photons on, the plain logarithm is used, which is off by less than 0.005."""
_LEAST = 0.5  # photons
_WINDOW = (3, 5)  # views and rays
_EDGE = 4.5  # deviations: a ray that differs by more from its neighbours keeps its own count


def attenuation(counts: Counts, beam: Counts | float) -> tuple[Counts, Counts]:
    """Line integrals and their inverse variances, for views in order. NaN is a gap."""
    known, window = ~np.isnan(counts), (1,) * (counts.ndim - 2) + _WINDOW
    total, share = (
        ndimage.uniform_filter(values, window, np.float32)
        for values in (np.where(known, counts, 0), known.astype(np.float32))
    )
    own, near = np.maximum(counts, _LEAST), np.maximum(total / np.maximum(share, 1e-3), _LEAST)
    deviations = 2 * np.abs(np.sqrt(near + 0.375) - np.sqrt(counts + 0.375))  # by Anscombe
    trust = np.clip(_EDGE - deviations, 0, 1) * np.clip(2 - 2 * near / PLENTY, 0, 1)
    about = own + trust * (near - own)
    return np.log(beam / about) + trust * (near - counts) / about, about
