"""Measure a table, and print it as Markdown."""

import argparse
import inspect
import pkgutil
import sys
from collections.abc import Callable, Sequence
from typing import get_args

import pair_jax as pj
from benchmarks import TABLES


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        usage="%(prog)s TABLE [RUN] [FLAGS]",
        description=__doc__,
        epilog="TABLE --help gives a table's own flags.",
    )
    parser.add_argument("table", choices=TABLES, metavar="TABLE", help="one of: %(choices)s")
    name = parser.parse_args(arguments[:1]).table
    try:
        table = pkgutil.resolve_name(f"benchmarks.{TABLES[name]}")
    except ModuleNotFoundError as error:
        parser.error(f"the table {name} needs {error.name}. docs/results.md says how to get it.")
    options = _parser_of(table, f"{parser.prog} {name}").parse_args(arguments[1:])
    from benchmarks.common import print_table  # which waits for JAX

    try:
        print_table(table(**vars(options)))
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")


def _parser_of(table: Callable[..., object], command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=command,
        description=inspect.getdoc(table),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for name, parameter in inspect.signature(table).parameters.items():
        kind, default = parameter.annotation, parameter.default
        if parameter.kind is not parameter.KEYWORD_ONLY:
            opener = {pj.Run: _run, pj.Pair: _model}.get(kind, kind)
            parser.add_argument(name, metavar=name.upper(), type=opener)
        elif default is None:
            parser.add_argument(f"--{name}")
        elif default is False:
            parser.add_argument(f"--{name}", action="store_true")
        elif isinstance(default, Sequence) and not isinstance(default, str):
            parser.add_argument(f"--{name}", nargs="+", type=get_args(kind)[0], default=default)
        else:
            parser.add_argument(
                f"--{name}", type=kind, default=default, help="default: %(default)s"
            )
    return parser


def _run(folder: str) -> "pj.Run":
    try:
        return pj.Run(folder)
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _model(name: str) -> "pj.Pair":
    """That of a run, or for the word ``general`` the general model."""
    return pj.ct.general_model() if name == "general" else _run(name).model


if __name__ == "__main__":
    main(sys.argv[1:])
