"""Training round by round on stored solves, so that no gradient passes through the physics.

Each round starts from a trained model's same round, or else from the last one's weights. It learns
on fresh scans that the finished rounds have brought as far as it. Weights shared by all rounds
would chase their own changing errors.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.ct.synthetic.augment import Picture, resized, varied
from pair_jax.ct.synthetic.scans import RandomScan, acquire
from pair_jax.families.unrolled.multigrid import (
    COARSE_ROUNDS,
    MIDDLE_ROUNDS,
    Multigrid,
    Round,
    Stop,
)
from pair_jax.families.unrolled.network import Inputs, UNet
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.reconstruction import Reconstruction, reconstruct
from pair_jax.learning.crops import random_window
from pair_jax.learning.examples import Examples
from pair_jax.learning.loop import LossValue, Training, initial_variables
from pair_jax.learning.stages import LATER_RATE, adapting_rate, train_stage
from pair_jax.numerics.arrays import Variables, stacked
from pair_jax.numerics.devices import core_count, spread
from pair_jax.trust.intervals import COVERAGE

LARGEST = 512
"""Pixels along a side. The networks are local, so larger scans would teach them nothing more."""
SCANNERS = (0, 0, 1, 0, 0, 2, 0, 0, 1, 0)
"""The kinds of `ct.synthetic.scans.scanner`, in turn."""
_CROP = 96
_POOL_PIXELS = 2**26


class _Effort(NamedTuple):
    """Of one round: its share of the steps, the steps for each scan, and the samples in a step."""

    share: float
    steps_a_scan: float
    batch: int


_COARSE = [
    _Effort(share=1.0, steps_a_scan=2, batch=8),
    *(_Effort(share=share, steps_a_scan=2, batch=4) for share in (0.9, 0.7, 0.6)),
]
_MIDDLE = [
    _Effort(share=0.8, steps_a_scan=12, batch=6),
    _Effort(share=0.5, steps_a_scan=10, batch=6),
]
_FINE = _Effort(share=0.9, steps_a_scan=15, batch=6)


class Pictures(Sequence[Picture]):
    """The examples that are not blank, without their negative values. They stay where they are."""

    def __init__(self, examples: Examples) -> None:
        shown = [examples.unknowns(index).max() > 0 for index in range(len(examples))]
        self._examples = examples.subset(np.flatnonzero(shown))

    def __len__(self) -> int:
        return len(self._examples)

    def __getitem__(self, index: int) -> Picture:  # type: ignore[override]
        image = np.maximum(self._examples.unknowns(index), 0)
        return (image / image.max()).astype(np.float32)


class Sample(NamedTuple):
    """For one round, or a batch. ``error`` is the whole image's mean squared error so far."""

    inputs: Inputs
    truth: Float[np.ndarray, "*batch height width"]
    error: Float[np.ndarray, "*batch"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainer:
    """Trains both networks: the coarse one first, as the fine one builds on it.

    Attributes:
        steps: Of each round, in each epoch, give or take its share.
        start: Trained networks to adapt, in place of random ones.
    """

    multigrid: Multigrid
    images: Sequence[Picture]
    training: Training
    steps: int
    learning_rate: float
    start: SizeFreeParams | None = None

    @property
    def side(self) -> int:
        return min(len(self.images[0]), LARGEST)

    def train_coarse(self) -> Variables:
        side = min(self.side, 8 * self.multigrid.base // 3)  # so that both coarse levels occur
        done: list[Variables] = []

        def simulate(stack: Variables, index: int, rng: np.random.Generator) -> Sample:
            x = varied(resized(self._image(rng), side), side, rng, detail=False)
            scan = acquire(x, kind=int(index % 6 == 5), gapped=0.7, rng=rng)
            params = SizeFreeParams(coarse=stack, fine={})
            found = self._reconstruct(params, scan, Stop("coarse", len(done)))
            return _sample(x / float(found.scale), found.rounds.coarse, len(done) - COARSE_ROUNDS)

        def draw(pool: list[Sample], rng: np.random.Generator) -> Sample:
            return _turned(pool[rng.integers(len(pool))], rng, upset=0.1)

        for effort in _COARSE:
            done.append(self._train("coarse", done, COARSE_ROUNDS, effort, simulate, draw))
        return stacked(done)

    def train_fine(self, coarse: Variables) -> Variables:
        crop, count = min(_CROP, self.side), MIDDLE_ROUNDS + self.multigrid.rounds
        done: list[Variables] = []
        # Small images have no middle level. There the finest follows the coarse ones in its place.
        skipped = 0 if self.side > 4 * self.multigrid.base else MIDDLE_ROUNDS

        def simulate(stack: Variables, index: int, rng: np.random.Generator) -> Sample:
            number = skipped + len(done)
            is_finest = number >= MIDDLE_ROUNDS
            kind = SCANNERS[index % len(SCANNERS)] if is_finest else 0
            x = varied(self._image(rng), max(self.side >> kind, crop), rng, detail=True)
            scan = acquire(x, kind=kind, gapped=0.3 if is_finest else 0.5, rng=rng)
            params = SizeFreeParams(coarse=coarse, fine=stack)
            found = self._reconstruct(params, scan, Stop("fine", number))
            return _sample(x / float(found.scale), found.rounds.fine, number - count * is_finest)

        def draw(pool: list[Sample], rng: np.random.Generator) -> Sample:
            sides = np.array([len(one.truth) for one in pool])
            one = pool[rng.choice(len(pool), p=sides / sides.sum())]
            return _turned(_cropped(one, min(crop, sides.min()), rng), rng, upset=1)

        for effort in [*_MIDDLE, *[_FINE] * self.multigrid.rounds][skipped:]:
            done.append(self._train("fine", done, count, effort, simulate, draw, skipped))
        if self.start is None:
            return _filled(done, count, skipped)
        return stacked([*(_round(self.start.fine, index) for index in range(skipped)), *done])

    def _image(self, rng: np.random.Generator) -> Picture:
        return self.images[int(rng.integers(len(self.images)))]

    def _reconstruct(self, params: SizeFreeParams, scan: RandomScan, stop: Stop) -> Reconstruction:
        params = params.replace(levels=self.multigrid.levels(scan.operator))
        return reconstruct(self.multigrid, params, scan.y, scan.deviation, stop)

    def _train(
        self,
        name: str,
        done: list[Variables],
        count: int,
        effort: _Effort,
        simulate: Callable[[Variables, int, np.random.Generator], Sample],
        draw: Callable[[list[Sample], np.random.Generator], Sample],
        skipped: int = 0,
    ) -> Variables:
        """The weights of the round after those ``done``, of the network's ``count``."""
        network, number = getattr(self.multigrid, name), len(done) + 1
        label = f"{name} round {number} of {count - skipped}"
        training = self.training.stage(f"{name}-{number}", label)
        stage = number + COARSE_ROUNDS * (name == "fine")
        steps = max(round(effort.share * self.steps), 1)
        total = steps * training.epochs
        if self.start is not None:
            start, rate = _round(self.start[name], skipped + len(done)), adapting_rate(total)
        elif done:
            start, rate = done[-1], LATER_RATE
        else:
            start, rate = initial_variables(network, training.seed, Inputs.blank()), 1

        @functools.cache  # A round that resumes at its end needs none.
        def pool() -> list[Sample]:
            stack = jax.device_put(_filled([*done, start], count, skipped))
            side = self.side if name == "fine" else 2 * self.multigrid.base
            scans = int(np.clip(total / effort.steps_a_scan, 2, _POOL_PIXELS // side**2))
            with ThreadPoolExecutor(min(core_count(), 8)) as workers:
                found = workers.map(
                    lambda index: simulate(stack, index, training.rng(stage, 0, 0, index)),
                    range(scans),
                )
                return [one for one in found if np.isfinite(one.error)]

        def batch_at(epoch: int, step: int) -> Sample:
            rng = training.rng(stage, epoch, step)
            return stacked([draw(pool(), rng) for _ in range(effort.batch)])

        variables = train_stage(
            network,
            [Inputs.blank()],
            functools.partial(_loss, network),
            batch_at,
            training,
            steps=steps,
            learning_rate=rate * self.learning_rate,
            start=start,
        )
        return jax.device_get(variables)


def _round(stack: Variables, index: int) -> Variables:
    return jax.tree.map(lambda rounds: np.asarray(rounds)[index], stack)


def _filled(done: list[Variables], count: int, skipped: int) -> Variables:
    """Stacked for a pass. The first ones stand in for those skipped, and the last for the rest."""
    order = [*range(skipped), *range(count - skipped)]
    return stacked([done[min(index, len(done) - 1)] for index in order])


def _sample(x: Picture, levels: list[Round], index: int) -> Sample:
    """Of the round at ``index`` among those of all levels."""
    level, place = [(one, i) for one in levels for i in range(len(one.answer))][index]
    inputs, answer, _ = jax.tree.map(np.array, jax.device_get(level).at(place))
    truth = resized(x, len(answer))
    errors = [np.mean((estimate - truth) ** 2) for estimate in (answer, inputs.planes.last)]
    return Sample(inputs, truth, np.min(errors))


def _cropped(sample: Sample, side: int, rng: np.random.Generator) -> Sample:
    planes, truth = sample.inputs.planes, sample.truth
    window = random_window(
        truth.shape, (side, side), lambda at: float(np.std(planes.last[at] - truth[at])), rng, 4
    )
    inputs = sample.inputs._replace(planes=jax.tree.map(lambda plane: plane[window], planes))
    return Sample(inputs, truth[window], sample.error)


def _turned(sample: Sample, rng: np.random.Generator, upset: float) -> Sample:
    """Mirrored at random from left to right and, with the chance ``upset``, in any other way."""
    inputs, truth = sample.inputs, sample.truth
    across, transposed, down = rng.random(3) < np.array([1, *[rng.random() < upset] * 2]) / 2
    if across:
        inputs, truth = inputs.mirrored(), truth[:, ::-1]
    if down:
        inputs, truth = inputs.transposed().mirrored().transposed(), truth[::-1]
    if transposed:
        inputs, truth = inputs.transposed(), truth.T
    return Sample(inputs, truth, sample.error)


def _loss(network: UNet, variables: Variables, batch: Sample) -> LossValue:
    """A crop's squared error counts against its whole image's, so that all doses count alike."""
    inputs, truth, usual = spread(batch)
    x, log_bound = network.run(variables, inputs)
    error = 0.9 * jnp.maximum(x, 0) + 0.1 * x - truth
    fit = jnp.log1p(jnp.mean(error**2, axis=(1, 2)) / (usual + 1e-6)).mean()
    miss = jnp.log(jnp.abs(jax.lax.stop_gradient(error)) + 1e-3) - log_bound
    bound = jnp.maximum(COVERAGE * miss, (COVERAGE - 1) * miss).mean()
    return fit + 0.1 * bound, ({}, {})
