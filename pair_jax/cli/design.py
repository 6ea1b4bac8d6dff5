"""``pair-jax design``."""

import argparse
import os
from pathlib import Path
from typing import Any

from pair_jax import files
from pair_jax.files.atomic import check_writable
from pair_jax.runs.run import Run
from pair_jax.trust.design import design


def run(options: argparse.Namespace) -> None:
    if options.out:
        check_writable(options.out)
        if Path(options.out).suffix.lower() not in (".txt", ".csv"):
            raise ValueError(f"{options.out}: the name of the list must end in .txt or .csv.")
    opened = Run.open(options.run)
    axis = opened.application.gap_axis(opened.model)
    length = opened.model.data_shape[axis]
    given = {
        name: _indices(text, length)
        for name in ("allowed", "measured")
        if (text := getattr(options, name)) is not None
    }
    chosen = design(opened.model, options.keep, axis=axis, progress=True, **given)
    print(
        f"Measure these {opened.application.slices}, counted from 0: {', '.join(map(str, chosen))}"
    )
    if options.out:
        files.write_text(options.out, "".join(f"{index}\n" for index in chosen))


def _indices(text: str, length: int) -> Any:
    is_file = os.path.exists(text) or any(character.isalpha() for character in text)
    return files.read_indices(text) if is_file else files.parse_ranges(text, length)
