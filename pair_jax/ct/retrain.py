"""``python -m pair_jax.ct.retrain``: the command that `pair_jax.retraining` implements."""

import runpy

if __name__ == "__main__":
    runpy.run_module("pair_jax.retraining", run_name="__main__")
