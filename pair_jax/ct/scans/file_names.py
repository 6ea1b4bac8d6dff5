"""What the numbers in the names of projections say: their order, and perhaps their angles."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from pair_jax.ct.scans.angles import typical_step

NUMBER = re.compile(r"([-+]?)(\d+(?:[.,p]\d+)?)")


@dataclasses.dataclass(frozen=True)
class _Column:
    """The numbers at one place of all the names."""

    values: np.ndarray
    is_angle: bool  # by its unit, its fractions or its signs

    @property
    def is_counter(self) -> bool:
        return not self.is_angle and bool((np.diff(np.sort(self.values)) == 1).all())


def angles_in_names(paths: list[Path]) -> np.ndarray | None:
    """Those of the only numbers that are written as angles are, and that span such an arc."""
    found = [one.values for one in _columns(paths) if one.is_angle]
    found = [values for values in found if np.ptp(values) > 1 and np.abs(values).max() <= 1080]
    return found[0] if len(found) == 1 else None


def in_order(paths: list[Path], angles: np.ndarray | None) -> list[Path]:
    """Each at the place of its own angle in the list, if the names hold those angles.

    Otherwise they are in the order of their counter, or failing that of their angles.
    """
    columns = _columns(paths)
    leading = [one for one in columns if one.is_counter] + [one for one in columns if one.is_angle]
    order = np.argsort(leading[0].values, kind="stable") if leading else np.arange(len(paths))
    if angles is not None and len(angles) == len(paths):
        for values in (one.values[order] for one in columns if not one.is_counter):
            if np.abs(np.sort(values) - np.sort(angles)).max() <= typical_step(angles) / 2:
                ranks = np.argsort(np.argsort(angles, kind="stable"))
                order = order[np.argsort(values, kind="stable")][ranks]
                break
    return [paths[index] for index in order]


def _columns(paths: list[Path]) -> list[_Column]:
    """Those that vary."""
    rows = [list(NUMBER.finditer(path.stem.lower())) for path in paths]
    if len({len(row) for row in rows}) > 1:
        return []
    return [one for one in map(_column, zip(*rows, strict=True)) if np.ptp(one.values)]


def _column(found: tuple[re.Match[str], ...]) -> _Column:
    sizes = np.array([float(re.sub("[,p]", ".", one[2])) for one in found])
    is_minus = np.array([one[1] == "-" for one in found])
    # A hyphen that every name has, straight after a word or a number, only separates.
    is_minus &= not (is_minus.all() and found[0].string[: found[0].start()][-1:].isalnum())
    has_unit = re.match(r"[ _]?(deg|°)", found[0].string[found[0].end() :])
    has_fraction = not all(one[2].isdigit() for one in found)
    return _Column(
        np.where(is_minus, -sizes, sizes), bool(has_unit or has_fraction or any(is_minus))
    )
