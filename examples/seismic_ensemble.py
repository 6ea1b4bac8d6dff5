"""An ensemble of velocity models from a quarter of the receivers. Needs the extra ``seismic``."""

import numpy as np

import pair_jax as pj

# A small survey, to finish in a minute. `Survey()` is the paper's.
survey = pj.seismic.Survey(
    depth=160,
    width=200,
    wells=(10, 180),
    source_depths=(40, 120),
    receiver_depths=np.arange(20, 140, 10),
    samples=40,
    absorbing_layer=60,
)
models = pj.seismic.velocity_models(120, survey)
model = pj.seismic.fit(models, survey=survey, preset="quick", width=8, progress=True)

truth = pj.seismic.velocity_models(4, survey, seed=1)
data, measured = pj.seismic.simulate(truth, survey), pj.seismic.receiver_mask(0.75, survey)
result = pj.lsi(model, data, measured, samples=25)

estimates = {"ensemble mean": result.mean, "direct inverse": pj.invert(model, data, measured)}
for name, estimate in estimates.items():
    print(f"{name:15} is off by {np.abs(estimate - truth).mean():.0f} m/s")
print(f"The members differ by {result.std.mean():.0f} m/s")
