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
    simulate.add_argument("--noise", type=_share, help="relative (default: as in training)")
    simulate.add_argument("--seed", type=_whole(0), default=0, help="of the noise (default: 0)")

    _add_reconstruct(_run_command(commands, "reconstruct", "estimate unknowns from data with gaps"))

    add = _run_command(
        commands, "evaluate", "write RUN/report.html and RUN/metrics.json"
    ).add_argument
    add("--data", help="examples to test on (default: those kept in the run)")
    add("--ood", help="unfamiliar examples to test on")
    add("--tv", action="store_true", help="ct: include TV past 64×64 too, where it is slow")
    add("--mlsi", metavar="N", type=_whole(0), default=0, help="seismic: run M-LSI on N models")
    add("--iterations", type=_whole(0), default=100, help="of M-LSI (default: 100)")

    add = _run_command(commands, "design", "choose the angles or receivers to measure").add_argument
    add("--keep", metavar="N", type=_whole(1), required=True, help="how many to choose")
    add("-o", "--out", metavar="FILE.txt", help="write them here, one index a line")
    add("--allowed", metavar="RANGES", help="choose among these, as in 0:90,120, or a file of them")
    add("--measured", metavar="RANGES", help="measured already: the N come on top of these")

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
    add = ct.add_argument
    add("--phantoms", choices=["mix", "discs"], help="the built-in phantoms (default: mix)")
    add("--geometry", dest="scan", metavar="FILE", help="a .toml file, or a complete measured scan")
    add("--size", type=_whole(8, 256), help="pixels along a side (default: 52, or 128 for a scan)")
    add("--noise", type=_share, help="the usual relative noise (default: 0.1, or the scan's)")
    seismic = _command(applications, "seismic", "cross-well seismic, from velocity models alone")
    add = seismic.add_argument
    add("--data", help="models in m/s, or one large model to cut up (default: random layers)")
    add(
        "--spacing",
        metavar="METRES",
        type=_positive,
        help="of --data's cells (default: the survey's)",
    )
    add(
        "--models",
        metavar="N",
        type=_whole(32),
        help="how many to train on (default: 2000, or all)",
    )
    add("--survey", dest="survey_file", metavar="FILE", help="a .toml file (default: the paper's)")
    pairs = _command(applications, "pairs", "any inverse problem, from pairs and no physics")
    pairs.add_argument("--x", help="the unknowns, with examples along the first axis")
    pairs.add_argument("--y", help="their complete data")
    for parser in (ct, seismic, pairs):
        add = parser.add_argument
        add("--preset", choices=["default", "quick", "paper", "linear"], help="the model")
        add("--out", metavar="RUN", type=_folder, help="a new folder (default: runs/APPLICATION)")
        add("--epochs", type=_whole(1), help="passes over the examples (default: the preset's)")
        add("--width", type=_whole(1), help="the networks' channels (default: the preset's)")
        add("--seed", type=_whole(0), help="(default: 0)")
        add("--resume", action="store_true", help="continue the run in --out, with its settings")
        add = parser.add_argument_group("several processes").add_argument
        add("--distributed", action="store_true", help="join the cluster that JAX detects")
        add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
        add("--processes", metavar="N", type=_whole(1), help="how many there are")
        add("--process-id", metavar="I", type=_whole(0), help="this one, counted from 0")


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("observed", metavar="OBSERVED", help="one sample, a batch or a scan; NaN means missing")
    add("-o", "--out", required=True, help=".npy, .tif or .mat for the estimates; .npz for all")
    add(
        "--method",
        choices=["lsi", "pair", "mlsi", "fbp", "tv"],
        default="lsi",
        help="(default: lsi)",
    )
    add("--samples", metavar="N", type=_whole(2, 1000), help="add an ensemble and 90%% intervals")
    add("--seed", type=_whole(0), default=0, help="of the ensemble (default: 0)")
    add("--report", metavar="PAGE.html", help="also write a page that shows the first samples")
    add = parser.add_argument_group("what was measured").add_argument
    add("--missing", metavar="RANGES", help="angles or receivers, counted from 0, as in 60:105,170")
    add("--mask", metavar="FILE", help="1 where measured: for each angle, entry or sample's entry")
    add("--angles", metavar="FILE", help="ct: the degrees of OBSERVED's columns, if not the run's")
    add("--geometry", metavar="FILE", help="ct: a .toml file of what differs from the run's scan")
    add("--centre", metavar="RAY", type=_positive, help="ct: where the axis is, counted from 0")
    add = parser.add_argument_group("for some methods").add_argument
    add("--noise", type=_share, help="lsi: the relative noise level (default: estimated)")
    add("--robust", action="store_true", default=None, help="lsi: find and drop corrupt entries")
    add("--space", choices=["y", "x"], help="lsi: the latent space to search (default: y)")
    add("--iterations", type=_whole(0), help="of L-BFGS: mlsi (default: 100), or the paper's lsi")
    add("--start", choices=["mean", "lsi"], help="mlsi: where it starts (default: mean)")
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
