"""The manual's pictures of reconstructions: FBP, TV and LSI side by side, and their errors."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pair_jax as pj

METHODS = {"fbp": "FBP", "tv": "TV", "lsi": "pair-jax"}


def reconstruct(run: str, observed: str, method: str, missing: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        out = f"{scratch}/x.npy"
        pj.Run(run).reconstruct(observed, out, method=method, missing=missing or None)
        images = np.load(out)
    return images.reshape(-1, *images.shape[-2:])[0]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("run")
    arguments.add_argument("observed", help="its first sample is shown")
    arguments.add_argument("out", type=Path)
    arguments.add_argument("--missing", nargs="+", default=[""], help="a row for each")
    arguments.add_argument("--truth", help="a .npy file of the true image, or of a reference")
    options = arguments.parse_args()
    truth = None if options.truth is None else np.load(options.truth)
    rows = [
        {
            title: reconstruct(options.run, options.observed, name, missing)
            for name, title in METHODS.items()
        }
        | ({} if truth is None else {"Truth": truth})
        for missing in options.missing
    ]
    figure = Figure(figsize=(2.1 * len(rows[0]), 2.3 * len(rows)), layout="constrained")
    top = np.quantile([*rows[0].values()][-1], 0.998)
    for line, row, missing in zip(
        figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, options.missing, strict=True
    ):
        line[0].set_ylabel(f"without angles {missing}" if missing else "all angles")
        for axes, (title, image) in zip(line, row.items(), strict=True):
            if truth is not None and image is not truth:
                title += f", error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.2f}"
                print(f"{line[0].get_ylabel()}: {title}")
            axes.imshow(image, cmap="gray", vmin=0, vmax=top)
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out, dpi=100)
