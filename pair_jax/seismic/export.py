"""Velocity models and gathers as SEG-Y, with their positions in the headers."""

from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from pair_jax.files.segy import DEPTH_SECTION
from pair_jax.files.segy_writer import CENTIMETRES, save_segy
from pair_jax.seismic.survey import Survey


def save_velocities(survey: Survey, file: BinaryIO, models: np.ndarray) -> None:
    """A trace for each column of cells, and an inline for each model."""
    count, _, columns = models.shape
    lines, places = np.indices((count, columns)).reshape(2, -1)
    # Programs show the interval's microseconds as milliseconds, and so millimetres as metres.
    unit, factor = ("MM", 1000) if survey.spacing < 32 else ("CM", 100)
    headers: dict[str, ArrayLike] = {
        **dict.fromkeys(("FieldRecord", "INLINE_3D"), lines + 1),
        **dict.fromkeys(("TraceNumber", "CDP", "CROSSLINE_3D"), places + 1),
        "CDP_X": 100 * survey.spacing * places,
        "SourceGroupScalar": CENTIMETRES,
    }
    text = [
        DEPTH_SECTION,
        "P VELOCITY IN M/S. THE FIRST SAMPLE IS AT DEPTH 0",
        f"CELLS OF {survey.spacing:g} M. THE SAMPLE INTERVAL IS IN {unit}",
        "MODEL: BYTES 189-192. COLUMN: 193-196. DISTANCE IN CM: 181-184",
    ]
    save_segy(file, models.swapaxes(1, 2), round(factor * survey.spacing), headers, text)


def save_gathers(survey: Survey, file: BinaryIO, data: np.ndarray) -> None:
    """The data of one model, as a batch of one."""
    if len(data) > 1:
        raise ValueError(f"A SEG-Y file holds the data of one model, not {len(data)}. Write .npy.")
    shots, receivers = np.indices(survey.data_shape[:2]).reshape(2, -1)
    wells, levels = divmod(shots, len(survey.source_depths))
    headers: dict[str, ArrayLike] = {
        "FieldRecord": shots + 1,
        "TraceNumber": receivers + 1,
        "SourceX": 100 * np.take(survey.wells, wells),
        "GroupX": 100 * np.take(survey.wells, 1 - wells),
        "SourceDepth": 100 * np.take(survey.source_depths, levels),
        "ReceiverGroupElevation": -100 * np.take(survey.receiver_depths, receivers),
        **dict.fromkeys(("SourceGroupScalar", "ElevationScalar"), CENTIMETRES),
    }
    text = ["PAIR-JAX CROSS-WELL GATHERS, SIMULATED"]
    save_segy(file, data[0], round(1e6 * survey.interval), headers, text)
