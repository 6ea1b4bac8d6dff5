"""Fitting a pose and an image together, and judging both by the views that were left out.

The image has no negative values and little total variation. It is found by FISTA, in each step of
which the free parts of the pose take their best values, to first order (variable projection).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from pair_jax.ct.scans.coarse.points import Lattice, Masses, Points, Pose
from pair_jax.ct.scans.coarse.views import Bins, Coarse, single

CHANCE = 3.0
"""Standard errors."""
ROUNDS = 20
"""The most times that a fit is linearised anew."""
_PENALTY, _FLAT = 0.002, 0.03  # of the data's stiffness; and below this slope it is quadratic
_NUDGE = 0.05  # bins, for derivatives
_ITERATIONS = 30  # in a round
_SETTLED = 0.003  # bins that the pose moves in a round
_CAUSES = 16  # independent errors that make up what is alike in neighbouring views
_UNSETTLED = 1.05  # by which the squared misses of two fits may differ for no reason
_ALIKE = 4  # bins that share their noise


@dataclasses.dataclass(frozen=True)
class Fit:
    """A pose with its image, and the weighed ``misses`` of all views over the data's norm."""

    coarse: Coarse
    lattice: Lattice
    pose: Pose
    masses: Masses
    misses: Bins

    @property
    def error(self) -> float:
        """On the views that were left out."""
        return float(np.linalg.norm(self.misses[self.coarse.out]) / self.coarse.out.mean() ** 0.5)

    @property
    def doubt(self) -> float:
        """The squared misses that fitting one more field would remove by chance.

        What is alike in neighbouring views is no noise, and does not average out as noise does.
        """
        misses = self.misses[~self.coarse.out].astype(float)
        shared = max(np.sum(misses[1:] * misses[:-1]), 0)
        return float(shared / _CAUSES + _ALIKE * np.mean(misses**2) + 1e-30)

    def beats(self, other: "Fit") -> bool:
        """Beyond chance, on the views that were left out and on the others."""
        gains = np.sum(other.misses**2 - _UNSETTLED * self.misses**2, axis=(1, 2), dtype=float)
        least = min(gains[views].mean() for views in (self.coarse.out, ~self.coarse.out))
        return bool(least * len(gains) > CHANCE**2 * self.doubt)


def units(coarse: Coarse) -> Pose:
    """What moves the object's outer parts by a ray."""
    arc, top = np.radians(np.ptp(coarse.seen.angles)), np.abs(coarse.seen.heights).max()
    reach = coarse.reach
    return Pose(1, 2 / reach**2, 2 / (arc * reach), 1 / max(top, 1), 0.5 / coarse.width, 1, 1)


def fit(
    coarse: Coarse,
    pose: Pose,
    free: Sequence[str] = (),
    *,
    lattice: Lattice | None = None,
    rounds: int = ROUNDS,
) -> Fit:
    """From this pose, of which the ``free`` fields may change."""
    lattice, kept, data = lattice or Lattice(coarse), _kept(coarse), _Data(coarse)
    points = Points(coarse, lattice, pose)
    step = step_for(points, coarse)
    masses = solved(points, coarse, data(pose), step, lambda x: np.maximum(x, 0))
    flat = _FLAT * float(np.sum(masses**2) / (masses.sum() + 1e-30)) + 1e-15
    free = [*free, *["x", "y"] * ("centre" in free)]
    last, count, calm, error = masses, 0, 0, np.inf
    for _ in range(rounds):
        target, effects = data(pose), _effects(data, lattice, points, pose, masses, free) * kept
        misses = kept * (target - points(masses))
        if "hardening" in free and pose.hardening <= 0:  # No beam softens.
            index = free.index("hardening")
            effects[index] *= (_inverse(effects) @ misses.ravel())[index] > 0
        inverse = _inverse(effects)
        for _ in range(_ITERATIONS):
            ahead = masses + count / (count + 3) * (masses - last)
            misses = kept * (target - points(ahead))
            change = inverse @ misses.ravel()
            descent = step * points.adjoint(misses - np.tensordot(change, effects, 1))
            last, masses = masses, np.maximum(ahead + descent - _rough(lattice, ahead, flat), 0)
            count += 1
        pose = _nudged(coarse, pose, dict(zip(free, change, strict=True)))
        pose = pose._replace(hardening=min(max(pose.hardening, 0), 1))
        points = Points(coarse, lattice, pose) if free else points
        found = Fit(coarse, lattice, pose, masses, (data(pose) - points(masses))[0] / data.norm)
        moved = np.abs(change[~np.isin(free, ("hardening", "x", "y"))]).max(initial=0)
        is_calm = _NUDGE * moved < _SETTLED and found.error > 0.98 * error
        calm, error = (calm + 1) * is_calm, found.error
        if calm == 2:
            break
    return found


def information(found: Fit, names: Sequence[str]) -> Float[np.ndarray, "names names"]:
    """The inverse covariance of these fields, from the effects that no image could imitate."""
    coarse, kept, data = found.coarse, _kept(found.coarse), _Data(found.coarse)
    points = Points(coarse, found.lattice, found.pose)
    effects = _effects(data, found.lattice, points, found.pose, found.masses, [*names, "x", "y"])
    moves = effects[-2:] * kept
    effects = effects[:-2] * kept
    effects -= np.tensordot(effects.reshape(len(names), -1) @ _inverse(moves).T, moves, 1)
    is_free, step = found.masses > 0, step_for(points, coarse)
    own = kept * (effects - points(solved(points, coarse, effects, step, lambda x: x * is_free)))
    nudges = _NUDGE * coarse.width * np.array([getattr(units(coarse), name) for name in names])
    own = own.reshape(len(names), -1) / (data.norm * nudges[:, None])
    return own @ own.T / found.doubt


def step_for(points: Points, coarse: Coarse) -> float:
    """A safe step of gradient descent, by power iteration."""
    x = points.adjoint(np.random.default_rng(0).random((1, *coarse.mask.shape), np.float32))
    for _ in range(10):
        x = points.adjoint(_kept(coarse) * points(x / (np.linalg.norm(x) + 1e-30)))
    return 0.8 / (float(np.linalg.norm(x)) + 1e-30)


def solved(
    points: Points,
    coarse: Coarse,
    targets: Bins,
    step: float,
    allowed: Callable[[Masses], Masses] = lambda x: x,
) -> Masses:
    """Least squares for each set of targets, without the views that are left out."""
    x = last = 0 * points.adjoint(targets)
    for count in range(2 * _ITERATIONS):
        ahead = x + count / (count + 3) * (x - last)
        descent = points.adjoint(_kept(coarse) * (targets - points(ahead)))
        last, x = x, allowed(ahead + step * descent)
    return x


class _Data:
    """The weighed data under a pose. Their norm stays, or a fit would make them vanish."""

    def __init__(self, coarse: Coarse) -> None:
        self.coarse = coarse
        self._powers = functools.cache(
            lambda lean: [coarse.weighed(coarse.sampled(f, lean)) for f in (np.positive, np.square)]
        )
        self.norm = float(np.linalg.norm(self._powers(0.0)[0])) + 1e-30

    def __call__(self, pose: Pose) -> Bins:
        plain, squared = self._powers(pose.lean)
        values = plain + pose.hardening * (squared - plain)
        return values[None] * (self.norm / (float(np.linalg.norm(values)) + 1e-30))


def _kept(coarse: Coarse) -> np.ndarray:
    return single(~coarse.out)[:, None, None]


def _nudged(coarse: Coarse, pose: Pose, nudges: dict[str, float]) -> Pose:
    sizes = {name: _NUDGE * coarse.width * unit for name, unit in units(coarse)._asdict().items()}
    return pose._replace(**{k: float(getattr(pose, k) + n * sizes[k]) for k, n in nudges.items()})


def _effects(
    data: _Data, lattice: Lattice, points: Points, pose: Pose, masses: Masses, names: Sequence[str]
) -> Bins:
    """By how much a nudge of each field lowers the misses."""
    predicted = points(masses)

    def effect(name: str) -> Bins:
        nudged = _nudged(data.coarse, pose, {name: 1})
        if name in ("lean", "hardening"):
            return data(pose) - data(nudged)
        return Points(data.coarse, lattice, nudged)(masses) - predicted

    return np.concatenate([predicted[:0], *map(effect, names)])


def _inverse(effects: Bins) -> Float[np.ndarray, "fields entries"]:
    """Damped, for a field that has next to no effect."""
    flat = effects.reshape(len(effects), np.prod(effects.shape[1:]))
    normal = (flat @ flat.T).astype(float)
    normal += (1e-5 * normal.trace() + 1e-30) * np.eye(len(flat))
    return single(np.linalg.inv(normal)) @ flat


def _rough(lattice: Lattice, masses: Masses, flat: float) -> Masses:
    """The gradient of a smoothed total variation."""
    slopes = (lattice.slopes @ masses[:, 0]).reshape(2, len(masses), -1)
    slopes /= np.sqrt(1 + np.sum((slopes / flat) ** 2, axis=0))
    return _PENALTY * (lattice.slopes.T @ slopes.reshape(2 * len(masses), -1))[:, None]
