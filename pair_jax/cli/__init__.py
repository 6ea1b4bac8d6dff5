"""The command line: parse, call the library, print. JAX is imported only when a command runs."""

import re
import sys
from collections.abc import Sequence

from pair_jax import runs
from pair_jax.cli import console
from pair_jax.cli.arguments import build_parser, with_negative_ranges

# How XLA, PyTorch and Python's threads say it, in a RuntimeError.
_NO_MEMORY = "RESOURCE_EXHAUSTED|[Oo]ut of memory|can't allocate memory|bad_alloc|start new thread"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 2 for a user's mistake, and 1 for a failed training."""
    with console.prepared():
        given = sys.argv[1:] if arguments is None else arguments
        options = vars(build_parser().parse_args(with_negative_ranges(given)))
        command = options.pop("command")
        try:
            runs.keep_freed_memory()
            runs.keep_compiled_programs()
            from pair_jax.cli import commands

            with console.telling_of_compiling():
                result = getattr(commands, command)(**options)
            console.show(result)
        except (ValueError, OSError, ModuleNotFoundError, FloatingPointError) as error:
            console.tell(f"error: {error}")
            return 1 if isinstance(error, FloatingPointError) else 2
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not re.search(_NO_MEMORY, str(error)):
                raise
            cause = " ".join(str(error).split())[:160] or "no more could be had"
            console.tell(f"error: out of memory ({cause}). Ask for smaller sizes, or free some.")
            return 2
        except KeyboardInterrupt:
            console.tell("Stopped." + " Add --resume to continue." * (command == "train"))
            return 130
    return 0
