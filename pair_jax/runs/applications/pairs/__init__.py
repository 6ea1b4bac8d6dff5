"""Any inverse problem, from pairs and no physics."""

from pair_jax.runs.flags import PATH, Flag

SUMMARY = "any inverse problem, from pairs and no physics"
FLAGS = (
    Flag("x", PATH, "the unknowns, with examples along the first axis"),
    Flag("y", PATH, "their complete data"),
)
