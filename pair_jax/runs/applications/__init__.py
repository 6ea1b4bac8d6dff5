"""What the commands need to know about each kind of problem."""

from pair_jax.runs.applications.base import Application
from pair_jax.runs.applications.ct import Ct
from pair_jax.runs.applications.pairs import Pairs
from pair_jax.runs.applications.seismic import Seismic

APPLICATIONS: dict[str, type[Application]] = {"ct": Ct, "seismic": Seismic, "pairs": Pairs}
