"""Electrical impedance tomography with lost electrodes, from a simulator in SciPy.

It takes about five minutes on two cores, and draws `eit.png`.
"""

import matplotlib.pyplot as plt
import numpy as np
from tank import ELECTRODES, Tank, inclusions

import pair_jax as pj

SIZE = 64
each = np.eye(ELECTRODES)
currents, differences = each - np.roll(each, 1, axis=1), (each - np.roll(each, 1, axis=1))[:-1]
tank = Tank(currents, differences, SIZE)
water = tank(np.zeros((SIZE, SIZE)))


def change(x):
    return tank(x) - water


model = pj.fit(inclusions(4000, SIZE), forward=change, noise=0.02, steps=1000, progress=True)

truth = inclusions(3, SIZE, seed=4)
voltages = pj.add_noise([change(x) for x in truth.astype(float)], 0.02)
lost = np.arange(ELECTRODES) < 10
mask = ~currents[:, lost].any(axis=1)[:, None] & ~differences[:, lost].any(axis=1)

whole = pj.lsi(model, voltages)
found = pj.lsi(model, voltages, mask, forward=change)  # with the misfit of change(found.x)
physics = pj.Simulator(change, adjoint=tank.adjoint)
refined = pj.mlsi(model, physics, voltages, mask, start="lsi", iterations=20)
print("Misfit of LSI:", *(f"{one:.2f}" for one in found.misfit))
print("Misfit of M-LSI:", *(f"{one:.2f}" for one in refined.misfit))

columns = {
    "truth": truth,
    "LSI, all electrodes": whole.x,
    "LSI, ten lost": found.x,
    "its doubt": 1 - found.probabilities.max(axis=-1),
    "M-LSI, ten lost": refined.x,
}
figure, axes = plt.subplots(len(truth), len(columns), figsize=(10, 6.2), layout="constrained")
places = SIZE / 2 * (1 - 1j * np.exp(-2j * np.pi * np.arange(ELECTRODES) / ELECTRODES) + 1j) - 0.5
for column, (title, images) in zip(axes.T, columns.items(), strict=True):
    colours = {"cmap": "Greys", "vmin": 0} if "doubt" in title else {"cmap": "RdBu", "vmin": -1}
    shown = places if title in ("truth", "LSI, all electrodes") else places[~lost]
    for ax, image in zip(column, images, strict=True):
        ax.imshow(image, vmax=1, **colours)
        ax.plot(shown.real, shown.imag - 0.5, "k.", markersize=4)
        ax.axis("off")
    column[0].set_title(title)
figure.savefig("eit.png", dpi=80)
