"""What was estimated about a recording, in words and as a picture."""

from collections.abc import Mapping

import numpy as np

Found = Mapping[str, np.ndarray]
"""One sample's `Nuisance`, under the names that ``reconstruct`` writes."""

_FAULTS = {
    "reversed": ("with the polarity reversed", "#e0a030"),
    "dead": ("left out as dead", "#404040"),
    "wild": ("left out as wild", "#c8553d"),
}


def findings(found: Found) -> list[str]:
    """A phrase for each thing that is not neutral."""
    if "filter" not in found:
        return []
    said, taps, shifts = [], found["filter"], found["shifts"]
    if (scale := float(found["scale"])) != 1:
        said.append(f"the data are about {scale:.2g} times those of training")
    for name in ("source", "receiver"):
        if ((gains := found[f"{name}_gains"]) != 1).any():
            said.append(f"{name} gains from {gains.min():.2f} to {gains.max():.2f}")
    if shifts.any():
        said.append(f"shots mistimed by {shifts.min():+.1f} to {shifts.max():+.1f} samples")
    if np.count_nonzero(taps) > 1:
        said.append("another wavelet")
    for name, (words, _) in _FAULTS.items():
        if (traces := found[name]).any():
            count = int(traces.sum())
            said.append(f"{count} trace{'s' * (count > 1)} {words}{_whose(traces)}")
    return said


def _whose(traces: np.ndarray) -> str:
    sources, receivers = np.nonzero(traces)
    if len(sources) <= 3:
        pairs = (f"source {s}, receiver {r}" for s, r in zip(sources, receivers, strict=True))
        return f" ({'; '.join(pairs)})"
    for name, indices in (("receiver", receivers), ("source", sources)):
        if len(own := np.unique(indices)) <= min(5, len(indices) // 4):
            return f" ({name}{'s' * (len(own) > 1)} {', '.join(map(str, own))})"
    return ""


def drawn(found: Found, missing: np.ndarray, wavelet: np.ndarray | None) -> str:
    """``wavelet`` is that of training. Without it, the filter itself is shown."""
    from matplotlib.colors import ListedColormap  # slow to import, and words need none
    from matplotlib.figure import Figure

    from pair_jax.report.figures import figure_uri

    figure = Figure(figsize=(11, 2.3), layout="constrained")
    shots, receivers, shifts, source, faults = figure.subplots(1, 5)
    shots.plot(found["source_gains"], ".-")
    shots.set(title="Source gains", xlabel="source")
    for index, gains in enumerate(found["receiver_gains"]):
        receivers.plot(gains, ".", label=f"spread {index}")
    receivers.set(title="Receiver gains", xlabel="receiver")
    if len(found["receiver_gains"]) > 1:
        receivers.legend(fontsize=7)
    shifts.plot(found["shifts"], ".-")
    shifts.set(title="Shifts, in samples", xlabel="source")
    taps, half = found["filter"], len(found["filter"]) // 2
    if wavelet is None:
        source.plot(np.arange(-half, half + 1), taps)
    else:
        shown = min(2 * int(np.argmax(np.abs(wavelet))) + 4, len(wavelet))
        source.plot(wavelet[:shown], color="#999", label="training")
        source.plot(np.convolve(wavelet, taps)[half:][:shown], label="estimated")
        source.legend(frameon=False, fontsize=7, loc="upper left", handlelength=1)
    source.set(title="Filter" if wavelet is None else "Wavelet", xlabel="sample")
    colours = {"missing": "#d8d8d8"} | {name: colour for name, (_, colour) in _FAULTS.items()}
    kinds = missing, *(found[name] for name in _FAULTS)
    codes = np.max([code * traces for code, traces in enumerate(kinds, 1)], axis=0)
    palette = ListedColormap(["white", *colours.values()])
    faults.imshow(codes, cmap=palette, vmin=-0.5, vmax=4.5, aspect="auto", interpolation="nearest")
    for name, colour in colours.items():
        faults.plot([], [], "s", color=colour, label=name)
    faults.legend(frameon=False, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))
    faults.set(title="Traces", xlabel="receiver", ylabel="source")
    return figure_uri(figure)
