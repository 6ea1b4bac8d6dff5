"""Run folders that releases saved open whole, and give the answers it gave."""

import json
import shutil
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.cli import main
from pair_jax.inference.completion import OWN
from pair_jax.learning.checkpoints import read_tree
from pair_jax.migrations import FORMAT_VERSION

RUNS = Path(__file__).parent / "runs" / "1"
FAMILIES = ["aspp", "custom", "hybrid", "linear", "multiscale", "resnet", "traces"]


def load(family):
    networks = pj.Networks(nn.Dense(2), nn.Dense(3), nn.Dense(2), nn.Dense(5))
    return pj.load(RUNS / family, networks=networks if family == "custom" else None)


def assert_close(found, expected, name=""):
    tolerance = 5e-3 * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(found, expected, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_its_recorded_result(family):
    with np.load(RUNS / family / "recorded.npz") as recorded:
        assert_close(pj.lsi(load(family), recorded["y"], iterations=2).x, recorded["x"])


def test_a_calibrated_run_gives_its_intervals_and_p_values(tmp_path):
    folder, out = RUNS / "hybrid", tmp_path / "out.npz"
    line = ["reconstruct", str(folder), str(folder / "recorded.npz"), "--samples=4", f"-o{out}"]
    assert main(line) == 0
    with np.load(folder / "recorded.npz") as recorded, np.load(out) as found:
        for name in ("x", "upper", "p_value"):
            np.testing.assert_allclose(found[name], recorded[name], atol=0.02)


@pytest.mark.parametrize("application", ["pairs", "ct-paper", "ct-scan", "seismic"])
def test_each_application_gives_its_recorded_answers(application, tmp_path):
    run = shutil.copytree(RUNS / "applications" / application, tmp_path / "run")
    observed = RUNS / "applications/scan.h5" if application == "ct-scan" else run / "observed.npy"
    out = tmp_path / "out.npz"
    assert main(["reconstruct", str(run), str(observed), "--missing=1", f"-o{out}"]) == 0
    with np.load(run / "answers.npz") as recorded, np.load(out) as found:
        for name in recorded:
            if recorded[name].dtype.kind == "f":
                assert_close(found[name], recorded[name], name)
            elif name == "status":  # rounding decides whether a flat last step counts as converged
                failed = (answers[name] >= pj.Status.NO_DATA for answers in (found, recorded))
                np.testing.assert_array_equal(*failed)
            else:
                np.testing.assert_array_equal(found[name], recorded[name], name)


@pytest.mark.parametrize("family", FAMILIES)
def test_saving_again_writes_the_same_weights_and_settings(family, tmp_path):
    pj.save(load(family), tmp_path)
    old, new = (json.loads((f / "config.json").read_bytes()) for f in (RUNS / family, tmp_path))
    # A family may have gained settings, whose defaults are the released model.
    new["architecture"] = {name: new["architecture"][name] for name in old["architecture"]}
    assert {name: new[name] for name in old} == old | {"format_version": FORMAT_VERSION}


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    "kind", ["size-free", "plug-and-play", "nonlinear", "complex", "polished", "reader"]
)
def test_each_kind_of_the_second_release_answers_as_it_did(kind, tmp_path):
    geometry = pj.ct.Geometry(size=40, rays=58, angles=np.arange(0, 180, 4))
    given = {"forward": pj.ct.projector(geometry, matrix_free=True)} if kind == "size-free" else {}
    pj.save(pj.load(RUNS / kind), tmp_path)  # so that saving it again is tested too
    model, recorded = pj.load(tmp_path), dict(np.load(RUNS / kind / "recorded.npz"))
    found = pj.lsi(model, recorded["y"], samples=4, **given)
    # A size-free run's steps under a wedge are not those of the release. Its second sample has one.
    alike = slice(1 if kind == "size-free" else None)
    assert error(found.x[alike], recorded["x"][alike]) < 0.02
    assert error(found.x, recorded["truth"]) < 1.02 * error(recorded["x"], recorded["truth"])
    widths = found.upper - found.x, recorded["upper"] - recorded["x"]
    assert np.abs(widths[0]).mean() == pytest.approx(np.abs(widths[1]).mean(), rel=0.1)
    verdict = pj.diagnose(model, recorded["y"], result=found, **given)
    np.testing.assert_allclose(verdict.p_value[alike], recorded["p_value"][alike], atol=0.05)


@pytest.mark.parametrize("kind", ["size-free", "plug-and-play", "nonlinear", "polished", "reader"])
def test_migration_keeps_every_array_and_leaves_the_folder_alone(kind, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in (RUNS / kind).rglob("*")}
    pj.save(pj.load(RUNS / kind), tmp_path)
    old, new = (read_tree(folder / "checkpoint") for folder in (RUNS / kind, tmp_path))
    for tree in old, new:  # A forward function is exported afresh.
        tree["params"].pop("program", None)
    if kind == "size-free":  # It gains zeros for a slice's neighbours.
        layers, slopes = new["params"].pop("volume")["params"], new["calibration"]["slopes"]
        gained = [layers.pop(name)["kernel"] for name in ("neighbours", "gates")]
        assert not any(map(np.any, [*gained, slopes[-1]]))
        new["calibration"]["slopes"] = slopes[:-1]
    if kind == "nonlinear":  # It gains a factor model that has no say.
        np.testing.assert_array_equal(new["params"].pop("completion"), OWN)
        assert not new["params"].pop("factors")["axes"].any()
    assert sorted(map(np.ndarray.tobytes, jax.tree.leaves(old))) == sorted(
        map(np.ndarray.tobytes, jax.tree.leaves(new))
    )
    assert before == {path: path.stat().st_mtime_ns for path in (RUNS / kind).rglob("*")}


def test_a_released_size_free_run_gives_a_volume_the_slices_that_it_gave_before():
    geometry = pj.ct.Geometry(size=40, rays=58, angles=np.arange(0, 180, 4))
    model = pj.load(RUNS / "size-free").with_physics(pj.ct.projector(geometry, matrix_free=True))
    recorded = np.load(RUNS / "size-free" / "recorded.npz")
    y = recorded["y"][:1] * np.array([1, 1.01, 1.02])[:, None, None]
    together, alone = (pj.lsi(model, y, volume=flag).x for flag in (True, False))
    assert error(together, alone) < 1e-5


def test_a_run_follows_the_schedule_in_its_folder(tmp_path):
    pj.save(model := pj.load(RUNS / "plug-and-play"), tmp_path)
    config = json.loads((tmp_path / "config.json").read_bytes())
    config["architecture"]["schedule"]["last_level"] *= 8
    (tmp_path / "config.json").write_text(json.dumps(config))
    with np.load(RUNS / "plug-and-play" / "recorded.npz") as recorded:
        own, smoother = (pj.lsi(one, recorded["y"]).misfit for one in (model, pj.load(tmp_path)))
    assert (smoother > 1.2 * own).all()
