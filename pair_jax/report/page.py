"""The HTML pages: a run's report, and a look at one reconstruction job."""

from collections.abc import Mapping, Sequence

import jinja2
import numpy as np

from pair_jax.report.evaluation import Evaluation, Example, Score, Section
from pair_jax.report.figures import loss_curves, picture, value_range
from pair_jax.report.nuisance import Found, drawn, findings

METHOD_TITLES = {
    "lsi": "PAIR + LSI",
    "pair": "PAIR, direct",
    "encoder-decoder-full": "Encoder-decoder for full",
    "encoder-decoder-random": "Encoder-decoder for random",
    "encoder-decoder-block": "Encoder-decoder for block",
    "tv": "TV",
    "fbp": "FBP",
}
SET_TITLES = {"test": "In distribution", "ood": "Out of distribution"}
_THUMBNAIL = 128  # pixels along a side: a larger image gets more room
_ERROR_SHARE = 0.25  # of the truth's range: where the colour of an error saturates

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("pair_jax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def run_page(
    title: str,
    facts: Mapping[str, object],
    evaluation: Evaluation,
    sections: Sequence[Section],
    histories: Mapping[str, Mapping[str, Sequence[float]]],
) -> str:
    masks = {name: f"{mask.sum()} of {mask.size}" for name, mask in evaluation.masks.items()}
    sets = [
        {
            "title": SET_TITLES.get(name, name),
            "count": evaluation.counts[name],
            "scores": scores,
            "best": {mask: _best(row) for mask, row in scores.items()},
            **_pictures(evaluation.examples[name], evaluation.masks),
        }
        for name, scores in evaluation.scores.items()
    ]
    methods = {name: METHOD_TITLES.get(name, name) for name in evaluation.scores["test"]["full"]}
    curves = loss_curves(histories) if histories.get("pair") else None
    parts = {s.name: {**s.figures(), "pictures": s.pictures()} for s in sections}
    return render(
        "run.html",
        parts=parts,
        title=title,
        facts=facts,
        masks=masks,
        methods=methods,
        sets=sets,
        curves=curves,
    )


def reconstruction_page(
    title: str,
    facts: Mapping[str, object],
    samples: Sequence[Mapping[str, np.ndarray]],
    wavelet: np.ndarray | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """Each sample has ``observed``, with NaN in the gaps, and ``x``, ``y`` and ``misfit``."""
    rows = [
        {
            "observed": picture(sample["observed"], value_range(sample["observed"])),
            "x": picture(sample["x"], value_range(sample["x"])),
            "y": picture(sample["y"], value_range(sample["observed"])),
            "misfit": float(sample["misfit"]),
            "p_value": sample.get("p_value"),
            "flagged": sample.get("flagged"),
            "spread": _spread(sample),
            "nuisance": _nuisance(sample, wavelet),
        }
        for sample in samples
    ]
    return render("reconstruction.html", title=title, facts=facts, rows=rows, warnings=warnings)


def render(template: str, **content: object) -> str:
    page = _templates.get_template(template).render(content)
    # A file's name need not be valid text.
    return page.encode(errors="backslashreplace").decode()


def _nuisance(sample: Found, wavelet: np.ndarray | None) -> tuple[str, str | None] | None:
    if "filter" not in sample or np.isnan(sample["misfit"]):
        return None
    said, missing = findings(sample), np.asarray(np.isnan(sample["observed"]).all(axis=-1))
    figure = drawn(sample, missing, wavelet) if said or missing.any() else None
    return "; ".join(said) or "nothing differs from training", figure


def _spread(sample: Mapping[str, np.ndarray]) -> tuple[str, str] | None:
    """A title and a picture for the intervals or, failing those, the ensemble's deviation."""
    if "upper" in sample:
        title, values = "90% interval, ±", (sample["upper"] - sample["lower"]) / 2
    elif "std" in sample:
        title, values = "Deviation", sample["std"]
    else:
        return None
    return title, picture(values, (0, value_range(values)[1]), "magma")


def _best(row: Mapping[str, Score]) -> Score:
    def values(metric: str) -> list[float]:
        return [value for score in row.values() if (value := score[metric]) is not None]

    return {"rre": min(values("rre"), default=None), "ssim": max(values("ssim"), default=None)}


def _pictures(example: Example, masks: Mapping[str, np.ndarray]) -> dict[str, object]:
    limits = value_range(example.x)
    error_limits = 0.0, _ERROR_SHARE * (limits[1] - limits[0])
    return {
        "is_detailed": example.x.ndim == 2 and min(example.x.shape) > _THUMBNAIL,
        "truth": picture(example.x, limits),
        "data": {
            name: picture(np.where(mask, example.y, np.nan), value_range(example.y))
            for name, mask in masks.items()
        },
        "estimates": {
            mask: {
                method: (picture(x, limits), picture(np.abs(x - example.x), error_limits, "magma"))
                for method, x in row.items()
            }
            for mask, row in example.estimates.items()
        },
    }
