"""Seismic runs on the test patches of one that was trained on other parts of a large model."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import print_table

import pair_jax as pj
from pair_jax.report.metrics import rre


def row(run: pj.Run, x: np.ndarray, y: np.ndarray) -> list[Any]:
    model, mask = run.model, pj.seismic.receiver_mask(0.9, run.application.survey)
    mean = model.unknown_scaling.restore(model.params["unknown_mean"].reshape(x.shape[1:]))
    estimates = np.broadcast_to(mean, x.shape), pj.lsi(model, y).x, pj.lsi(model, y, mask).x
    flagged = pj.diagnose(model, y, mask).flagged.mean()
    return [run.folder.name, *(rre(estimate, x) for estimate in estimates), f"{flagged:.0%}"]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("runs", type=Path, nargs="+", help="the first one has the test patches")
    runs = [pj.Run(folder) for folder in arguments.parse_args().runs]
    x, y = runs[0].application.sets(runs[0].examples)["test"]
    header = ["RRE", "Its mean model", "Complete", "90% missing", "Flagged"]
    print_table(header, (row(run, x, y) for run in runs))
