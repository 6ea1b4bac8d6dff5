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
from jaxtyping import Array, Float, PyTree

from pair_jax.families.size_free.ladder import COARSE_ROUNDS, MIDDLE_ROUNDS, Ladder, Round
from pair_jax.families.size_free.network import CONTEXT, UNet, View
from pair_jax.families.size_free.objects import Picture, resized, varied
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.inference.intervals import COVERAGE
from pair_jax.learning.examples import Examples
from pair_jax.learning.loop import Training, initial_variables, train
from pair_jax.learning.optimiser import muon_with_adam
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.devices import core_count, spread
from pair_jax.numerics.operators import Operator, Rehearsing

Acquire = Callable[
    [Picture, int, float, np.random.Generator], tuple[Operator, np.ndarray, np.ndarray]
]
"""As `Rehearsing.rehearse`."""

_CROP, _CROPS = 96, 6
LARGEST = 512  # the networks are local, so larger scans would teach them nothing more
SCANNERS = (0, 0, 1, 0, 0, 2, 0, 0, 1, 0)
_POOL_PIXELS = 2**26
_LATER_RATE = 0.6  # of the learning rate, for weights that start from another round's
_ADAPTING_RATE, _ADAPTING_STEPS = 0.35, 1000  # fewer steps could not repair what that rate disturbs


class _Effort(NamedTuple):
    """Of one round: its share of the steps, the steps for each scan, and the samples in a step."""

    share: float
    steps_a_scan: float
    batch: int


_COARSE = _Effort(1.0, 2, 8), _Effort(0.9, 2, 4), _Effort(0.7, 2, 4), _Effort(0.6, 2, 4)
_MIDDLE = _Effort(0.8, 12, _CROPS), _Effort(0.5, 10, _CROPS)
_FINE = _Effort(0.9, 15, _CROPS)

climb = jax.jit(Ladder.climb, static_argnums=0)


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


def rehearser(task: Task) -> Acquire:
    forward = task.physics.forward if task.physics else None
    if not isinstance(forward, Rehearsing):
        raise ValueError("A size-free pair learns through a projector. Give one as forward.")
    return forward.rehearse


class Lesson(NamedTuple):
    """A round, or a batch of them. ``error`` is the whole image's mean squared error so far."""

    view: View
    truth: Float[np.ndarray, "*batch height width"]
    error: Float[np.ndarray, "*batch"]


@dataclasses.dataclass(frozen=True)
class Course:
    """How both networks are trained: the coarse one first, as the fine one builds on it.

    Attributes:
        steps: Of each round, in each epoch, give or take its share.
        start: Trained networks to adapt, in place of random ones.
    """

    ladder: Ladder
    images: Sequence[Picture]
    acquire: Acquire
    training: Training
    steps: int
    learning_rate: float
    start: SizeFreeParams | None = None

    @property
    def side(self) -> int:
        return min(len(self.images[0]), LARGEST)

    def train_coarse(self) -> Variables:
        side = min(self.side, 8 * self.ladder.base // 3)
        done: list[Variables] = []

        def lesson(stack: Variables, index: int, rng: np.random.Generator) -> Lesson:
            x = varied(resized(self._image(rng), side), side, rng, detail=False)
            operator, y, weights = self.acquire(x, int(index % 6 == 5), 0.7, rng)
            levels = self.ladder.levels(operator)
            found = climb(self.ladder, stack, None, levels, y, weights, len(done))
            return _lesson(x, found.scale, found.coarse, len(done) - COARSE_ROUNDS)

        def sample(pool: list[Lesson], rng: np.random.Generator) -> Lesson:
            return _turned(pool[rng.integers(len(pool))], rng, 0.1)

        for effort in _COARSE:
            done.append(self._train("coarse", done, COARSE_ROUNDS, effort, lesson, sample))
        return _stacked(done)

    def train_fine(self, coarse: Variables) -> Variables:
        crop, count = min(_CROP, self.side), MIDDLE_ROUNDS + self.ladder.rounds
        done: list[Variables] = []
        # Small images have no middle level. There the finest follows the coarse ones in its place.
        skipped = 0 if self.side > 4 * self.ladder.base else MIDDLE_ROUNDS

        def lesson(stack: Variables, index: int, rng: np.random.Generator) -> Lesson:
            number = skipped + len(done)
            kind = SCANNERS[index % len(SCANNERS)] if number >= MIDDLE_ROUNDS else 0
            x = varied(self._image(rng), max(self.side >> kind, crop), rng, detail=True)
            operator, y, weights = self.acquire(
                x, kind, 0.3 if number >= MIDDLE_ROUNDS else 0.5, rng
            )
            levels = self.ladder.levels(operator)
            found = climb(self.ladder, coarse, stack, levels, y, weights, number)
            return _lesson(x, found.scale, found.fine, number - count * (number >= MIDDLE_ROUNDS))

        def sample(pool: list[Lesson], rng: np.random.Generator) -> Lesson:
            sides = np.array([len(one.truth) for one in pool])
            one = pool[rng.choice(len(pool), p=sides / sides.sum())]
            return _turned(_cropped(one, min(crop, sides.min()), rng), rng, 1)

        for effort in (*_MIDDLE, *[_FINE] * self.ladder.rounds)[skipped:]:
            done.append(self._train("fine", done, count, effort, lesson, sample, skipped))
        if self.start is None:
            return _filled(done, count, skipped)
        return _stacked([*(_round(self.start.fine, index) for index in range(skipped)), *done])

    def _image(self, rng: np.random.Generator) -> Picture:
        return self.images[int(rng.integers(len(self.images)))]

    def _train(
        self,
        name: str,
        done: list[Variables],
        count: int,
        effort: _Effort,
        lesson: Callable[[Variables, int, np.random.Generator], Lesson],
        sample: Callable[[list[Lesson], np.random.Generator], Lesson],
        skipped: int = 0,
    ) -> Variables:
        """The weights of the round after those ``done``, of the network's ``count``."""
        network, number = getattr(self.ladder, name), len(done) + 1
        training = dataclasses.replace(
            self.training,
            checkpoints=self.training.checkpoints
            and self.training.checkpoints / f"{name}-{number}",
            label=f"{self.training.label} {name} round {number} of {count - skipped}",
        )
        stage = number + COARSE_ROUNDS * (name == "fine")
        steps = max(round(effort.share * self.steps), 1)
        total = steps * training.epochs
        blank = View(np.zeros((1, 8, 8, 4), np.float32), np.zeros((1, CONTEXT), np.float32))
        if self.start is not None:
            start = _round(self.start[name], skipped + len(done))
            rate = _ADAPTING_RATE * min(total / _ADAPTING_STEPS, 1) ** 0.5
        elif done:
            start, rate = done[-1], _LATER_RATE
        else:
            start, rate = initial_variables(network, training.seed, blank), 1

        @functools.cache
        def pool() -> list[Lesson]:
            stack = jax.device_put(_filled([*done, start], count, skipped))
            side = self.side if name == "fine" else 2 * self.ladder.base
            scans = int(np.clip(total / effort.steps_a_scan, 2, _POOL_PIXELS // side**2))
            with ThreadPoolExecutor(min(core_count(), 8)) as workers:
                found = workers.map(
                    lambda index: lesson(stack, index, training.rng(stage, 0, 0, index)),
                    range(scans),
                )
                return [one for one in found if np.isfinite(one.error)]

        def batch(epoch: int, step: int) -> Lesson:
            rng = training.rng(stage, epoch, step)
            return _stacked([sample(pool(), rng) for _ in range(effort.batch)])

        optimiser = muon_with_adam(rate * self.learning_rate, total, decay=0.05)
        loss, start = functools.partial(_loss, network), jax.device_get(start)
        return jax.device_get(train(loss, start, optimiser, batch, steps, training))


def _round(stack: Variables, index: int) -> Variables:
    return jax.tree.map(lambda rounds: np.asarray(rounds)[index], stack)


def _filled(done: list[Variables], count: int, skipped: int) -> Variables:
    """Stacked for a climb. The first ones stand in for those skipped, and the last for the rest."""
    order = [*range(skipped), *range(count - skipped)]
    return _stacked([done[min(index, len(done) - 1)] for index in order])


def _lesson(x: Picture, scale: Array, levels: list[Round], index: int) -> Lesson:
    """Of the round at ``index`` among those of all levels."""
    level, place = [(one, i) for one in levels for i in range(len(one.answer))][index]
    view, answer, _ = jax.tree.map(lambda stack: np.array(np.asarray(stack)[place]), level)
    truth = resized(x, len(answer)) / float(scale)
    errors = [np.mean((estimate - truth) ** 2) for estimate in (answer, view.planes[..., 0])]
    return Lesson(view, truth, np.min(errors))


def _cropped(lesson: Lesson, side: int, rng: np.random.Generator) -> Lesson:
    """Of a few random crops, more likely one with much to correct."""
    places = rng.integers(-side // 4, len(lesson.truth) - 3 * side // 4 + 1, (4, 2))
    places = np.clip(places, 0, len(lesson.truth) - side)
    windows = [np.s_[row : row + side, column : column + side] for row, column in places]
    errors = np.array([np.std(lesson.view.planes[w][..., 0] - lesson.truth[w]) for w in windows])
    window = windows[rng.choice(len(windows), p=(errors + 1e-9) / np.sum(errors + 1e-9))]
    return Lesson(
        lesson.view.replace(planes=lesson.view.planes[window]), lesson.truth[window], lesson.error
    )


def _turned(lesson: Lesson, rng: np.random.Generator, upset: float) -> Lesson:
    """Mirrored at random from left to right and, with the chance ``upset``, in any other way."""
    planes, truth = np.asarray(lesson.view.planes), lesson.truth
    context = np.array(lesson.view.context)
    across, down, transposed = rng.integers(2, size=3) * [1, *[rng.random() < upset] * 2]
    mirror = np.s_[:: 1 - 2 * down, :: 1 - 2 * across]
    planes, truth = (array[mirror].swapaxes(0, transposed) for array in (planes, truth))
    context[-2:] *= (-1) ** transposed, (-1) ** (across + down)
    return Lesson(View(planes, context), truth, lesson.error)


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def _loss(
    network: UNet, variables: Variables, batch: Lesson
) -> tuple[Array, tuple[dict[str, Array], Variables]]:
    """A crop's squared error counts against its whole image's, so that all doses count alike."""
    view, truth, usual = spread(batch)
    x, log_bound = network.run(variables, view)
    error = 0.9 * jnp.maximum(x, 0) + 0.1 * x - truth
    fit = jnp.log1p(jnp.mean(error**2, axis=(1, 2)) / (usual + 1e-6)).mean()
    miss = jnp.log(jnp.abs(jax.lax.stop_gradient(error)) + 1e-3) - log_bound
    bound = jnp.maximum(COVERAGE * miss, (COVERAGE - 1) * miss).mean()
    return fit + 0.1 * bound, ({}, {})
