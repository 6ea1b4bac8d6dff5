"""Trees of arrays on disk, through orbax. A checkpoint is whole or absent, never half-written."""

import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp


def _checkpointer() -> ocp.Checkpointer:
    """One that waits for no other process: the weights are the same on all, and one writes them."""
    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=index, active_processes={index}, barrier_sync_key_prefix=str(index)
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def write_tree(path: Path, tree: Any) -> None:
    """Save nested dicts of arrays. Orbax writes beside ``path`` and renames when done."""
    _checkpointer().save(path.resolve(), jax.device_get(tree))


def read_tree(path: Path) -> Any:
    """Restore to host memory, so that the devices it was saved from do not matter."""
    checkpointer = _checkpointer()
    try:
        layout = checkpointer.metadata(path.resolve()).item_metadata.tree
        to_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
        return checkpointer.restore(path.resolve(), restore_args=to_numpy)
    except Exception as error:  # orbax and tensorstore raise many kinds, plain Exception too
        raise ValueError(
            f"The checkpoint {path} is missing or damaged. Copy the whole run folder again, "
            "or train again."
        ) from error


def saved_epochs(folder: Path) -> list[int]:
    """The epochs with a finished checkpoint in ``folder``, in order."""
    return sorted(int(path.name) for path in folder.glob("*") if path.name.isdecimal())


def write_epoch(folder: Path, epoch: int, tree: Any) -> None:
    """Save a checkpoint, and only then drop older and interrupted ones."""
    write_tree(folder / str(epoch), tree)
    for path in folder.iterdir():
        if path.name != str(epoch) and path.name.partition(".")[0].isdecimal():
            shutil.rmtree(path)
