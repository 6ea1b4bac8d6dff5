"""``python -m pair_jax.train …``, which is ``pair-jax train …``."""

import sys

from pair_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
