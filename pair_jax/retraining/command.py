"""Train the general model again: ``python -m pair_jax.ct.retrain general.npz --minutes 600``."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from pair_jax.general import pack
from pair_jax.learning.loop import Training
from pair_jax.retraining.denoiser import general_denoiser
from pair_jax.retraining.size_free import general_size_free
from pair_jax.retraining.specimens import Specimens
from pair_jax.runs.process import keep_freed_memory

_NUMBERS = {
    "minutes": (600, "about how long to train the half for CT"),
    "size": (512, "pixels along a side of its largest scans"),
    "epochs": (5, "checkpoints in each round; with --denoiser, they set the time"),
    "specimens": (None, "different slices to learn from (default: no limit; --denoiser: 1000)"),
    "seed": (0, "of the objects and their scans"),
}
_SWITCHES = {
    "further": "go on from the shipped weights, with other specimens",
    "volumes": "train only the rounds that see across slices, and keep the other shipped ones",
    "denoiser": "train the half for other physics",
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m pair_jax.ct.retrain", description=__doc__)
    parser.add_argument("out", type=Path, help="the archive to write; the same call resumes")
    for name, (default, text) in _NUMBERS.items():
        text += "" if default is None else " (default: %(default)s)"
        parser.add_argument(f"--{name}", type=int, default=default, help=text)
    for name, text in _SWITCHES.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    options = parser.parse_args(arguments)
    if options.out.exists():
        parser.error(f"{options.out} exists. Remove it, or name another file.")
    if options.denoiser and (options.further or options.volumes):
        parser.error("--further and --volumes are for the half for CT, and not for --denoiser.")
    if min(options.minutes, options.epochs, options.specimens or 1) < 1 or options.size < 32:
        parser.error(
            "--size must be 32 or more, and --minutes, --epochs and --specimens 1 or more."
        )
    keep_freed_memory()
    training = Training(
        epochs=options.epochs,
        seed=options.seed + 2 * options.further,
        checkpoints=options.out.with_suffix(".checkpoints"),
        fingerprint=json.dumps(
            {name: vars(options)[name] for name in _NUMBERS | _SWITCHES}
        ).encode(),
        progress=True,
    )
    if options.denoiser:
        return pack(general_denoiser(options.specimens or 1000, training), options.out)
    images = Specimens(options.size, training.seed, options.specimens)
    known = {"further": options.further, "volumes": options.volumes}
    pack(general_size_free(images, training, options.minutes, **known), options.out)
