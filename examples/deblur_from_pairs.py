"""Deblurring with missing pixels, from pairs alone: the model is never told what the blur is."""

import numpy as np
import scipy.ndimage

import pair_jax as pj

sharp = pj.ct.phantoms(1032, size=16)
blurred = pj.add_noise(scipy.ndimage.gaussian_filter(sharp, (0, 1, 1)), 0.03)
model = pj.fit(sharp[32:], blurred[32:], preset="quick", calibrate=False, progress=True)

truth, photos = sharp[:32], blurred[:32].copy()
photos[np.random.default_rng(0).random(photos.shape) < 0.3] = np.nan  # other pixels in each photo

estimates = {"LSI": pj.lsi(model, photos).x, "complete, blurred": blurred[:32]}
for name, estimate in estimates.items():
    print(f"{name:18} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
