"""Every command's flags."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pair_jax import __version__


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pair-jax",
        description="Train once on complete data, then reconstruct from whatever was measured.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pair-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_train(_command(commands, "train", "train a model and write its report"))

    simulate = _run_command(commands, "simulate", "make noisy data from unknowns")
    simulate.add_argument("unknowns", metavar="UNKNOWNS", help="a file, or a folder of images")
    simulate.add_argument("-o", "--out", required=True, help="where the data go")
    simulate.add_argument("--noise", type=_share, default=0.1, help="relative (default: 0.1)")
    simulate.add_argument("--seed", type=_whole(0), default=0, help="of the noise (default: 0)")

    _add_reconstruct(_run_command(commands, "reconstruct", "estimate unknowns from data with gaps"))

    evaluate = _run_command(commands, "evaluate", "write RUN/report.html and RUN/metrics.json")
    evaluate.add_argument("--data", help="images to test on (default: those kept in the run)")
    evaluate.add_argument("--ood", help="unfamiliar images to test on")

    _run_command(commands, "info", "describe a run")
    return parser


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}."
    return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)


def _run_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = _command(commands, name, summary)
    parser.add_argument("run", metavar="RUN", type=_folder, help="the run folder")
    return parser


def _add_train(train: argparse.ArgumentParser) -> None:
    applications = train.add_subparsers(dest="application", required=True, metavar="APPLICATION")
    ct = _command(applications, "ct", "computed tomography, from images alone")
    ct.add_argument(
        "--data",
        help="a file, a folder of images, or a folder with train.*, test.* and ood.* "
        "(default: built-in phantoms)",
    )
    ct.add_argument("--size", type=_whole(8, 256), help="pixels along a side (default: 52)")
    ct.add_argument("--phantoms", choices=["mix"], help="the built-in phantoms (default: mix)")
    pairs = _command(applications, "pairs", "any inverse problem, from pairs and no physics")
    pairs.add_argument("--x", help="the unknowns, with examples along the first axis")
    pairs.add_argument("--y", help="their complete data")
    for parser in (ct, pairs):
        add = parser.add_argument
        add("--preset", choices=["default", "quick", "paper", "linear"], help="the model")
        add("--out", metavar="RUN", type=_folder, help="a new folder (default: runs/APPLICATION)")
        add("--epochs", type=_whole(1), help="passes over the examples (default: the preset's)")
        add("--width", type=_whole(1), help="the networks' channels (default: the preset's)")
        add("--seed", type=_whole(0), help="(default: 0)")
        add("--resume", action="store_true", help="continue the run in --out, with its settings")


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("observed", metavar="OBSERVED", help="one sample or a batch; NaN means missing")
    add("-o", "--out", required=True, help=".npy, .tif or .mat for the estimates; .npz for all")
    add("--method", choices=["lsi", "pair", "fbp", "tv"], default="lsi", help="(default: lsi)")
    add("--missing", metavar="RANGES", help="missing angles, counted from 0, as in 60:105,170")
    add("--mask", metavar="FILE", help="1 where measured: for each angle, entry or sample's entry")
    add("--angles", metavar="FILE", help="the degrees of OBSERVED's columns, if not all the run's")
    add("--report", metavar="PAGE.html", help="also write a page that shows the first samples")
    add("--noise", type=_share, help="lsi: the relative noise level (default: estimated)")
    add("--robust", action="store_true", default=None, help="lsi: find and drop corrupt entries")
    add("--space", choices=["y", "x"], help="lsi: the latent space to search (default: y)")
    add("--iterations", type=_whole(0), help="lsi: of L-BFGS, for the paper preset (default: 10)")
    add("--weight", type=_positive, help="tv: its weight (default: from the noise)")


def _folder(text: str) -> Path:
    return Path(text).expanduser()


def _number(kind: type, allowed: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


def _whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    limit = f" to {most}" if most < 2**31 - 1 else ""
    return _number(int, lambda n: least <= n <= most, f"a whole number from {least}{limit}")


_share = _number(float, lambda value: 0 <= value <= 1, "a share from 0 to 1 (0.1 is 10%)")
_positive = _number(float, lambda value: 0 < value < math.inf, "a positive number")
