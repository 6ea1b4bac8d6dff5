"""Cross-well seismic inversion."""

from pair_jax.runs.flags import PATH, Flag, Number, Whole

SUMMARY = "cross-well seismic, from velocity models alone"
FLAGS = (
    Flag("data", PATH, "models in m/s, or one large model to cut up (default: random layers)"),
    Flag("spacing", Number(1e-6, 1e4), "of --data's cells (default: the survey's)", "METRES"),
    Flag("models", Whole(32, 100_000), "how many to train on (default: 2000, or all)", "N"),
    Flag("survey_file", PATH, "a .toml file (default: the paper's)", "FILE", "survey"),
)
