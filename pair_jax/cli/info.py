"""``pair-jax info``."""

import argparse
from typing import Any

import jax

from pair_jax.runs import run as runs
from pair_jax.runs.run import Run
from pair_jax.saving import read_config, settings_of


def run(options: argparse.Namespace) -> None:
    opened = Run.open(options.run)
    facts = describe(opened) | {"Format version": read_config(opened.folder)["format_version"]}
    width = max(map(len, facts))
    print("\n".join(f"{name:{width}}  {value}" for name, value in facts.items()))
    if scores := opened.read_json(runs.METRICS).get("scores"):
        print(f"\n{score_table(scores)}\n\nReport: {opened.folder / runs.REPORT}")


def describe(run: Run) -> dict[str, Any]:
    model, settings = run.model, run.settings
    fields = settings_of(model.architecture)
    own = [f"{name} {value}" for name, value in fields.items() if type(value) is int]
    numbers = sum(leaf.size for leaf in jax.tree.leaves(model))
    facts = {
        "Model": ", ".join([model.architecture.family, *own, f"{numbers:,} stored numbers"]),
        "Unknown": " × ".join(map(str, model.unknown_shape)),
        "Data": " × ".join(map(str, model.data_shape)),
        **run.application.facts(),
        "Calibrated": "yes" if model.calibration else "no, so there are no p-values or intervals",
    }
    if settings:
        source = settings.get("data") or settings.get("x") or "the built-in generator"
        facts["Preset"] = f"{settings.get('preset')}, seed {settings.get('seed')}"
        facts["Trained on"] = f"{settings.get('examples')} examples from {source}"
        if epochs := run.read_json(runs.HISTORY).get("pair", {}).get("epoch"):
            facts["Epochs"] = f"{epochs[-1]:g}"
    return facts


def score_table(scores: dict[str, Any]) -> str:
    """The relative error of each method on each mask, for each set."""
    lines = []
    for name, by_mask in scores.items():
        methods = list(by_mask["full"])
        title = f"RRE, {name} set"
        width = max(map(len, [title, *methods]))
        lines += ["", f"{title:{width}}" + "".join(f"{mask:>10}" for mask in by_mask)]
        for method in methods:
            errors = [row[method]["rre"] for row in by_mask.values()]
            cells = (f"{'-':>10}" if error is None else f"{error:10.3f}" for error in errors)
            lines.append(f"{method:{width}}" + "".join(cells))
    return "\n".join(lines[1:])
