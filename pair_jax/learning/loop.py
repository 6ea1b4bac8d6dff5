"""The jitted optax step and the resumable loop around it."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Callable
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import optax
from jaxtyping import PyTree

from pair_jax import limits
from pair_jax.learning import checkpoints
from pair_jax.learning.examples import chunks
from pair_jax.numerics.arrays import Array, Scalar, Variables
from pair_jax.numerics.devices import (
    device_memory,
    everywhere,
    is_accelerated,
    is_leader,
    wait_for_all,
)
from pair_jax.numerics.streams import ahead
from pair_jax.progress import WHOLE, Span, progress_bar

History = dict[str, list[float]]
LossValue = tuple[Scalar, tuple[dict[str, Scalar], Variables]]
"""The value, then the terms to log and the collections that were updated."""
Loss = Callable[[Variables, PyTree], LossValue]
"""Of the variables and a batch."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """How a fit is run, whatever the model.

    Attributes:
        epochs: Passes over the examples. Zero leaves the choice to the family.
        fingerprint: Identifies the data and settings, so that only the same fit resumes.
        span: The part of the whole fit that this takes, by which the time left is told.
        on_epoch: Called with the history so far, after each epoch and on resuming.
    """

    epochs: int
    seed: int
    checkpoints: Path | None = None
    fingerprint: bytes = b"\0"
    label: str = "Training"
    progress: bool = False
    span: Span = WHOLE
    on_epoch: Callable[[History], None] | None = None

    def rng(self, *position: int) -> np.random.Generator:
        """Randomness that depends on the seed and the position alone, as resuming needs."""
        return np.random.default_rng([self.seed, len(position), *position])

    def stage(self, folder: str, label: str = "", span: Span = WHOLE) -> "Training":
        """For one of several networks, with a folder for its checkpoints and a part of the time."""
        checkpoints = self.checkpoints and self.checkpoints / folder
        start, end = (self.span[0] + part * (self.span[1] - self.span[0]) for part in span)
        label = f"{self.label} {label}".strip()
        return dataclasses.replace(self, checkpoints=checkpoints, label=label, span=(start, end))

    def with_epochs(self, default: int) -> "Training":
        return dataclasses.replace(self, epochs=self.epochs or default)

    def lasting(self, steps: int, count: int, size: int, most: int) -> tuple["Training", int]:
        """This training and its steps in an epoch: about ``steps`` in all, if it has no epochs."""
        steps_per_epoch = -(-count // size)
        if self.epochs:
            return self, steps_per_epoch
        epochs = -(-steps // steps_per_epoch)
        return dataclasses.replace(self, epochs=min(epochs, most)), -(-steps // epochs)

    def batch_indices(self, count: int, size: int, epoch: int, step: int) -> np.ndarray:
        """A batch of this epoch's shuffle. The last one wraps round, to keep one shape."""
        order = self.rng(epoch).permutation(count)
        return order[np.arange(step * size, (step + 1) * size) % count]


def fingerprint(settings: object, *arrays: np.ndarray | None) -> bytes:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for array in arrays:
        for part in () if array is None else chunks(array):
            digest.update(part.data)
    return digest.digest()


def initial_variables(module: nn.Module, seed: int, *inputs: PyTree) -> Variables:
    # The default generator takes many seconds to compile for so many layers.
    key = jax.random.key(seed, impl="rbg")
    initialise = jax.jit(lambda key: module.init(key, *inputs))
    count = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(initialise.eval_shape(key)))
    size = 16 * count  # each has a gradient and the optimiser's moments
    limits.require_memory(size, f"{count:,} weights", "Choose smaller networks", device_memory())
    return dict(initialise(key))


def make_step(loss: Loss, optimiser: optax.GradientTransformation) -> Callable[..., PyTree]:
    """``step(variables, optimiser_state, batch)``: both updated, and the terms to log."""

    # Every device holds the whole batch, and the loss picks its share of it with `spread`.
    sharding = everywhere() if jax.device_count() > 1 else None

    @functools.partial(
        jax.jit, donate_argnums=(0, 1), in_shardings=sharding, out_shardings=sharding
    )
    def step(
        variables: Variables, state: PyTree, batch: PyTree
    ) -> tuple[Variables, PyTree, dict[str, Array]]:
        (value, (terms, updated)), gradient = jax.value_and_grad(
            lambda params: loss({**variables, "params": params}, batch), has_aux=True
        )(variables["params"])
        updates, state = optimiser.update(gradient, state, variables["params"])
        params = optax.apply_updates(variables["params"], updates)
        return {**variables, **updated, "params": params}, state, {"loss": value, **terms}

    return step


def train(
    loss: Loss,
    variables: Variables,
    optimiser: optax.GradientTransformation,
    batch_at: Callable[[int, int], PyTree],
    steps_per_epoch: int,
    training: Training,
) -> Variables:
    """Minimise ``loss`` over ``variables["params"]``, continuing from the newest checkpoint.

    ``batch_at(epoch, step)`` must depend on its arguments alone: then a resumed run ends with the
    same parameters as one that was never stopped.

    Raises:
        FloatingPointError: The loss or a parameter is no longer finite.
    """
    step = make_step(loss, optimiser)
    done, (variables, state), history = _resume(
        training, (variables, jax.jit(optimiser.init)(variables["params"]))
    )
    notify = training.on_epoch or (lambda history: None)
    notify(history)
    total, skipped = training.epochs * steps_per_epoch, done * steps_per_epoch
    bar = progress_bar(
        training.label, total, done=skipped, show=training.progress, span=training.span
    )
    with bar as advance:
        for epoch in range(done, training.epochs):
            log: list[dict[str, Array]] = []
            batches = map(functools.partial(batch_at, epoch), range(steps_per_epoch))
            # A CPU has no core to spare for the next batch.
            for index, batch in enumerate(ahead(batches) if is_accelerated() else batches):
                variables, state, terms = step(variables, state, batch)
                log.append(terms)
                # Look at the step before, so that the device never waits for the host.
                value = float(log[max(index - 1, 0)]["loss"])
                _require_finite(value, epoch, training)
                advance(note=f"(epoch {epoch + 1} of {training.epochs}, loss {value:.4g})")
            _require_finite((log[-1], variables), epoch, training)
            _extend_history(history, jax.device_get(log), epoch)
            _save(training, epoch + 1, (variables, state), history)
            notify(history)
    return jax.device_put(jax.device_get(variables))


def _extend_history(history: History, log: list[dict[str, PyTree]], epoch: int) -> None:
    """Add each term's mean over every tenth of the epoch."""
    for steps in np.array_split(np.arange(len(log)), min(len(log), 10)):
        history.setdefault("epoch", []).append(epoch + (int(steps[-1]) + 1) / len(log))
        for name in log[0]:
            history.setdefault(name, []).append(float(np.mean([log[i][name] for i in steps])))


def _require_finite(tree: PyTree, epoch: int, training: Training) -> None:
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        return
    kept = ""
    if training.checkpoints and epoch:
        kept = f" The last good checkpoint, of epoch {epoch}, is kept in {training.checkpoints}."
    raise FloatingPointError(
        f"Training stopped in epoch {epoch + 1}: the loss became NaN or infinite.{kept} "
        "Look for extreme values in the data, or lower the learning rate."
    )


def _save(training: Training, epoch: int, state: PyTree, history: History) -> None:
    if training.checkpoints and is_leader():
        tree = {
            "state": {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state))},
            "history": {name: np.asarray(values) for name, values in history.items()},
            "fingerprint": np.frombuffer(training.fingerprint, np.uint8),
        }
        checkpoints.write_epoch(training.checkpoints, epoch, tree)
    wait_for_all(f"epoch {epoch}")


def _resume(training: Training, fresh: PyTree) -> tuple[int, PyTree, History]:
    folder = training.checkpoints
    if folder is None or not (epoch := checkpoints.newest_epoch(folder, training.epochs)):
        return 0, fresh, {}
    tree = checkpoints.read_tree(folder / str(epoch))
    leaves = [jax.numpy.array(tree["state"][str(i)]) for i in range(len(tree["state"]))]
    shapes = [[np.shape(leaf) for leaf in some] for some in (leaves, jax.tree.leaves(fresh))]
    if tree["fingerprint"].tobytes() != training.fingerprint or shapes[0] != shapes[1]:
        raise ValueError(
            f"The checkpoint in {folder} comes from other data or settings. Resume with the same "
            "ones, or train into another folder."
        )
    if epoch > training.epochs:
        raise ValueError(
            f"The checkpoint in {folder} is of epoch {epoch}, past the {training.epochs} "
            "asked for. Ask for at least as many."
        )
    history = {name: values.tolist() for name, values in tree["history"].items()}
    return epoch, jax.tree.unflatten(jax.tree.structure(fresh), leaves), history
