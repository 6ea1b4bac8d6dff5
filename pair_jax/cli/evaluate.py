"""``pair-jax evaluate``, with which training also ends."""

import argparse
import functools

import numpy as np

from pair_jax import files
from pair_jax.cli.info import describe, score_table
from pair_jax.files.atomic import check_writable
from pair_jax.inference.direct import invert
from pair_jax.inference.lsi import lsi
from pair_jax.report.ensembles import Ensembles
from pair_jax.report.evaluation import Method, Section, blind, evaluate
from pair_jax.report.page import run_page
from pair_jax.report.trust import Trust
from pair_jax.runs import run as runs
from pair_jax.runs.applications import Ct, Seismic
from pair_jax.runs.applications.base import Arrays
from pair_jax.runs.run import Run


def run(options: argparse.Namespace) -> None:
    opened = Run.open(options.run)
    check_writable(opened.folder / runs.REPORT)
    if options.mlsi and not isinstance(opened.application, Seismic):
        raise ValueError("--mlsi needs a seismic run. For CT, use reconstruct --method mlsi.")
    examples = opened.read_examples()
    for name, source in (("test", options.data), ("ood", options.ood)):
        if source:
            examples |= opened.application.read_examples(opened.model, name, source)
    if "test" not in examples:
        raise ValueError(f"{opened.folder} keeps no test examples. Give some with --data.")
    sources = {"Tested on": options.data, "Unfamiliar examples": options.ood}
    given = {name: path for name, path in sources.items() if path}
    write_report(opened, examples, given, slow=options.tv, mlsi=(options.mlsi, options.iterations))


def write_report(
    run: Run,
    examples: Arrays,
    sources: dict[str, str] | None = None,
    *,
    brief: bool = False,
    slow: bool = False,
    mlsi: tuple[int, int] = (0, 0),
) -> None:
    """Score the run, write its two report files, and print the table.

    Args:
        brief: Leave out the sections on trust.
        slow: Include the rivals that take longer than training.
        mlsi: On how many models to run M-LSI, and for how many iterations.
    """
    model, application = run.model, run.application
    sets, length = application.sets(examples), model.data_shape[application.gap_axis(model)]
    masks = {
        name: run.mask_of(kept) for name, kept in application.masks(length).items() if kept.any()
    }
    sections: list[Section] = []
    if isinstance(application, Seismic):
        sections.append(Ensembles(model, application.forward() if mlsi[0] else None, *mlsi))
    if model.calibration and not brief:
        sections.append(
            Trust(model, application.forward() if isinstance(application, Ct) else None)
        )
    evaluation = evaluate(_methods(run) | application.rivals(slow=slow), sets, masks, sections)
    histories = run.read_json(runs.HISTORY)
    facts = describe(run) | (sources or {})
    page = run_page(f"Run {run.folder.resolve().name}", facts, evaluation, sections, histories)
    metrics = {
        "examples": evaluation.counts,
        "scores": evaluation.scores,
        **{section.name: section.figures() for section in sections},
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
    return methods
