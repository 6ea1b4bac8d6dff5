"""Each command: its parsed flags go to the library, and it returns the text to print."""

from typing import Any

import numpy as np

import pair_jax as pj
from pair_jax import runs
from pair_jax.numerics.devices import is_leader
from pair_jax.runs import applications
from pair_jax.runs.run import Run


def train(application: str, out: str | None, **flags: Any) -> str:
    _join_cluster(flags)
    kind = applications.class_of(application)
    problem = kind(**{flag.field: flags.pop(flag.field) for flag in kind.flags})
    run = runs.train(problem, out, progress=True, **flags)
    return "" if run is None else _scores(run)


def simulate(run: str | None, unknowns: str | None, out: str, **flags: Any) -> str:
    if run is not None and unknowns is not None:
        return f"Wrote data of shape {Run(run).simulate(unknowns, out, **flags)} to {out}"
    if run is not None or flags["noise"] is not None:
        raise ValueError("Give both RUN and UNKNOWNS. A raw scan to try takes only -o and --seed.")
    angles, rows, rays = pj.ct.simulate_scan(out, seed=flags["seed"])
    return f"Wrote a raw scan of {angles} angles, {rows} rows and {rays} rays to {out}"


def reconstruct(
    run: str | None, observed: str | None, out: str, report: str | None, **flags: Any
) -> str:
    if run is None:
        raise ValueError("Name the data to reconstruct, as in: reconstruct scan.h5 -o volume.tif")
    _join_cluster(flags)
    # One name alone is that of the data.
    solve, data = (runs.reconstruct, run) if observed is None else (Run(run).reconstruct, observed)
    done = solve(data, out, report=report, progress=True, **flags)  # type: ignore[operator]
    if not is_leader():
        return ""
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


def _join_cluster(flags: dict[str, Any]) -> None:
    """It takes its own flags out."""
    place = [flags.pop(name) for name in ("coordinator", "processes", "process_id")]
    if flags.pop("distributed") or place != [None] * 3:
        runs.join_cluster(*place)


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
