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
"""From so many photons on, the plain logarithm is off by less than 0.005."""
_WINDOW = (3, 5)  # views and rays
_CHANCE = 1.75  # 3.5 deviations of a count's root: a ray that differs by more shows an edge


def expected(counts: Counts) -> Counts:
    """The count about which to expand, for views in the order of their angles. NaN is a gap."""
    known, window = ~np.isnan(counts), (1,) * (counts.ndim - 2) + _WINDOW
    total, share = (
        ndimage.uniform_filter(values, window, np.float32)
        for values in (np.where(known, counts, 0), known.astype(np.float32))
    )
    root = np.sqrt(np.maximum(counts, 0) + 0.375)
    least, most = np.maximum(root - _CHANCE, 0.3) ** 2, (root + _CHANCE) ** 2
    near = np.clip(total / np.maximum(share, 1e-3), least, most)
    return counts + np.clip(2 - 2 * np.maximum(near, counts) / PLENTY, 0, 1) * (near - counts)


def attenuation(counts: Counts, beam: Counts | float) -> tuple[Counts, Counts]:
    """Line integrals, and their inverse variances."""
    about = expected(counts)
    return np.log(beam / about) + 1 - counts / about, about
