"""Train once on complete sinograms, then reconstruct from gaps that the model never saw."""

import numpy as np

import pair_jax as pj

scanner = pj.ct.projector(pj.ct.Geometry(size=24, rays=36, angles=np.arange(0, 180, 3)))
model = pj.fit(pj.ct.phantoms(2000, size=24), forward=scanner, preset="quick", progress=True)

truth = pj.ct.phantoms(32, size=24, seed=1)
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
