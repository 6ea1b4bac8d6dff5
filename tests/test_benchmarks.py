"""The manual names the command of each table, and the command runs."""

import importlib
import json
import pkgutil
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.__main__")


def test_each_table_that_the_manual_names_exists(benchmarks):
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    commands = re.findall(r"python -m benchmarks ([a-z][a-z-]*)", manual)
    assert set(commands) <= set(benchmarks.TABLES)
    assert len(commands) > 5


def test_every_table_states_its_flags(benchmarks, capsys):
    for name, place in benchmarks.TABLES.items():
        try:
            table = pkgutil.resolve_name(f"benchmarks.{place}")
        except ModuleNotFoundError as error:  # a rival that `dev` leaves out
            if error.name.startswith(("benchmarks", "pair_jax")):
                raise
            continue
        with pytest.raises(SystemExit, match="0"):
            benchmarks.main([name, "--help"])
        assert table.__doc__.splitlines()[0] in capsys.readouterr().out


def test_a_released_run_gives_its_scores_again_and_is_left_alone(benchmarks, capsys):
    run = ROOT / "tests" / "runs" / "1" / "applications" / "pairs"
    before = {path: path.stat().st_mtime_ns for path in run.rglob("*")}
    benchmarks.main(["scores", str(run)])
    header, _, row, *_ = capsys.readouterr().out.splitlines()
    recorded = json.loads((run / "metrics.json").read_text())["scores"]["test"]
    assert header.strip("| ").split(" | ")[2:] == list(recorded)
    expected = [scores["lsi"]["rre"] for scores in recorded.values()]
    assert list(map(float, re.findall(r"\d\.\d+", row))) == pytest.approx(expected, abs=0.005)
    assert before == {path: path.stat().st_mtime_ns for path in run.rglob("*")}
