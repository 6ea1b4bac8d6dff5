"""What users rely on. `interface.txt` and `runs` may grow, but what they hold never changes."""

import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.cli.arguments import build_parser

HERE = Path(__file__).parent


def parameters(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = place if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"{name}({where}: {p.name}{default if len(default) < 30 else ' = …'})"


def python_names(module, prefix):
    for name in module.__all__:
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from python_names(value, path)
        elif value is pj.Status:
            yield from (f"{path}.{status.name} = {status.value}" for status in value)
        else:
            yield from parameters(path, value)
            if dataclasses.is_dataclass(value):
                yield from (f"{path}.{member}" for member in vars(value) if member[0] != "_")


def flags(parser):
    for action in parser._actions[1:]:
        if isinstance(action.choices, dict):
            yield from (line for command in action.choices.values() for line in flags(command))
            continue
        for name in action.option_strings or [action.dest.upper()]:
            yield from (
                f"{parser.prog} {name} {choice}".strip() for choice in action.choices or [""]
            )


def interface():
    return {*python_names(pj, "pj"), *flags(build_parser())}


def test_every_released_name_argument_and_flag_is_still_there():
    released = set((HERE / "interface.txt").read_text(encoding="utf-8").splitlines())
    assert released - interface() == set()


def test_the_api_pages_have_every_public_name():
    pages = "".join(page.read_text() for page in (HERE.parent / "docs" / "api").iterdir())
    documented = re.findall(r"auto\w+:: (?:pair_jax\.)?(\w+)", pages)
    assert set(pj.__all__) - set(documented) == set()


@pytest.mark.parametrize("page", ["README.md", "docs/ct.md", "docs/python.md", "docs/your-scan.md"])
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (HERE.parent / page).read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert np.linalg.norm(names["images"] - names["truth"]) < 0.5 * np.linalg.norm(names["truth"])
