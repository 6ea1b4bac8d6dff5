import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import chex
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.families.autoencoders.fit import fit_resnet


def scores(run):
    return json.loads((run / "metrics.json").read_text())["scores"]


def test_the_report_is_self_contained_and_matches_the_metrics(run):
    page = (run / "report.html").read_text(encoding="utf-8")
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="(.*?)"', page))
    cells = re.findall(r"<td>(\d+\.\d+) / (-?\d\.\d+)</td>", re.sub("</?b>", "", page))
    expected = [
        (f"{row[method]['rre']:.3f}", f"{row[method]['ssim']:.3f}")
        for by_mask in scores(run).values()
        for method in ("lsi", "pair", "tv", "fbp")
        for row in by_mask.values()
    ]
    assert cells == expected
    assert len(cells) == 2 * 4 * 7


def test_a_run_holds_no_path_of_its_data(command, run, dataset, monkeypatch, tmp_path):
    for path in filter(Path.is_file, run.rglob("*")):
        assert dataset.parent.name.encode() + b"/" not in path.read_bytes(), path
        assert str(run.parent).encode() not in path.read_bytes(), path
    assert dataset.name in command("info", run)[1]
    monkeypatch.setenv("PAIR_JAX_CACHE", str(tmp_path))  # as on another machine
    code, printed, _ = command("info", run)
    assert (code, dataset.name in printed) == (0, False)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_parameters(command, training, run, tmp_path, monkeypatch):
    out = tmp_path / "killed"
    arguments = [sys.executable, "-m", "pair_jax.train", *training, "--out", str(out)]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(out.glob("training/pair/[3-9]*")):
            time.sleep(0.005)
        process.kill()
    code, _, errors = command("info", out)
    assert (code, "--resume" in errors) == (2, True)
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("PAIR_JAX_CACHE", str(tmp_path / "cache"))
        code, _, errors = command("train", "ct", "--out", out, "--resume")
        assert (code, "--data" in errors) == (2, True), errors
    assert command("train", "ct", "--out", out, "--resume")[0] == 0
    chex.assert_trees_all_equal(pj.load(out), pj.load(run))


@pytest.mark.slow
def test_the_paper_preset_reports_its_three_baselines(command, dataset, tmp_path, monkeypatch):
    shallow = {"unknown_blocks": 1, "data_blocks": 1, "latent": 8}  # so that it compiles quickly
    monkeypatch.setattr("pair_jax.trust.calibration.FEWEST", 1000)
    monkeypatch.setattr(fit_resnet, "__kwdefaults__", fit_resnet.__kwdefaults__ | shallow)
    small = ["--size", 12, "--width", 8, "--epochs", 1, "--out", tmp_path]
    code, printed, _ = command("train", "ct", "--data", dataset, "--preset", "paper", *small)
    assert code == 0
    assert printed.strip().endswith("report.html")
    baselines = {f"encoder-decoder-{mask}" for mask in ("full", "random", "block")}
    assert set(scores(tmp_path)["ood"]["block2"]) == {"lsi", "pair", "tv", "fbp", *baselines}
    with pytest.raises(ValueError, match="only the direct inverse"):
        pj.lsi(pj.load(tmp_path / "baselines" / "block"), np.ones((22, 181)))


def test_with_no_data_it_trains_on_phantoms(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "pair_jax.runs.applications.ct.application._COUNTS", {"train": 100, "test": 4, "ood": 4}
    )
    assert command("train", "ct", "--preset", "linear", "--size", 12)[0] == 0
    block = scores(tmp_path / "runs" / "ct")["test"]["block"]
    assert block["lsi"]["rre"] < block["pair"]["rre"]


def test_pairs_need_no_physics(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=(120, 3))
    np.savez("pairs.npz", x=x, y=x @ np.random.default_rng(1).normal(size=(3, 20)))
    files = ["--x", "pairs.npz", "--y", "pairs.npz"]
    assert command("train", "pairs", *files, "--preset", "linear", "--out", "run")[0] == 0
    assert command("evaluate", "run", "--data", "pairs.npz")[0] == 0
    assert command("simulate", "run", "pairs.npz", "-o", "y.npy", "--noise", 0)[0] == 0
    assert command("reconstruct", "run", "y.npy", "--missing", "5:15", "-o", "x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-3)
    assert "needs a CT run" in command("reconstruct", "run", "y.npy", "--method=tv", "-ox.npy")[2]


def test_a_moved_run_evaluates_to_the_same_figures(command, run, tmp_path):
    moved = shutil.copytree(run, tmp_path / "moved")
    (moved / "metrics.json").unlink()
    assert command("evaluate", moved)[0] == 0
    assert scores(moved) == scores(run)
    trust = json.loads((moved / "metrics.json").read_text())["trust"]
    assert trust["masks"]["sparse"]["half_width"] > trust["masks"]["full"]["half_width"]
    assert "Proposition 1" in (moved / "report.html").read_text(encoding="utf-8")
    printed = command("info", moved)[1]
    assert "22 × 181" in printed
    assert f"{scores(run)['test']['half']['lsi']['rre']:.3f}" in printed


def test_a_folder_in_use_is_left_alone(command, training, run, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    before = {path: path.stat().st_mtime_ns for path in (*run.rglob("*"), *tmp_path.iterdir())}
    for flags, cause in [
        (["--out", run], "--resume"),
        (["--out", run, "--resume", "--seed", 5], "started with seed 0, not 5"),
        (["--out", tmp_path], "in use"),
        (["--out", tmp_path, "--resume"], "in use"),
        (["--out", tmp_path / "thesis.tex"], "not a folder"),
    ]:
        code, _, errors = command("train", *training, *flags)
        assert (code, cause in errors) == (2, True), errors
    assert before == {p: p.stat().st_mtime_ns for p in (*run.rglob("*"), *tmp_path.iterdir())}


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (np.full((50, 12, 12), np.inf), "infinite"),
        (np.zeros((50, 12, 12)), "blank"),
        (np.random.default_rng(0).random((9, 12, 12)), "too few"),
    ],
)
def test_bad_training_data_leave_no_folder(command, tmp_path, images, cause):
    np.save(tmp_path / "images.npy", images)
    flags = ["--data", tmp_path / "images.npy", "--size", 12, "--out", tmp_path / "run"]
    code, _, errors = command("train", "ct", *flags)
    assert (code, cause in errors) == (2, True), errors
    assert not (tmp_path / "run").exists()


def test_help_imports_nothing_slow():
    script = "import sys, pair_jax.cli as c; c.build_parser(); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"jax", "numpy", "dataclasses"} & set(imported) == set()
