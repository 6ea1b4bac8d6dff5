"""Every command's flags."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from pair_jax import __version__
from pair_jax.runs import applications, flags

if TYPE_CHECKING:
    _Commands = argparse._SubParsersAction[argparse.ArgumentParser]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pair-jax",
        description="Train once on complete data, then reconstruct from whatever was measured.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pair-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_train(_command(commands, "train", "train a model and write its report"))

    simulate = _command(commands, "simulate", "make noisy data from unknowns, or a raw scan to try")
    simulate.usage = "%(prog)s [RUN UNKNOWNS] -o OUT [FLAGS]"
    _add_optional(simulate, "run", "the run folder (default: a raw scan of generated specimens)")
    _add_optional(simulate, "unknowns", "a file, or a folder of images")
    simulate.add_argument("-o", "--out", required=True, help="where the data go")
    simulate.add_argument(
        "--noise", type=_number(flags.SHARE), help="relative (default: as in training)"
    )
    simulate.add_argument(
        "--seed", type=_number(flags.SEED), default=0, help="of the noise (default: 0)"
    )

    _add_reconstruct(_command(commands, "reconstruct", "estimate unknowns from data with gaps"))

    add = _run_command(
        commands, "evaluate", "write RUN/report.html and RUN/metrics.json"
    ).add_argument
    add("--data", help="examples to test on (default: those kept in the run)")
    add("--ood", help="unfamiliar examples to test on")
    add("--tv", action="store_true", help="ct: include TV past 64×64 too, where it is slow")
    add(
        "--mlsi",
        metavar="N",
        type=_number(flags.MLSI_MODELS),
        default=0,
        help="seismic: run M-LSI on N models",
    )
    add("--iterations", type=_number(flags.ITERATIONS), default=100, help="of M-LSI (default: 100)")

    add = _run_command(commands, "design", "choose the angles or receivers to measure").add_argument
    add("--keep", metavar="N", type=_number(flags.KEEP), required=True, help="how many to choose")
    add("-o", "--out", metavar="FILE.txt", help="write them here, one index a line")
    add("--allowed", metavar="RANGES", help="choose among these, as in 0:90,120, or a file of them")
    add("--measured", metavar="RANGES", help="measured already: the N come on top of these")

    _run_command(commands, "info", "describe a run")
    return parser


def with_negative_ranges(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in ``--angles -60:60`` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--angles"] and re.match(r"-[\d.]", argument):
            argument = f"{joined.pop()}={argument}"
        joined.append(argument)
    return joined


def _command(commands: "_Commands", name: str, summary: str) -> argparse.ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}."
    return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)


def _run_command(commands: "_Commands", name: str, summary: str) -> argparse.ArgumentParser:
    parser = _command(commands, name, summary)
    parser.add_argument("run", metavar="RUN", help="the run folder")
    return parser


def _add_optional(parser: argparse.ArgumentParser, name: str, meaning: str) -> None:
    # With nargs="?", a flag between two positional arguments would leave the second one empty.
    parser.add_argument(name, metavar=name.upper(), help=meaning).required = False


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several processes").add_argument
    add("--distributed", action="store_true", help="join the cluster that JAX detects")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", metavar="N", type=_number(flags.PROCESSES), help="how many there are")
    add(
        "--process-id",
        metavar="I",
        type=_number(flags.PROCESS_IDS),
        help="this one, counted from 0",
    )


def _add_train(train: argparse.ArgumentParser) -> None:
    commands = train.add_subparsers(dest="application", required=True, metavar="APPLICATION")
    for name in applications.NAMES:
        listing = applications.listing(name)
        parser = _command(commands, name, listing.SUMMARY)
        _add_flags(parser, (*listing.FLAGS, *flags.TRAINING))
        add = parser.add_argument
        add("--out", metavar="RUN", help="a new folder (default: runs/APPLICATION)")
        add("--resume", action="store_true", help="continue the run in --out, with its settings")
        _add_cluster(parser)


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.usage = "%(prog)s [RUN] OBSERVED -o OUT [FLAGS]"
    _add_optional(parser, "run", "the run folder (default: the general model, for any CT scan)")
    _add_optional(parser, "observed", "one sample, a batch or a scan; NaN means missing")
    add(
        "-o",
        "--out",
        required=True,
        help=".npy, .tif or .mat (size-free: also .h5, .mrc; seismic: .sgy); .npz for all results",
    )
    _add_flags(parser, flags.RECONSTRUCTING)
    _add_flags(parser.add_argument_group("what was measured"), flags.MEASURED)
    _add_flags(parser.add_argument_group("a raw scan, with a size-free run or none"), flags.SCAN)
    _add_flags(parser.add_argument_group("for some methods"), flags.SOLVING)
    _add_cluster(parser)


def _add_flags(parser: argparse._ActionsContainer, listed: Iterable[flags.Flag]) -> None:
    for flag in listed:
        values, name = flag.values, f"--{flag.spelling or flag.field}"
        meaning = f"{', '.join(flag.methods)}: {flag.help}" if flag.methods else flag.help
        if values is flags.SWITCH:
            action = argparse.BooleanOptionalAction
            parser.add_argument(name, dest=flag.field, action=action, help=meaning)
            continue
        parser.add_argument(
            name,
            dest=flag.field,
            type=_number(values) if isinstance(values, flags.Number) else str,
            choices=values if isinstance(values, flags.Choice) else None,
            metavar=flag.metavar,
            help=meaning,
        )


def _number(values: flags.Number) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if values.allows(value := values.parse(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {values}, got {text!r}")

    return parse
