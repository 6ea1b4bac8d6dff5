"""Train once on complete sinograms, then reconstruct from gaps that the model never saw."""

import numpy as np

import pair_jax as pj

scanner = pj.ct.projector(pj.ct.Geometry(size=16, rays=24, angles=np.arange(0, 180, 3)))
model = pj.fit(
    pj.ct.phantoms(1000, size=16), forward=scanner, preset="quick", calibrate=False, progress=True
)

truth = pj.ct.phantoms(32, size=16, seed=1)
sinograms = pj.add_noise(scanner(truth), 0.1)
measured = np.ones(60, bool)
measured[20:35] = False

estimates = {
    "LSI": pj.lsi(model, sinograms, measured).x,
    "direct inverse": pj.invert(model, sinograms, measured),
    "TV": pj.ct.tv(scanner, sinograms, measured),
    "FBP": pj.ct.fbp(scanner, sinograms, measured),
}
for name, estimate in estimates.items():
    print(f"{name:15} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
