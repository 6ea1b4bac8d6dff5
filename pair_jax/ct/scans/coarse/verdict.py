"""Which parts of a stated geometry the data correct."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pair_jax.ct.scans.coarse.points import Pose
from pair_jax.ct.scans.coarse.solve import CHANCE, ROUNDS, Fit, fit, information, units
from pair_jax.ct.scans.coarse.views import Coarse, Sighting
from pair_jax.ct.scans.optics import HARMLESS

_ROUGH, _FINE = 24, 48  # bins
_NO_OBJECT = 0.5  # of the data: what is predicted worse is noise, or no scan
_ASTRAY = 0.2  # of the angular step: the fit cannot find its way from so far
_NARROW = 80.0  # degrees, below which a moved axis looks like a moved object
_OVERLAP = 200.0  # degrees, within which enough lines are measured twice
_SMALL = 120  # rays, below which the rough fit shows all that would matter
_GLANCE = 5  # rounds that show whether anything is amiss
_FINEST = 0.01  # bins: the least standard error, as the blur hides what is finer


class Verdict(NamedTuple):
    """The ``pose`` to use, and the stated fields that it has ``changed``.

    Attributes:
        estimate: Also has the data's own value of each field that stays as it was stated.
        errors: The standard errors of those estimates.
    """

    pose: Pose
    changed: tuple[str, ...]
    estimate: Pose
    errors: dict[str, float]


def judge(
    seen: Sighting, start: Pose, unknown: Sequence[str], stated: Sequence[str]
) -> Verdict | None:
    """Estimate the ``unknown`` fields, and check the ``stated`` ones. None if no image fits."""
    count = int(np.clip(len(seen.angles), _ROUGH, _FINE) * (0.75 if seen.is_wide else 1))
    rough, fine = (Coarse(seen, start.centre, bins) for bins in (_ROUGH, count))
    is_small = np.ptp(seen.across) < _SMALL and not unknown
    names = [*unknown, *stated]

    def fitted(pose: Pose, free: Sequence[str], rounds: int = ROUNDS) -> Fit:
        free = [*free, "hardening"]  # which would pass for other faults
        first = fit(rough, pose, free)
        if is_small and rounds == _GLANCE:
            return first
        return fit(fine, first.pose._replace(x=0.0, y=0.0), free, rounds=rounds)

    full = fitted(start._replace(curvature=0.0), names, _GLANCE)  # from where either sense is near
    if abs(full.pose.stretch) > _ASTRAY:
        return judge(seen, start, unknown, [name for name in stated if name != "stretch"])
    if not full.error < _NO_OBJECT or not full.masses.any():
        return None
    known, unit = information(full, [*names, "hardening"]), units(full.coarse)._asdict()

    def errors_of(free: Sequence[str]) -> dict[str, float]:
        places = [*map(names.index, free), -1]
        scales = np.array([unit[name] for name in [*free, "hardening"]])
        part = known[np.ix_(places, places)] * np.outer(scales, scales)
        variances = np.diag(np.linalg.inv(part + np.eye(len(part)) / fine.reach**2))
        errors = scales * np.sqrt(variances + (_FINEST * full.coarse.width) ** 2)
        return dict(zip(free, errors.tolist(), strict=False))

    errors = errors_of(names)
    # A beam that is as wide as stated may still turn the other way.
    likely = start._replace(curvature=float(np.copysign(start.curvature, full.pose.curvature)))

    def distance(name: str) -> float:
        return float(abs(getattr(full.pose, name) - getattr(likely, name)))

    def with_only(free: Sequence[str], rest: Pose) -> Fit:
        fixed = {name: getattr(rest, name) for name in stated if name not in free}
        return fitted(full.pose._replace(**fixed, x=0.0, y=0.0), [*unknown, *free])

    least = {name: max(CHANCE * errors[name], HARMLESS * unit[name]) for name in stated}
    free = sorted(stated, key=lambda name: distance(name) / least[name])
    free = [name for name in free if distance(name) > least[name]]
    free = [name for name in free if _can_tell(seen, name, full.pose)]
    pose = start
    if free or unknown or likely != start:
        best = with_only(free, likely)
        for name in free:  # Each has to earn its place, the most doubtful first.
            fewer = [other for other in free if other != name]
            if not best.beats(without := with_only(fewer, likely)):
                best, free = without, fewer
        if likely != start and "curvature" not in free:
            best = best if best.beats(without := with_only(free, start)) else without
        pose = best.pose
    changed = tuple(name for name in stated if getattr(pose, name) != getattr(start, name))
    estimate = full.pose._replace(**{name: getattr(pose, name) for name in [*unknown, *free]})
    # The views left out could not tell the others from what was stated.
    errors |= {name: max(errors[name], distance(name) / 2) for name in stated}
    return Verdict(pose, changed, estimate, errors | errors_of([*unknown, *free]))


def _can_tell(seen: Sighting, name: str, found: Pose) -> bool:
    """Only lines that are measured twice vouch for the shape of the orbit.

    Any fault at the seam of half a turn would vanish if the turn were shorter, or bent.
    """
    arc = np.ptp(seen.angles)
    if name == "stretch":
        return seen.is_complete and (found.stretch > 0 or arc * (1 + found.stretch) >= _OVERLAP)
    return bool(seen.is_complete and arc >= _OVERLAP if name == "curvature" else arc >= _NARROW)
