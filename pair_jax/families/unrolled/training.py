"""Training round by round on stored solves, so that no gradient passes through the physics.

Each round starts from a trained model's same round, or else from the last one's weights. It learns
on scans that the finished rounds have brought as far as it. Weights shared by all rounds would
chase their own changing errors.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.ct.synthetic.augment import resized
from pair_jax.ct.synthetic.scans import RandomScan
from pair_jax.families.unrolled.multigrid import COARSE_ROUNDS, MIDDLE_ROUNDS, Multigrid, Stop
from pair_jax.families.unrolled.network import Inputs, UNet
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.pool import Crops, Pool, Solves
from pair_jax.families.unrolled.reconstruction import Block, cleaned, solved
from pair_jax.families.unrolled.slices import Slice, Unrolled
from pair_jax.families.unrolled.subjects import Subjects
from pair_jax.learning.loop import LossValue, Training, initial_variables
from pair_jax.learning.stages import LATER_RATE, adapting_rate, train_stage
from pair_jax.numerics.arrays import Variables, as_batch_of_one, stacked
from pair_jax.numerics.devices import core_count
from pair_jax.numerics.operators import Operator
from pair_jax.progress import progress_bar
from pair_jax.trust.intervals import COVERAGE

_Item = TypeVar("_Item")
_POOL_PIXELS = 2**27


class Effort(NamedTuple):
    """Of one round: its share of the steps, the steps for each scan, and the crops in a step."""

    share: float
    steps_a_scan: float
    batch: int
    crop: int


COARSE = [Effort(1.0, 2, 8, 192), *(Effort(share, 2, 4, 192) for share in (0.9, 0.7, 0.6))]
MIDDLE = [Effort(0.8, 12, 6, 96), Effort(0.5, 10, 6, 96)]
FINEST = Effort(0.9, 15, 6, 96)
FIRST_VOLUME, _LATER_VOLUME = Effort(1.2, 40, 12, 64), Effort(0.35, 40, 12, 64)


class Begun(NamedTuple):
    """A scan of ``truth``, whose ``slices`` have been through so many rounds on their own grid."""

    truth: np.ndarray
    operator: Operator
    slices: Slice
    rounds: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainer:
    """Trains the rounds in their order.

    Attributes:
        steps: Of each round, in each epoch, give or take its share.
        batches: So many of the usual batches make a step, to fill an accelerator.
        scans: The factor on the number of scans for each step.
        start: Trained networks to adapt, in place of random ones.
    """

    multigrid: Multigrid
    subjects: Subjects
    training: Training
    steps: int
    learning_rate: float
    batches: int = 1
    scans: float = 1.0
    start: SizeFreeParams | None = None

    @property
    def volume_efforts(self) -> list[Effort]:
        """A round that starts from the one before has less to learn."""
        later = _LATER_VOLUME if self.start is None else FIRST_VOLUME
        return [FIRST_VOLUME, *[later] * (self.multigrid.rounds - 1)]

    def train(self) -> SizeFreeParams:
        coarse = self.train_coarse()
        return self.train_volume(self.train_fine(coarse, self.train_middle(coarse)))

    def train_coarse(self) -> Variables:
        side = min(self.subjects.side, 8 * self.multigrid.base // 3)  # so that both levels occur
        done: list[Variables] = []
        for number, effort in enumerate(COARSE):
            start, rate = self._start("coarse", number, done, effort)
            params = SizeFreeParams(
                coarse=_filled([*done, start], COARSE_ROUNDS), fine={}, volume={}
            )
            scan = functools.partial(self.subjects.outline, side)
            solves = functools.partial(self._stopped, params, Stop("coarse", number), scan, effort)
            done.append(self._train("coarse", number, effort, start, rate, solves))
        return jax.device_put(stacked(done))

    def train_middle(self, coarse: Variables) -> list[Variables]:
        """None of them, if the images are too small for a middle level and there is no start."""
        if self.subjects.side <= 4 * self.multigrid.base:
            return [_round(self.start.fine, i) for i in range(MIDDLE_ROUNDS)] if self.start else []
        done: list[Variables] = []
        for number, effort in enumerate(MIDDLE):
            start, rate = self._start("fine", number, done, effort)
            params = SizeFreeParams(
                coarse=coarse, fine=_filled([*done, start], MIDDLE_ROUNDS), volume={}
            )
            scan = self.subjects.large
            solves = functools.partial(self._stopped, params, Stop("fine", number), scan, effort)
            done.append(self._train("fine", number, effort, start, rate, solves))
        return done

    def train_fine(self, coarse: Variables, middle: list[Variables]) -> SizeFreeParams:
        """The rounds of a lone slice on its own grid."""

        def params(rounds: list[Variables]) -> SizeFreeParams:
            before = middle or [rounds[0]] * MIDDLE_ROUNDS
            fine = _filled([*before, *rounds], MIDDLE_ROUNDS + self.multigrid.rounds)
            return SizeFreeParams(coarse=coarse, fine=fine, volume={})

        return self._finest("fine", [FINEST] * self.multigrid.rounds, middle, params)

    def train_volume(self, lone: SizeFreeParams) -> SizeFreeParams:
        """With no slabs to learn from, they are the start's, or else ignore the neighbours."""
        blank = initial_variables(self.multigrid.volume, 0, Inputs.blank())["params"]
        alike = [
            {"params": blank | _round(lone.fine, MIDDLE_ROUNDS + index)["params"]}
            for index in range(self.multigrid.rounds)
        ]
        if self.subjects.slabs is None:
            volume = self.start.volume if self.start else stacked(alike)
            return jax.device_put(lone.replace(volume=volume))

        def params(rounds: list[Variables]) -> SizeFreeParams:
            return lone.replace(volume=_filled(rounds, self.multigrid.rounds))

        return self._finest("volume", self.volume_efforts, alike[:1], params)

    def _finest(
        self,
        name: str,
        efforts: list[Effort],
        before: list[Variables],
        params: Callable[[list[Variables]], SizeFreeParams],
    ) -> SizeFreeParams:
        """The same scans serve a network's rounds on this grid, as their start costs most."""
        done, begun, subjects = list[Variables](), list[Begun](), self.subjects
        first, scan_at, pixels = MIDDLE_ROUNDS, subjects.detailed, float(subjects.side**2)
        if name == "volume":
            first, scan_at, pixels = 0, subjects.slab, subjects.slab_pixels

        def solves(start: Variables, label: str) -> list[Solves]:
            known = jax.device_put(params([*done, start]))

            def begin(index: int, rng: np.random.Generator) -> Begun:
                return self._begin(known, *scan_at(index, rng))

            begun[:] = begun or self._scans(begin, _stage(name, first), efforts[0], pixels, label)
            for index, scan in enumerate(begun):
                begun[index] = self._advanced(known, scan, len(done))
            return [_solves_of(scan) for scan in begun]

        for number, effort in enumerate(efforts, first):
            start, rate = self._start(name, number, done or before, effort)
            found = functools.partial(solves, start)
            done.append(self._train(name, number, effort, start, rate, found))
        return jax.device_put(params(done))

    def timed(self, params: SizeFreeParams, scans: int, steps: int) -> tuple[float, float]:
        """The seconds of a scan and of a step for volumes, once both are compiled."""
        for _ in range(2):
            began, rngs = time.monotonic(), map(self.training.rng, range(scans))
            drawn = map(self.subjects.slab, range(scans), rngs)
            solves = [_solves_of(self._begin(params, *one)) for one in drawn]
        a_scan, rng = (time.monotonic() - began) / scans, self.training.rng(0)
        pool, times = Pool(solves, FIRST_VOLUME.crop, rng), []

        def batch_at(epoch: int, step: int) -> Crops:
            times.append(time.monotonic())
            return pool.draw(self.batches * FIRST_VOLUME.batch, 1, rng)

        network, once = self.multigrid.volume, Training(epochs=1, seed=0)
        fit = functools.partial(_loss, network)
        train_stage(network, [Inputs.blank()], fit, batch_at, once, steps=steps, learning_rate=1e-4)
        return a_scan, float(np.median(np.diff(times)))

    def _begin(self, params: SizeFreeParams, x: np.ndarray, scan: RandomScan) -> Begun:
        """As far as the first solve on the image's own grid. Every slice is to take all rounds."""
        unrolled = self._unrolled(params, scan.operator)
        slices = unrolled.start(*Block.of(scan.y, scan.deviation))
        slices = slices._replace(rounds=np.full(len(x), self.multigrid.rounds, np.int32))
        slices = next(solved(unrolled, [slices], 0))
        slices = slices._replace(weights=slices.scale)  # They are large, and no round reads them.
        return Begun(x, scan.operator, jax.device_get(slices), 0)

    def _advanced(self, params: SizeFreeParams, scan: Begun, rounds: int) -> Begun:
        unrolled, slices = self._unrolled(params, scan.operator), scan.slices
        for index in range(scan.rounds, rounds):
            answers = cleaned(unrolled, [slices], index, volume=len(scan.truth) > 1)
            slices = next(solved(unrolled, answers, index + 1))
        return scan._replace(slices=jax.device_get(slices), rounds=rounds)

    def _stopped(
        self,
        params: SizeFreeParams,
        stop: Stop,
        scan_at: Callable[[int, np.random.Generator], tuple[np.ndarray, RandomScan]],
        effort: Effort,
        label: str,
    ) -> list[Solves]:
        """Fresh scans of lone slices, as far as a round on one of the coarser grids."""
        params, number = jax.device_put(params), stop.round

        def one(index: int, rng: np.random.Generator) -> Solves:
            x, scan = scan_at(index, rng)
            unrolled = self._unrolled(params, scan.operator)
            scale, found = jax.device_get(unrolled.until(scan.y[0], scan.deviation[0], stop))
            levels = getattr(found, stop.network)
            rounds = [level.at(place) for level in levels for place in range(len(level.answer))]
            inputs = as_batch_of_one(jax.tree.map(np.array, rounds[number].inputs))
            truth = resized(x[0] / scale, inputs.planes.last.shape[-1])[None]
            return Solves(inputs, truth, np.ones(1, np.float32), np.zeros(1, np.float32))

        side = self.subjects.side // 2 if stop.network == "fine" else 2 * self.multigrid.base
        return self._scans(one, _stage(stop.network, number), effort, side**2, label)

    def _scans(
        self,
        one: Callable[[int, np.random.Generator], _Item],
        stage: int,
        effort: Effort,
        pixels: float,
        label: str,
    ) -> list[_Item]:
        wanted = self.scans * effort.share * self.steps * self.training.epochs / effort.steps_a_scan
        count, found = int(np.clip(wanted, 2, _POOL_PIXELS // pixels)), []
        with (
            progress_bar(f"{label}, scanning", count, show=self.training.progress) as advance,
            ThreadPoolExecutor(min(core_count(), 8)) as workers,
        ):
            rngs = (self.training.rng(stage, 0, 0, index) for index in range(count))
            for scan in workers.map(one, range(count), rngs):
                found.append(scan)
                advance()
        return found

    def _unrolled(self, params: SizeFreeParams, operator: Operator) -> Unrolled:
        return Unrolled(params.replace(levels=self.multigrid.levels(operator)), self.multigrid)

    def _start(
        self, name: str, number: int, done: list[Variables], effort: Effort
    ) -> tuple[Variables, float]:
        """A round's first weights, and the factor on its learning rate."""
        if self.start is not None:
            total = self._steps(effort) * self.training.epochs
            return _round(self.start[name], number), adapting_rate(total)
        if done:
            return done[-1], LATER_RATE
        network = getattr(self.multigrid, name)
        return initial_variables(network, self.training.seed, Inputs.blank()), 1

    def _steps(self, effort: Effort) -> int:
        return max(round(effort.share * self.steps), 1)

    def _train(
        self,
        name: str,
        number: int,
        effort: Effort,
        start: Variables,
        rate: float,
        solves: Callable[[str], list[Solves]],
    ) -> Variables:
        network, stage = getattr(self.multigrid, name), _stage(name, number)
        rounds = self.multigrid.rounds
        count = {"coarse": COARSE_ROUNDS, "fine": MIDDLE_ROUNDS + rounds, "volume": rounds}[name]
        label = f"{name} round {number + 1} of {count}"
        training = self.training.stage(f"{name}-{number + 1}", label)

        @functools.cache  # A round that resumes at its end needs none.
        def pool() -> Pool:
            scans = [scan for scan in solves(training.label) if _is_finite(scan)]
            return Pool(scans, effort.crop, training.rng(stage, 1))

        def batch_at(epoch: int, step: int) -> Crops:
            upset = 0.1 if name == "coarse" else 1  # Whole objects are mostly upright.
            return pool().draw(self.batches * effort.batch, upset, training.rng(stage, epoch, step))

        variables = train_stage(
            network,
            [Inputs.blank()],
            functools.partial(_loss, network),
            batch_at,
            training,
            steps=self._steps(effort),
            learning_rate=rate * self.learning_rate,
            start=start,
        )
        return jax.device_get(variables)


def _stage(network: str, number: int) -> int:
    """A number for each round, from which its random draws come."""
    return 3 * number + ("coarse", "fine", "volume").index(network)


def _round(stack: Variables, index: int) -> Variables:
    return jax.tree.map(lambda rounds: np.asarray(rounds)[index], stack)


def _filled(done: list[Variables], count: int) -> Variables:
    """Stacked for a pass, with the last one standing in for the rest."""
    return stacked([done[min(index, len(done) - 1)] for index in range(count)])


def _solves_of(scan: Begun) -> Solves:
    own, index = scan.slices, np.full(len(scan.truth), scan.rounds)
    inputs = jax.device_get(_inputs(own, index))
    scale, pedestal = np.maximum(own.scale, 1e-30), np.asarray(own.pedestal)
    truth = scan.truth / scale[:, None, None] + pedestal[:, None, None]
    return Solves(inputs, truth, scale, pedestal)


@jax.jit
@jax.vmap
def _inputs(own: Slice, index: jax.Array) -> Inputs:
    return own.inputs(index, None)


def _is_finite(scan: Solves) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(scan))


def _loss(network: UNet, variables: Variables, batch: Crops) -> LossValue:
    """A crop's squared error counts against its whole slice's, so that all doses count alike."""
    inputs, truth = batch.cut()
    found = network.run(variables, inputs)
    error = 0.9 * jnp.maximum(found.x, 0) + 0.1 * found.x - truth
    fit = jnp.log1p(jnp.mean(error**2, axis=(1, 2)) / (0.6 * batch.usual + 1e-6)).mean()
    miss = jnp.log(jnp.abs(jax.lax.stop_gradient(error)) + 1e-3) - found.log_bound
    bound = jnp.maximum(COVERAGE * miss, (COVERAGE - 1) * miss).mean()
    return fit + 0.1 * bound, ({}, {})
