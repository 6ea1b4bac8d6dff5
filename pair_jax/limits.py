"""The limit of every size that an argument or a saved run can set. It imports nothing slow."""

import numbers
import os

RANGES = {
    "angles": (1, 100_000),  # of a CT scan
    "batch_size": (1, 2**30),  # never more than there are examples
    "count": (0, 1_000_000),  # of generated examples
    "data_blocks": (1, 16),
    "data_latent": (1, 2**30),
    "entries": (1, 2**28),  # of one unknown, or of its data
    "epochs": (1, 1_000_000),
    "iterations": (0, 1_000_000),
    "latent": (1, 2**24),
    "latent_channels": (1, 4096),
    "layers": (1, 64),
    "levels": (1, 12),
    "masks": (1, 10_000),
    "rays": (1, 65_536),
    "rounds": (1, 64),
    "rows": (1, 65_536),  # of a cone beam's detector
    "samples": (2, 100_000),
    "seed": (0, 2**63 - 1),
    "size": (1, 16_384),  # pixels along the side of a CT image
    "slices": (1, 16_384),
    "steps": (1, 100_000_000),
    "unknown_blocks": (1, 16),
    "unknown_latent": (1, 2**30),
    "width": (1, 8192),
}
"""The least and the most of each whole number, by its name."""
_OTHERS = 1, 2**31 - 1


def check(name: str, value: object) -> None:
    """Refuse what is not a whole number within the range for ``name``.

    >>> check("rounds", 10**9)
    Traceback (most recent call last):
    ValueError: rounds must be a positive whole number, at most 64, got 1000000000.
    """
    least, most = RANGES.get(name, _OTHERS)
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= int(value) <= most):  # type: ignore[call-overload]
        kind = "a positive whole number" if least == 1 else f"a whole number, {least} or more"
        raise ValueError(f"{name} must be {kind}, at most {most:,}, got {repr(value)[:40]}.")


def require_memory(size: int, what: str, remedy: str, device: int | None = None) -> None:
    """Refuse at once ``size`` bytes that could only end with the process killed.

    Args:
        device: An accelerator's memory, if they are to be held there.
    """
    if device and size > device:
        raise ValueError(
            f"{what} need {size / 2**30:,.1f} GiB, past the limit of the device's memory, "
            f"{device / 2**30:,.1f} GiB. {remedy}."
        )
    try:
        import resource

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ImportError, OSError, ValueError):  # Windows does not tell
        return
    if size > (most := installed if allowed < 0 else min(installed, allowed)):
        raise ValueError(
            f"{what} need {size / 2**30:,.1f} GiB, past the limit of this machine's memory, "
            f"{most / 2**30:,.1f} GiB. {remedy}."
        )
