"""The tables that a run's report also has, measured anew on a copy of the run."""

import shutil
import tempfile
from typing import Any

import pair_jax as pj
from benchmarks.common import Table
from pair_jax.report.page import METHOD_TITLES

_TRUST = {
    "flagged": ("familiar flagged", ".0%"),
    "ood_flagged": ("unfamiliar flagged", ".0%"),
    "auroc": ("AUROC", ".3f"),
    "coverage": ("coverage", ".1%"),
    "half_width": ("half-width", ".3g"),
    "relative_width": ("width", ".2f"),
    "rank_correlation": ("rank", ".2f"),
}


def scores(run: pj.Run) -> Table:
    """RRE / SSIM of every method under every mask, on the test and the unfamiliar examples."""
    sets = _measured(run, "scores")
    yield ["Set", "Method", *sets["test"]]
    for name, by_mask in sets.items():
        rows = by_mask.values()
        for method in by_mask["full"]:
            cells = (" / ".join(_cell(row[method][k]) for k in ("rre", "ssim")) for row in rows)
            yield [name, METHOD_TITLES.get(method, method), *cells]
        if "tv" in by_mask["full"]:
            yield [name, "RRE over TV's", *(row["lsi"]["rre"] / row["tv"]["rre"] for row in rows)]


def trust(run: pj.Run) -> Table:
    """How often the diagnostics flag, and how well the intervals cover."""
    by_mask = _measured(run, "trust")["masks"]
    yield ["", *by_mask]
    for key, (title, form) in _TRUST.items():
        if key in by_mask["full"]:
            yield [title, *(_cell(row[key], form) for row in by_mask.values())]


def bounds(run: pj.Run) -> Table:
    """The paper's three bounds beside what is observed."""
    found = _measured(run, "trust")["bounds"]
    yield [f"Under {found['mask']}", "Observed", "Bound", "Largest term", "Vacuous"]
    for name in ("completion", "error", "residual"):
        bound = found[name]
        sizes = (_cell(bound[key], ".3g") for key in ("observed", "value"))
        yield [name, *sizes, bound["dominant"], "yes" if bound["vacuous"] else "no"]


def _measured(run: pj.Run, part: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        unneeded = shutil.ignore_patterns("training")
        copy = shutil.copytree(run.folder, f"{scratch}/run", ignore=unneeded)
        metrics = pj.Run(copy).evaluate(progress=True)
    if part not in metrics:
        raise SystemExit(f"{run.folder} is not calibrated, so its report has no part on {part}.")
    return metrics[part]


def _cell(value: float | None, form: str = ".3f") -> str:
    return "–" if value is None else format(value, form)
