"""Each command: its parsed flags go to the library, and it returns the text to print."""

from typing import Any

import numpy as np

from pair_jax import runs
from pair_jax.runs import applications
from pair_jax.runs.run import Run


def train(
    application: str,
    out: str | None,
    distributed: bool,
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    **flags: Any,
) -> str:
    if distributed or (coordinator, processes, process_id) != (None, None, None):
        runs.join_cluster(coordinator, processes, process_id)
    kind = applications.class_of(application)
    problem = kind(**{flag.field: flags.pop(flag.field) for flag in kind.flags})
    run = runs.train(problem, out, progress=True, **flags)
    return "" if run is None else _scores(run)


def simulate(run: str, unknowns: str, out: str, **flags: Any) -> str:
    return f"Wrote data of shape {Run(run).simulate(unknowns, out, **flags)} to {out}"


def reconstruct(run: str, observed: str, out: str, report: str | None, **flags: Any) -> str:
    done = Run(run).reconstruct(observed, out, report=report, progress=True, **flags)
    count = done.resumed + len(done.misfit)
    misfit = "" if done.failed.all() else f" (median misfit {np.nanmedian(done.misfit):.3f})"
    page = f"\nReport: {report}" if report else ""
    return f"Wrote {count} estimate{'s' * (count > 1)} to {out}{misfit}{page}"


def evaluate(run: str, **flags: Any) -> str:
    (opened := Run(run)).evaluate(progress=True, **flags)
    return _scores(opened)


def design(run: str, keep: int, **flags: Any) -> str:
    chosen = ", ".join(map(str, (opened := Run(run)).design(keep, progress=True, **flags)))
    return f"Measure these {opened.application.slices}, counted from 0: {chosen}"


def info(run: str) -> str:
    opened = Run(run)
    facts = opened.describe() | {"Format version": str(opened.format_version)}
    width = max(map(len, facts))
    text = "\n".join(f"{name:{width}}  {value}" for name, value in facts.items())
    return f"{text}\n\n{_scores(opened)}" if opened.metrics.get("scores") else text


def _scores(run: Run) -> str:
    """The relative error of each method on each mask, for each set."""
    lines = []
    for name, by_mask in run.metrics["scores"].items():
        methods = list(by_mask["full"])
        title = f"RRE, {name} set"
        width = max(map(len, [title, *methods]))
        lines.append(f"{title:{width}}" + "".join(f"{mask:>10}" for mask in by_mask))
        for method in methods:
            errors = [row[method]["rre"] for row in by_mask.values()]
            cells = (f"{'-':>10}" if error is None else f"{error:10.3f}" for error in errors)
            lines.append(f"{method:{width}}" + "".join(cells))
        lines.append("")
    return "\n".join([*lines, f"Report: {run.report}"])
