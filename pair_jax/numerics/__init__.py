"""Arrays, solvers and devices. All that compiles a program imports this first."""

from pair_jax.caches import keep_compiled_programs

keep_compiled_programs()
