"""Training the two networks on stored rounds, so that no gradient passes through the physics.

Each epoch reconstructs fresh scans with the weights so far, and keeps what the network was shown.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pair_jax.families.size_free.ladder import Ladder
from pair_jax.families.size_free.network import CONTEXT, UNet, View
from pair_jax.families.size_free.objects import Picture, resized, varied
from pair_jax.inference.intervals import COVERAGE
from pair_jax.learning.examples import Examples
from pair_jax.learning.loop import Training, initial_variables, train
from pair_jax.learning.optimiser import muon_with_adam
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.devices import core_count, spread
from pair_jax.numerics.operators import Operator, Rehearsing

Acquire = Callable[[Picture, int, np.random.Generator], tuple[Operator, np.ndarray, np.ndarray]]
"""A random measurement of an image, with the scanner of that number: operator, data and weights."""

_CROP, _CROPS = 96, 6
_WHOLE = (6, 2)  # images of the coarsest level in a batch, and of the next
LARGEST = 512  # the networks are local, so larger scans would teach them nothing more
SCANNERS = (0, 0, 1, 0, 0, 2, 0, 0, 1, 0)
_COARSE_STEPS_FOR_A_SCAN, _FINE_STEPS_FOR_A_SCAN = 1.6, 22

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
    """A round, or a batch of them. ``error`` is the mean squared error that the network left."""

    view: View
    truth: Float[np.ndarray, "*batch height width"]
    error: Float[np.ndarray, "*batch"]


@dataclasses.dataclass(frozen=True)
class Course:
    """How both networks are trained: the coarse one first, as the fine one starts from it."""

    ladder: Ladder
    images: Sequence[Picture]
    acquire: Acquire
    training: Training
    steps: int
    learning_rate: float

    @property
    def side(self) -> int:
        return min(len(self.images[0]), LARGEST)

    def train_coarse(self) -> Variables:
        side, steps = min(self.side, 8 * self.ladder.base // 3), -(-self.steps // 3)
        count = max(round(steps / _COARSE_STEPS_FOR_A_SCAN), 2)

        def lessons(variables: Variables, index: int, rng: np.random.Generator) -> list[Lesson]:
            image = resized(self.images[int(rng.integers(len(self.images)))], side)
            x = varied(image, side, rng, detail=False)
            return self._lessons(variables, None, x, int(index % 5 == 4), rng)

        def batch(pool: list[Lesson], rng: np.random.Generator) -> list[Lesson]:
            sides = sorted({len(lesson.truth) for lesson in pool})
            levels = ([one for one in pool if len(one.truth) == side] for side in sides)
            return [
                _stacked([_turned(level[i], rng, 0.2) for i in rng.integers(len(level), size=size)])
                for level, size in zip(levels, _WHOLE, strict=False)
            ]

        return self._train("coarse", self.ladder.coarse, steps, count, lessons, batch)

    def train_fine(self, coarse: Variables) -> Variables:
        count = max(round(self.steps / _FINE_STEPS_FOR_A_SCAN), 2)
        crop = min(_CROP, self.side)

        def lessons(variables: Variables, index: int, rng: np.random.Generator) -> list[Lesson]:
            kind = SCANNERS[index % len(SCANNERS)]
            image = self.images[int(rng.integers(len(self.images)))]
            x = varied(image, max(self.side >> kind, crop), rng, detail=True)
            found = self._lessons(coarse, variables, x, kind, rng)
            return [lesson for lesson in found if len(lesson.truth) >= crop]

        def batch(pool: list[Lesson], rng: np.random.Generator) -> list[Lesson]:
            sides = np.array([len(lesson.truth) for lesson in pool])
            chosen = rng.choice(len(pool), _CROPS, p=sides / sides.sum())
            return [_stacked([_turned(_cropped(pool[i], crop, rng), rng, 1) for i in chosen])]

        return self._train("fine", self.ladder.fine, self.steps, count, lessons, batch)

    def _lessons(
        self,
        coarse: Variables,
        fine: Variables | None,
        x: Picture,
        kind: int,
        rng: np.random.Generator,
    ) -> list[Lesson]:
        operator, y, weights = self.acquire(x, kind, rng)
        levels = self.ladder.levels(operator)
        found, lessons = jax.device_get(climb(self.ladder, coarse, fine, levels, y, weights)), []
        for level in found.coarse if fine is None else found.fine:
            truth = resized(x, level.answer.shape[-1]) / found.scale
            for planes, context, answer in zip(*jax.tree.leaves(level)[:3], strict=True):
                error = np.mean((answer - truth) ** 2)
                lessons += [Lesson(View(planes, context), truth, error)] * bool(np.isfinite(error))
        return lessons

    def _train(
        self,
        name: str,
        network: UNet,
        steps: int,
        scans: int,
        lessons: Callable[[Variables, int, np.random.Generator], list[Lesson]],
        batch: Callable[[list[Lesson], np.random.Generator], list[Lesson]],
    ) -> Variables:
        training, stage = self.training, int(name == "fine")
        training = dataclasses.replace(
            training,
            checkpoints=training.checkpoints and training.checkpoints / name,
            label=f"{training.label} the {name} network",
        )
        pool: list[Lesson] = []

        def renew(epoch: int, variables: Variables) -> None:
            pool.clear()
            count, variables = -(-scans // training.epochs), jax.device_get(variables)

            def scan(index: int) -> list[Lesson]:
                return lessons(
                    variables, epoch * count + index, training.rng(stage, epoch, 0, index)
                )

            with ThreadPoolExecutor(min(core_count(), 8)) as workers:
                pool.extend(lesson for found in workers.map(scan, range(count)) for lesson in found)

        blank = View(np.zeros((1, 8, 8, 4), np.float32), np.zeros((1, CONTEXT), np.float32))
        steps_per_epoch = -(-steps // training.epochs)
        return train(
            functools.partial(_loss, network),
            initial_variables(network, training.seed, blank),
            muon_with_adam(self.learning_rate, steps_per_epoch * training.epochs, decay=0.05),
            lambda epoch, step: batch(pool, training.rng(stage, epoch, step)),
            steps_per_epoch,
            training,
            before_epoch=renew,
        )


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


def _stacked(lessons: list[Lesson]) -> Lesson:
    return jax.tree.map(lambda *parts: np.stack(parts), *lessons)


def _loss(
    network: UNet, variables: Variables, batch: list[Lesson]
) -> tuple[Array, tuple[dict[str, Array], Variables]]:
    """A crop's squared error counts against its whole image's, so that all doses count alike."""
    fits, bounds = [], []
    for view, truth, usual in spread(batch):
        x, log_bound = network.run(variables, view)
        error = 0.9 * jnp.maximum(x, 0) + 0.1 * x - truth
        fits.append(jnp.log(jnp.mean(error**2, axis=(1, 2)) + usual + 1e-6).mean())
        miss = jnp.log(jnp.abs(jax.lax.stop_gradient(error)) + 1e-3) - log_bound
        bounds.append(jnp.maximum(COVERAGE * miss, (COVERAGE - 1) * miss).mean())
    return jnp.mean(jnp.array(fits) + 0.1 * jnp.array(bounds)), ({}, {})
