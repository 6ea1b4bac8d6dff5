"""``python -m pair_jax COMMAND``."""

from pair_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
