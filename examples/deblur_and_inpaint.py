"""A blurred image with half of its pixels missing, by the general model and a JAX function."""

import jax
import numpy as np

import pair_jax as pj

kernel = np.outer(*[np.hanning(7) / 3] * 2)


def blur(image):
    return jax.scipy.signal.convolve2d(image, kernel, "same")


truth = pj.ct.phantoms(1, size=128)[0]
photo = pj.add_noise(blur(truth)[None], 0.02)[0]
measured = np.random.default_rng(0).random(photo.shape) < 0.5

estimates = {
    "LSI": pj.lsi(pj.general_model(), photo, measured, forward=blur).x,
    "as measured": photo * measured,
    "complete, blurred": photo,
}
for name, estimate in estimates.items():
    print(f"{name:18} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
