import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_lsi_beats_the_last_rival_of_each_example(script):
    names = runpy.run_path(str(script))
    errors = [np.linalg.norm(x - names["truth"]) for x in names["estimates"].values()]
    assert errors[0] < 0.9 * errors[-1]
