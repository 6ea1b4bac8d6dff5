"""The programs and commands of the manual, and of the last release's in `released`."""

import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pair_jax as pj
from pair_jax import registry
from pair_jax.cli import main
from pair_jax.cli.arguments import build_parser

HERE = Path(__file__).parent
RELEASED, RUNS = HERE / "released", HERE / "runs" / "1"
PAGES = [HERE.parent / "README.md", *sorted((HERE.parent / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def programs(page):
    """A block that imports the package begins one, and the other blocks continue it."""
    marked = ("\0" * ("import pair_jax" in code) + code for code in blocks(page, "python"))
    return "\n".join(marked).replace("\n\0", "\0").split("\0")[1:]


def lines(name):
    return (RELEASED / name).read_text(encoding="utf-8").splitlines()


# By their text, so that a program which is still in the manual runs once.
PROGRAMS = {code: f"{page.stem}-{n}" for page in PAGES for n, code in enumerate(programs(page))}
for path in sorted((RELEASED / "programs").iterdir()):
    PROGRAMS.setdefault(path.read_text(encoding="utf-8"), f"released-{path.stem}")
SHELL = "\n".join(block for page in PAGES for block in blocks(page, "sh"))
COMMANDS = sorted({*lines("commands.txt"), *re.findall(r"pair-jax [^#&\n]*[^#&\s]", SHELL)})


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Tiny stand-ins for the runs and the scan that the manual's examples assume."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    shutil.copytree(RUNS / "size-free", "runs/chest")
    pj.ct.simulate_scan("scan.h5", size=32, rows=2)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parametrize("program", PROGRAMS, ids=PROGRAMS.values())
def test_a_program_runs_and_finds_its_truth(files, program):
    exec(program, names := {"__name__": "__main__"})
    if "truth" in names:
        assert error(names["images"], names["truth"]) < 0.5
    elif "image" in names:
        assert error(names["result"].x, names["image"]) < 0.2
    elif "scan" in names:
        assert error(names["images"], pj.read("scan.h5:/simulation/truth")) < 0.7
    elif "times" in names:
        assert error(names["result"].x, names["x"][2000:]) < 0.3
        if "def decay" in program:
            assert error(names["refined"].x, np.array([0.5, -0.3])) < 0.05
    else:
        y = names["x"] @ np.tri(3, 8, 4)
        assert error(pj.lsi(pj.load("runs/toy"), y).x, names["x"]) < 0.01


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_has_valid_flags(command):
    assert build_parser().parse_args(shlex.split(command)[1:]).command == command.split()[1]


@pytest.mark.slow
def test_the_commands_for_a_users_own_pairs_and_scan_run(files):
    """As the release wrote them, but that training takes the quickest preset."""
    x = np.random.default_rng(0).normal(size=(200, 3))
    y = x @ np.tri(3, 12, 8)
    np.save("unknowns.npy", x)
    np.save("data.npy", y)
    np.save("gapped.npy", np.where(np.arange(12) % 4, y, np.nan))
    np.savez("more_pairs.npz", x=x[:20], y=y[:20])
    for command in [
        "train pairs --x unknowns.npy --y data.npy --out runs/mine",
        "reconstruct runs/mine gapped.npy -o estimates.npy",
        "evaluate runs/mine --data more_pairs.npz",
        "reconstruct runs/chest scan.h5 -o images.npy",
    ]:
        assert f"pair-jax {command}" in lines("commands.txt")
        quickly = ["--preset", "linear"] * command.startswith("train")
        assert main([*command.split(), *quickly]) == 0
    assert error(np.load("estimates.npy"), x) < 0.05
    assert error(np.load("images.npy"), pj.read("scan.h5:/simulation/truth")) < 0.7


def test_every_released_name_is_still_there():
    for name in lines("names.txt"):
        assert callable(
            pkgutil.resolve_name(name.replace("pj", "pair_jax", 1).replace(".", ":", 1))
        )


def test_the_api_pages_have_every_public_name():
    pages = "".join(page.read_text() for page in (HERE.parent / "docs" / "api").iterdir())
    documented = re.findall(r"auto\w+:: (?:pair_jax\.)?(\w+)", pages)
    assert set(pj.__all__) - set(documented) == set()


@pytest.mark.parametrize(("module", "flag"), [("train", "seismic"), ("ct.retrain", "--further")])
def test_a_released_module_is_still_a_command(module, flag):
    command = [sys.executable, "-m", f"pair_jax.{module}", "--help"]
    assert flag in subprocess.check_output(command, text=True)
