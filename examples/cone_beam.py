"""A volume from 24 noisy views of a laboratory scanner, with no training."""

import numpy as np

import pair_jax as pj

cone = pj.ct.Cone(
    size=40,
    rays=52,
    angles=np.arange(0, 360, 15),
    ray_spacing=1.5,
    source_distance=120,
    detector_distance=60,
)
scanner = pj.ct.projector(cone)
truth = 0.06 * pj.ct.solids(1, size=40, seed=5)[0]
counts = np.maximum(np.random.default_rng(0).poisson(2000 * np.exp(-scanner(truth))), 0.5)
y, deviation = np.log(2000 / counts), counts**-0.5

estimates = {
    "LSI": pj.lsi(pj.general_model(), y, forward=scanner, deviation=deviation).x,
    "FDK": pj.ct.fdk(scanner, y),
}
for name, estimate in estimates.items():
    print(f"{name:18} error {np.linalg.norm(estimate - truth) / np.linalg.norm(truth):.3f}")
