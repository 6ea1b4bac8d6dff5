"""Four-coil MRI from a third of the lines, with no training. The image and the data are complex."""

import jax.numpy as jnp
import numpy as np

import pair_jax as pj

axis = np.linspace(-1, 1, 96)
places = axis + 1j * axis[:, None] - 1.2 * 1j ** np.arange(4)[:, None, None]
coils = np.exp(-(np.abs(places) ** 2) / 2 + 1j * np.angle(places))
coils /= np.linalg.norm(coils, axis=0)
scanner = pj.operator(lambda x: jnp.fft.fft2(coils * x, norm="ortho"), (96, 96), dtype=complex)

truth = pj.ct.phantoms(1, size=96)[0] * np.exp(2j * axis)
k_space = pj.add_noise(scanner(truth)[None], 0.05)[0]
lines = (np.arange(96) % 4 == 0) | (np.abs(np.fft.fftfreq(96)) < 0.06)

estimates = {
    "LSI": pj.lsi(pj.general_model(), k_space, lines, forward=scanner).x,
    "zeros in the gaps": scanner.adjoint(k_space * lines),
}
for name, estimate in estimates.items():
    print(f"{name:18} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
