"""The types that all else is written against: `Pair`, observations, solvers and results."""
