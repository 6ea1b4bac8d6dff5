"""Train the general model again: ``python -m pair_jax.ct.retrain general.npz``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from pair_jax.core.pair import Pair
from pair_jax.ct.synthetic.phantoms import phantoms
from pair_jax.ct.synthetic.scans import scanner
from pair_jax.families.unrolled.fit import fit_size_free
from pair_jax.family import Preset
from pair_jax.fitting import fit
from pair_jax.general import general_model, pack, shipped
from pair_jax.learning.loop import Training
from pair_jax.learning.task import Task
from pair_jax.retraining.denoiser import general_denoiser, with_cone_network
from pair_jax.runs.process import keep_compiled_programs, keep_freed_memory

_SPECIMENS_A_SCAN = 10  # of a volume


def _fit_general(task: Task, *, from_scratch: bool) -> Pair:
    """Going further, the fine network ends halfway from its start, which beats either end."""
    model = fit_size_free(task, from_scratch=from_scratch)
    if from_scratch:
        return model
    fine = jax.tree.map(lambda a, b: (a + b) / 2, general_model().params.fine, model.params.fine)
    return model.replace(params=model.params.replace(fine=fine))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m pair_jax.ct.retrain", description=__doc__)
    parser.add_argument("out", type=Path, help="the archive to write; the same call resumes")
    for name, default in {"specimens": 1000, "size": 512, "epochs": 5}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    what = parser.add_mutually_exclusive_group()
    for name, text in {
        "further": "go on from the shipped weights, with other specimens",
        "denoiser": "train its half for other physics",
        "finisher": "of that half, train only the network for cone beams",
    }.items():
        what.add_argument(f"--{name}", action="store_true", help=text)
    options = parser.parse_args(arguments)
    if options.out.exists():
        parser.error(f"{options.out} exists. Remove it, or name another file.")
    keep_freed_memory()
    keep_compiled_programs()
    checkpoints = options.out.with_suffix(".checkpoints")
    if options.denoiser or options.finisher:
        training = Training(epochs=options.epochs, seed=0, checkpoints=checkpoints, progress=True)
        half = (
            shipped("plug-and-play")
            if options.finisher
            else general_denoiser(options.specimens, training)
        )
        scans = max(options.specimens // _SPECIMENS_A_SCAN, 1)
        return pack(with_cone_network(half, scans, training), options.out)
    model = fit(
        phantoms(options.specimens, size=options.size, kind="general", seed=2 * options.further),
        forward=scanner(options.size, 0),
        preset=Preset("default", _fit_general, physics="projector"),
        from_scratch=not options.further,
        epochs=options.epochs,
        checkpoints=checkpoints,
        progress=True,
    )
    pack(model, options.out)
