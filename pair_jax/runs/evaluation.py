"""A run's report, with which training also ends."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import numpy as np

from pair_jax.core.pair import Pair
from pair_jax.inference.direct import invert
from pair_jax.report.evaluation import blind, evaluate
from pair_jax.report.page import run_page
from pair_jax.runs import folder
from pair_jax.runs.application import Application
from pair_jax.runs.examples import Arrays
from pair_jax.runs.settings import Effort, Training


class Trained(Protocol):
    """What a report reads of a `Run`."""

    folder: Path

    @property
    def model(self) -> Pair: ...

    @property
    def application(self) -> Application: ...

    @property
    def training(self) -> Training: ...

    def baselines(self) -> dict[str, Pair]: ...

    def describe(self, *, paths: bool) -> dict[str, str]: ...


def write_report(
    run: Trained, examples: Arrays, sources: Mapping[str, str], effort: Effort, progress: bool
) -> None:
    """Score the run, and write its page and its metrics. ``sources`` are facts for the page."""
    model, application = run.model, run.application
    sets, axis = application.sets(examples), application.gap_axis(model)
    shape = sets["test"][1].shape[1:]
    masks = {
        name: kept.reshape(-1, *[1] * (len(shape) - 1 - axis))
        for name, kept in application.masks(shape[axis]).items()
        if kept.any()
    }
    contenders = application.contenders(model)
    for name, baseline in run.baselines().items():
        contenders[f"encoder-decoder-{name}"] = blind(functools.partial(invert, baseline))
    contenders |= application.rivals(run.training, effort)
    sections = application.sections(model, effort)
    evaluation = evaluate(contenders, sets, masks, sections, progress=progress)
    histories = folder.read_json(run.folder, folder.HISTORY)
    title, facts = f"Run {run.folder.resolve().name}", {**run.describe(paths=False), **sources}
    page = run_page(title, facts, evaluation, sections, histories)
    metrics = {
        "examples": evaluation.counts,
        "scores": evaluation.scores,
        **{section.name: section.figures() for section in sections},
        "missing": {name: np.flatnonzero(~mask).tolist() for name, mask in masks.items()},
        "history": histories,
    }
    folder.write(
        run.folder, {folder.METRICS: folder.as_json(metrics), folder.REPORT: page.encode()}
    )
