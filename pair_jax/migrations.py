"""Opening runs of earlier formats. All code that only stored runs need is here.

`MIGRATIONS` takes each format to the next, in memory: the folder is never changed. A step spells
out the values that it fills in, so that a later change of a default leaves old runs as they were.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

Json = dict[str, Any]

_SCHEDULES: Json = {
    "size-free": {
        "start": {"weight": 0.7, "iterations": 10, "edge": None},
        "coarse": {"weight": 0.3, "iterations": 10, "edge": None},
        "wedge": {"weight": 1.0, "iterations": 30, "edge": 0.15},
        "wedge_decay": 0.6,
        "final": {"weight": 1.5, "iterations": 40, "edge": 2.0},
        "final_kept": 0.8,
        "final_in_a_volume": 40,
        "least_wedge": 0.05,
        "complete": 0.0,
        "complete_coarse_rounds": 1,
        "complete_rounds": 1,
        "roughness": 7.0,
        "size": 0.004,
        "first_iterations": 5,
        "later_iterations": 4,
        "start_error": 0.25,
        "binned_error": 0.5,
        "finest_error": 0.1,
        "cone": {"roughness": 0.2, "size": 0.002, "iterations": 24, "grazing": 1.2, "effort": 2},
    },
    "plug-and-play": {
        "first_level": 0.8,
        "last_level": 1.5,
        "image_rounds": 20,
        "volume_rounds": 15,
        "settling_rounds": 9,
        "weight": 0.38,
        "momentum": 0.4,
        "memory": 0.7,
        "tolerance": 0.2,
        "iterations": 4,
    },
}


def _from_format_1(config: Json, tree: PyTree) -> None:
    family = config["family"]
    if family in _SCHEDULES:
        config["architecture"]["schedule"] = _SCHEDULES[family]
        _rename(tree.get("calibration", {}), "looks", "descriptors")
        tree["params"].pop("finisher", None)
    if family == "size-free":
        # With zeros in its new layers, the network for volumes answers as the fine one does.
        layers = jax.tree.map(lambda rounds: rounds[2:], tree["params"]["fine"]["params"])
        tree["params"]["volume"] = {"params": layers}
        rounds, _, width = layers["Convolution_0"]["kernel"].shape
        layers["neighbours"] = {"kernel": np.zeros((rounds, 468, width), np.float32)}
        layers["gates"] = {"kernel": np.zeros((rounds, width, 32), np.float32)}
        if calibration := tree.get("calibration"):
            calibration["slopes"] = np.append(calibration["slopes"], np.float32(0))
    if family == "nonlinear":
        for network in tree["params"].keys() & {"surrogate", "encoder", "detail"}:
            _rename(tree["params"][network]["params"], "context", "output")
        params = tree["params"]
        own = params.keys() & {"encoder", "detail", "density", "known", "trust", "temper"}
        params["search"] = {name: params.pop(name) for name in own}
        # It completes data by its networks alone, and so needs no factors.
        mean, variance = params["data"]["mean"], params["variance"]
        params["factors"] = {"mean": mean, "axes": 0 * mean[None], "variance": variance}
        params["completion"] = np.ones((2, 6), mean.dtype)


MIGRATIONS = {1: _from_format_1}
FORMAT_VERSION = max(MIGRATIONS) + 1


def migrate(config: Json, tree: PyTree) -> None:
    """Bring a model's ``config.json`` and its arrays up to `FORMAT_VERSION`, in place."""
    for version in range(config["format_version"], FORMAT_VERSION):
        MIGRATIONS[version](config, tree)


def _rename(entries: Json, old: str, new: str) -> None:
    if old in entries:
        entries[new] = entries.pop(old)
