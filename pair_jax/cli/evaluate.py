"""``pair-jax evaluate``, with which training also ends."""

import argparse
import functools
from typing import Any

import numpy as np

from pair_jax import ct, files
from pair_jax.cli import runs
from pair_jax.cli.examples import check_images, sinograms
from pair_jax.cli.info import describe, score_table
from pair_jax.cli.runs import Run
from pair_jax.ct.protocol import NOISE
from pair_jax.ct.tuning import tuned_tv
from pair_jax.files.atomic import check_writable
from pair_jax.inference.direct import invert
from pair_jax.inference.lsi import lsi
from pair_jax.learning.masks import long_axes
from pair_jax.report.evaluation import Method, Sets, blind, evaluate
from pair_jax.report.page import run_page

# Training draws its noise from its own seed, which is rarely one of these.
_NOISE_SEEDS = {"test": 1001, "ood": 1002}


def run(options: argparse.Namespace) -> None:
    opened = Run.open(options.run)
    check_writable(opened.folder / runs.REPORT)
    examples = opened.read_examples()
    if opened.projector:
        size = opened.projector.geometry.size
        if options.data:
            dataset = files.read_dataset(options.data, size=size)
            examples["test"] = dataset.train if dataset.test is None else dataset.test
            if dataset.ood is not None:
                examples["ood"] = dataset.ood
        if options.ood:
            examples["ood"] = files.read_images(options.ood, size=size)
        for name, images in examples.items():
            check_images(f"The {name} set", images)
    else:
        for name, source in (("test", options.data), ("ood", options.ood)):
            if source:
                examples[name], examples[f"{name}_data"] = _read_pairs(opened, source)
    if "test" not in examples:
        raise ValueError(f"{opened.folder} keeps no test examples. Give some with --data.")
    sources = {"Tested on": options.data, "Unfamiliar examples": options.ood}
    write_report(opened, examples, {name: path for name, path in sources.items() if path})


def write_report(
    run: Run, examples: dict[str, np.ndarray], sources: dict[str, str] | None = None
) -> None:
    """Score the run, write its two report files, and print the table."""
    projector, shape = run.projector, run.model.data_shape
    sets = {
        name: (x, sinograms(projector, x, seed) if projector else examples[f"{name}_data"])
        for name, seed in _NOISE_SEEDS.items()
        if (x := examples.get(name)) is not None
    }
    axis = len(shape) - 1 if projector else long_axes(shape)[-1]
    masks = {
        name: mask.reshape(-1, *[1] * (len(shape) - 1 - axis))
        for name, mask in ct.standard_masks(shape[axis]).items()
        if mask.any()
    }
    evaluation = evaluate(_methods(run), sets, masks, progress=True)
    facts = describe(run) | (sources or {})
    if projector:
        facts["Noise in the tests"] = f"{NOISE:.0%} of each complete sinogram's norm"
    histories = run.read_json(runs.HISTORY)
    page = run_page(f"Run {run.folder.resolve().name}", facts, evaluation, histories)
    metrics = {
        "examples": evaluation.counts,
        "scores": evaluation.scores,
        "missing": {name: np.flatnonzero(~mask).tolist() for name, mask in masks.items()},
        "history": histories,
    }
    run.write_json(runs.METRICS, metrics)
    files.write_text(run.folder / runs.REPORT, page)
    print(score_table(evaluation.scores))
    print(f"\nReport: {run.folder / runs.REPORT}")


def _methods(run: Run) -> dict[str, Method]:
    methods = {
        "lsi": blind(lambda y, mask: lsi(run.model, y, mask).x),
        "pair": blind(functools.partial(invert, run.model)),
    }
    for name, baseline in run.baselines().items():
        methods[f"encoder-decoder-{name}"] = blind(functools.partial(invert, baseline))
    if projector := run.projector:

        def tv(sets: Sets, mask: np.ndarray) -> dict[str, Any]:
            count = 3 if run.settings.get("preset") == "quick" else 12
            tuned = tuned_tv(projector, sets, mask, tuning_images=count)
            return {name: (x, {"weight": weight}) for name, (x, weight) in tuned.items()}

        methods |= {"tv": tv, "fbp": blind(functools.partial(ct.fbp, projector))}
    return methods


def _read_pairs(run: Run, source: str) -> tuple[np.ndarray, np.ndarray]:
    x, y = (
        files.orient(files.read_array(f"{source}:{key}"), shape, what=f"{source}:{key}")[0]
        for key, shape in (("x", run.model.unknown_shape), ("y", run.model.data_shape))
    )
    if len(x) != len(y):
        raise ValueError(f"{source}: x has {len(x)} examples but y has {len(y)}.")
    return np.asarray(x, np.float32), np.asarray(y, np.float32)
