"""The files of a run folder, beside the saved model."""

import contextlib
import dataclasses
import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import files
from pair_jax.files.atomic import replacing
from pair_jax.runs import applications
from pair_jax.runs.application import Application
from pair_jax.runs.examples import Arrays
from pair_jax.runs.flags import TRAINING, check_fields
from pair_jax.runs.private_paths import concealed, revealed
from pair_jax.runs.settings import Training
from pair_jax.saving import CONFIG

SETTINGS = "run.json"
HISTORY = "history.json"
METRICS = "metrics.json"
REPORT = "report.html"
EXAMPLES = "examples.npz"
CHECKPOINTS = "training"
BASELINES = "baselines"


def entries(folder: Path) -> list[Path]:
    """All that a run has or may come to have."""
    model = (CONFIG, "checkpoint", *(path.name for path in folder.glob("checkpoint-[0-9]*")))
    beside = (SETTINGS, HISTORY, METRICS, REPORT, EXAMPLES, CHECKPOINTS, BASELINES)
    return [folder / name for name in (*model, *beside)]


@contextlib.contextmanager
def guarding(folder: Path) -> Iterator[None]:
    """Within it, no output replaces the run's own files or anything that was read."""
    with files.guarded():
        for entry in entries(folder):
            files.protect(entry)
        yield


def read_settings(folder: Path) -> tuple[Application, Training] | None:
    """None for a model that was saved from Python."""
    if not (content := read_json(folder, SETTINGS)):
        return None
    try:
        application = applications.class_of(content["application"]).from_json(content)
        names = [field.name for field in dataclasses.fields(Training) if field.name in content]
        training = Training(**{name: content[name] for name in names})
        check_fields(application, application.flags, limits=False)
        check_fields(training, TRAINING, limits=False)
        if training.preset is None or training.seed is None:
            raise ValueError("it has no preset or no seed")
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise damaged(folder, SETTINGS, cause) from error
    return application.with_paths(revealed), training


def settings_json(application: Application, training: Training) -> bytes:
    own = application.with_paths(concealed).to_json()
    return as_json({"application": application.name, **dataclasses.asdict(training), **own})


def read_json(folder: Path, name: str) -> dict[str, Any]:
    if not (folder / name).exists():
        return {}
    try:
        return dict(json.loads((folder / name).read_text(encoding="utf-8-sig")))
    except (RecursionError, TypeError, ValueError) as error:
        raise damaged(folder, name) from error


def as_json(content: Mapping[str, object]) -> bytes:
    text = json.dumps(content, indent=2, allow_nan=False, default=lambda number: number.item())
    return f"{text}\n".encode()


def read_examples(folder: Path) -> Arrays:
    if not (folder / EXAMPLES).exists():
        return {}
    try:
        with (folder / EXAMPLES).open("rb") as file:
            return dict(np.load(file))
    except Exception as error:  # a broken zip file surfaces as many exception types
        raise damaged(folder, EXAMPLES) from error


def as_npz(examples: Arrays) -> bytes:
    file = io.BytesIO()
    np.savez_compressed(file, **examples)  # type: ignore[arg-type]
    return file.getvalue()


@contextlib.contextmanager
def replacing_together(folder: Path, contents: Mapping[str, bytes]) -> Iterator[None]:
    """Write these files aside, and put them in place only if all that and the block succeed."""
    try:
        with contextlib.ExitStack() as stack:
            for name, content in contents.items():
                file = stack.enter_context(replacing(folder / name, own=True))
                file.write(content)
                file.flush()
            yield
    except OSError as error:
        first = error
        while isinstance(first.__cause__, OSError):
            first = first.__cause__
        if first.strerror is None:  # it is worded for the user already
            raise first from first.__cause__
        raise OSError(
            f"{folder}: cannot be written ({first.strerror}). What it held is unchanged."
        ) from error


def write(folder: Path, contents: Mapping[str, bytes]) -> None:
    with replacing_together(folder, contents):
        pass


def damaged(folder: Path, name: str, cause: str = "") -> ValueError:
    detail = f" ({cause[:300].rstrip('.')})" if cause else ""
    return ValueError(f"{folder / name} is damaged{detail}. Copy the whole run folder again.")
