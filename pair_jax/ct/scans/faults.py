"""The faults of a scan that only a fit with its image shows."""

import dataclasses

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.coarse.hardening import find_hardening
from pair_jax.ct.scans.coarse.rings import find_broad_stripes
from pair_jax.ct.scans.corrections import Corrections, Sample
from pair_jax.ct.scans.recording import Decisions
from pair_jax.ct.scans.sighting import inner_rows, pose_of, slices_seen


def without_broad_stripes(
    plan: Corrections, sample: Sample, geometry: Geometry, decisions: Decisions
) -> Corrections:
    y, angles = inner_rows(sample).without_gaps(plan), plan.recording.angles[sample.views]
    if (stripes := find_broad_stripes(y, angles, pose_of(geometry))) is None:
        return plan
    decisions.say(
        "Opposite rays disagree, so broad stripes are fitted with each slice and subtracted. They "
        f"reach {np.abs(stripes(y[len(y) // 2])).max():.2g}. --no-fit keeps them."
    )
    return dataclasses.replace(plan, broad=(stripes, sample.views))


def without_hardening(
    plan: Corrections, sample: Sample, geometry: Geometry, decisions: Decisions
) -> Corrections:
    curve = find_hardening(slices_seen(plan, sample, is_wide=False), pose_of(geometry))
    if curve:
        decisions.say(
            "The beam hardens, so the values are straightened by a curve whose slope rises from "
            f"{curve.slopes[0]:.2f} to {curve.slopes[-1]:.2f}. --no-fit keeps them."
        )
    return dataclasses.replace(plan, curve=curve)
