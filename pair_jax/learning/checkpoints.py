"""Trees of arrays on disk, through orbax. A checkpoint is whole or absent, never half-written.

Orbax takes a path for a glob pattern, so it only ever sees a copy in the temporary folder.
"""

import contextlib
import hashlib
import json
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

if TYPE_CHECKING:
    import orbax.checkpoint as ocp

_EPOCH_KEYS = frozenset({"state", "history", "fingerprint"})
_LATE_READ = "Event loop is closed"
_DRAFT = re.compile(r"\.pair-jax-draft-[0-9a-f]{16}")
_ORBAX_FILE = re.compile(
    r"_CHECKPOINT_METADATA|_METADATA|_sharding|_strings\.json|commit_success\.txt"
    r"|array_metadatas/process_\d+|(ocdbt\.process_\d+/)?(manifest\.ocdbt|d/[0-9a-f]{32})"
)


@contextlib.contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """A hidden folder within ``folder``, to write in and then rename from.

    Raises:
        OSError: Anything in the block failed to write. The message is short, and names ``folder``.
    """
    draft = folder / f".pair-jax-draft-{secrets.token_hex(8)}"
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        draft.mkdir(parents=True)
        yield draft
    except OSError as error:
        cause = error.strerror or " ".join(str(error).split())[:120]
        failure = OSError(f"{folder}: cannot be written ({cause}). What it held is unchanged.")
        raise failure from None
    finally:
        with contextlib.suppress(OSError):
            for path in filter(is_draft, list(folder.iterdir())):  # and those that a kill left
                shutil.rmtree(path, ignore_errors=True)
            for path in made:
                path.rmdir()  # only if it is still empty


def is_draft(path: Path) -> bool:
    return bool(_DRAFT.fullmatch(path.name))


def write_tree(path: Path, tree: PyTree) -> None:
    """Save nested dicts of arrays as a new folder, and make sure that it reads back the same."""
    tree = jax.device_get(tree)
    with _scratch() as place:
        # Out of space, orbax buries the cause in pages of tracebacks. So try the space first.
        room = sum(np.asarray(array).nbytes for array in jax.tree.leaves(tree)) + 2**20
        place.write_bytes(bytes(room))
        place.unlink()
        try:
            _checkpointer().save(place, tree)
        except ValueError as error:  # as its storage words a failure to write
            raise OSError(str(error)) from error
        (place / "commit_success.txt").write_bytes(b"")  # It names the folder, and no run may.
        shutil.copytree(place, path, copy_function=_copy_durably)
    try:
        is_same = _contents(read_tree(path)) == _contents(tree)
    except ValueError:
        is_same = False
    if not is_same:
        raise OSError("what was written does not read back")


def read_tree(path: Path) -> PyTree:
    """Restore to host memory, so that the devices it was saved from do not matter."""
    try:
        with _scratch() as place:
            return _restore(shutil.copytree(path, place, copy_function=shutil.copyfile))
    except Exception as error:  # orbax and tensorstore raise many kinds, plain Exception too
        raise ValueError(
            f"The checkpoint {path} is missing or damaged. Copy the whole run folder again, "
            "or train again."
        ) from error


def holds(path: Path, keys: frozenset[str]) -> bool:
    """Whether ``path`` is a checkpoint with all these entries, which marks it as one of ours."""
    try:
        leaves = json.loads((path / "_METADATA").read_bytes())["tree_metadata"].values()
        return keys <= {leaf["key_metadata"][0]["key"] for leaf in leaves}
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        return False


def remove(path: Path, keys: frozenset[str]) -> None:
    """Remove a checkpoint that `holds` the keys. Links, and files that others put in it, stay."""
    if path.is_symlink() or not holds(path, keys):
        return
    emptied = set()
    for folder, _, names in os.walk(path):
        for name in (Path(folder, name).relative_to(path) for name in names):
            if _ORBAX_FILE.fullmatch(name.as_posix()):
                emptied |= set(name.parents)
                with contextlib.suppress(OSError):
                    (path / name).unlink()
    for name in sorted(emptied, reverse=True):
        with contextlib.suppress(OSError):
            (path / name).rmdir()


def newest_epoch(folder: Path, last: int) -> int:
    """That of the newest checkpoint in ``folder``, or 0, for a training that ends at ``last``.

    Raises:
        FileExistsError: Something else has the name of a checkpoint that is still to come.
    """
    if os.path.lexists(folder) and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Checkpoints are kept in a folder.")
    numbered = _numbered(folder)
    newest = max((n for n, path in numbered.items() if holds(path, _EPOCH_KEYS)), default=0)
    if taken := [path for epoch, path in numbered.items() if newest < epoch <= last]:
        raise FileExistsError(
            f"{min(taken)} has the name of an epoch's checkpoint, but is damaged or is something "
            "else. Move it away, or train into another folder."
        )
    return newest


def write_epoch(folder: Path, epoch: int, tree: PyTree) -> None:
    """Save a checkpoint, and only then drop older ones."""
    with drafting(folder) as draft:
        write_tree(draft / "epoch", tree)
        (draft / "epoch").rename(folder / str(epoch))
    for older, path in _numbered(folder).items():
        if older < epoch:
            remove(path, _EPOCH_KEYS)


def _numbered(folder: Path) -> dict[int, Path]:
    paths = folder.iterdir() if folder.is_dir() else ()
    return {int(path.name): path for path in paths if re.fullmatch("[1-9][0-9]*", path.name)}


def _checkpointer() -> "ocp.Checkpointer":
    """One that waits for no other process: the weights are the same on all, and one writes them."""
    import orbax.checkpoint as ocp  # slow to import, and the general model needs none

    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=index, active_processes={index}, barrier_sync_key_prefix=str(index)
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _restore(path: Path) -> PyTree:
    import orbax.checkpoint as ocp

    checkpointer = _checkpointer()
    layout = checkpointer.metadata(path).item_metadata.tree
    to_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
    # If one array fails, the reads of the others end later, each with a traceback of its own.
    report = sys.unraisablehook
    sys.unraisablehook = lambda stray: None if str(stray.exc_value) == _LATE_READ else report(stray)
    tree = checkpointer.restore(path, restore_args=to_numpy)
    sys.unraisablehook = report
    return tree


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(folder, "checkpoint")


def _copy_durably(source: str, target: str) -> None:
    with open(source, "rb") as old, open(target, "xb") as new:
        shutil.copyfileobj(old, new)
        new.flush()
        os.fsync(new.fileno())


def _contents(tree: PyTree) -> list[tuple[tuple[int, ...], bytes]]:
    arrays = map(np.asarray, jax.tree.leaves(tree))
    return [(array.shape, hashlib.sha256(array.tobytes()).digest()) for array in arrays]
