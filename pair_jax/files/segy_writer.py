"""Traces to a SEG-Y file, of revision 1 with IEEE samples."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .provenance import MARK

SUFFIXES = (".sgy", ".segy")
CENTIMETRES = -100  # as a header's scalar
_IEEE, _METRES, _LARGEST = 5, 1, 2**15 - 1


def save_segy(
    file: BinaryIO,
    traces: Float[np.ndarray, "ensembles traces samples"],
    interval: int,
    headers: Mapping[str, ArrayLike],
    lines: Sequence[str],
) -> None:
    """``headers`` has a value, or one for each trace, under names of ``segyio.TraceField``."""
    import segyio

    ensemble, length = traces.shape[1:]
    count = len(traces := traces.reshape(-1, length))
    if not 0 < interval <= _LARGEST or length > _LARGEST:
        raise ValueError(
            f"SEG-Y's headers cannot hold {length} samples at an interval of {interval}. Write "
            ".npy instead."
        )
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = _IEEE, range(length), count
    given: dict[str, ArrayLike] = {
        "TRACE_SEQUENCE_FILE": np.arange(1, count + 1),
        "TRACE_SAMPLE_COUNT": length,
        "TRACE_SAMPLE_INTERVAL": interval,
        "TraceIdentificationCode": np.where(np.isnan(traces).all(axis=1), 2, 1),
        **headers,
    }
    fields = [getattr(segyio.TraceField, name) for name in given]
    rows = np.round([np.broadcast_to(v, count) for v in given.values()]).astype(int).T.tolist()
    with tempfile.TemporaryDirectory() as folder:  # segyio writes only by name
        path = Path(folder, "traces.sgy")
        with segyio.create(str(path), spec) as out:
            out.text[0] = segyio.tools.create_text_header(
                dict(enumerate([*lines, MARK.upper()], 1))
            )
            out.bin.update(hdt=interval, dto=interval, mfeet=_METRES, rev=1, trflag=1)
            out.bin.update(ntrpr=ensemble, nart=0)
            for index, row in enumerate(rows):
                out.header[index] = dict(zip(fields, row, strict=True))
                out.trace[index] = np.nan_to_num(traces[index]).astype(np.float32)
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)
