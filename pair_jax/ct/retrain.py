"""Train the general model again: ``python -m pair_jax.ct.retrain general.npz``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from pair_jax.ct.acquisitions import scanner
from pair_jax.ct.denoiser import general_denoiser
from pair_jax.ct.phantoms import phantoms
from pair_jax.families.size_free.general import pack
from pair_jax.fitting import fit
from pair_jax.process import keep_compiled_programs, keep_freed_memory


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m pair_jax.ct.retrain", description=__doc__)
    parser.add_argument("out", type=Path, help="the archive to write; the same call resumes")
    for name, default in {"specimens": 1000, "size": 512, "epochs": 5}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    parser.add_argument("--denoiser", action="store_true", help="train its half for other physics")
    options = parser.parse_args(arguments)
    if options.out.exists():
        parser.error(f"{options.out} exists. Remove it, or name another file.")
    keep_freed_memory()
    keep_compiled_programs()
    if options.denoiser:
        checkpoints = options.out.with_suffix(".checkpoints")
        return pack(general_denoiser(options.specimens, options.epochs, checkpoints), options.out)
    model = fit(
        phantoms(options.specimens, size=options.size, kind="general"),
        forward=scanner(options.size, 0),
        from_scratch=True,
        epochs=options.epochs,
        checkpoints=options.out.with_suffix(".checkpoints"),
        progress=True,
    )
    pack(model, options.out)


if __name__ == "__main__":
    main()
