"""Training for a motion blur on images too large for a matrix. It adapts the general model."""

import jax.numpy as jnp
import numpy as np

import pair_jax as pj


def smear(image):
    return sum(jnp.roll(image, step, axis=1) for step in range(-4, 5)) / 9


images = pj.ct.phantoms(17, size=144)
model = pj.fit(images[1:], forward=smear, noise=0.02, preset="quick", steps=20, calibrate=False)

truth = images[0]
photo = pj.add_noise(smear(truth)[None], 0.02)[0]
estimates = {"LSI": pj.lsi(model, photo).x, "as measured": photo}
for name, estimate in estimates.items():
    print(f"{name:18} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
