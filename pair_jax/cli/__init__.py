"""The command line. A command's module, and JAX with it, is imported only when it runs."""

import importlib
import logging
import sys
from collections.abc import Sequence

from pair_jax.cli import process
from pair_jax.cli.arguments import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 2 for a user's mistake, and 1 for a failed training."""
    options = build_parser().parse_args(arguments)
    process.keep_freed_memory()
    process.keep_compiled_programs()
    logger, handler = logging.getLogger("pair_jax"), logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # Orbax gives the root logger a handler, which would print every notice again.
    propagate, logger.propagate = logger.propagate, False
    try:
        process.join_cluster(options)
        load = process.import_quickly if arguments is None else importlib.import_module
        load(f"pair_jax.cli.{options.command}").run(options)
    except (ValueError, OSError, ModuleNotFoundError, FloatingPointError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FloatingPointError) else 2
    except KeyboardInterrupt:
        remedy = " Add --resume to continue." if options.command == "train" else ""
        print(f"Stopped.{remedy}", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
    return 0
