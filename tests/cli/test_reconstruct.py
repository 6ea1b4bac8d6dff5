import re
from pathlib import Path

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.core.solver import solve
from pair_jax.report.metrics import rre

KEPT = np.r_[:60, 105:170, 171:181]
MASK = np.isin(np.arange(181), KEPT)


@pytest.fixture
def y(command, run, dataset, tmp_path, monkeypatch):
    """Simulated sinograms, also saved as y.npy in the working folder."""
    monkeypatch.chdir(tmp_path)
    assert command("simulate", run, dataset / "test.npz", "-o", "y.npy")[0] == 0
    return np.load("y.npy")


def test_simulate_adds_the_noise_asked_for(y, dataset):
    clean = pj.ct.projector(pj.ct.Geometry.for_size(12))(np.load(dataset / "test.npz")["images"])
    assert rre(y, np.asarray(clean)) == pytest.approx(0.1, rel=1e-4)


def test_it_says_how_well_it_predicts_what_it_left_out(command, run, y):
    code, _, said = command("reconstruct", run, "y.npy", "-o", "x.npz")
    stored, expected = np.load("x.npz"), pj.lsi(pj.load(run), y).left_out
    np.testing.assert_allclose(stored["left_out_error"], expected.error, rtol=1e-3)
    assert code == 0
    assert f"predicted to {100 * np.median(stored['left_out_error']):.3g}%, and by least" in said
    assert "left out" not in command("reconstruct", run, "y.npy", "--no-check", "-o", "x.npy")[2]


def test_every_way_of_marking_gaps_gives_the_librarys_answer(command, run, y):
    np.save("nan.npy", np.where(MASK, y, np.nan))
    np.save("zero.npy", y * MASK)
    np.save("junk.npy", np.where(MASK, y, np.inf).swapaxes(1, 2).astype(">f8"))
    np.save("fewer.npy", y[..., KEPT[::-1]])
    np.savetxt("angles.txt", KEPT[::-1])
    np.save("finer.npy", np.where(MASK, y, np.nan).repeat(2, axis=1))
    np.savetxt("mask.txt", MASK, fmt="%d")
    np.save("masks.npy", np.tile(MASK, (4, 1)))
    expected = pj.lsi(pj.load(run), y, MASK).x
    for arguments in [
        ["y.npy", "--missing", "60:105,170"],
        ["junk.npy", "--mask", "mask.txt"],
        ["y.npy", "--mask", "masks.npy"],
        ["nan.npy"],
        ["zero.npy"],
        ["fewer.npy", "--angles", "angles.txt"],
        ["finer.npy"],
    ]:
        assert command("reconstruct", run, *arguments, "-o", "x.npy")[0] == 0
        np.testing.assert_allclose(np.load("x.npy"), expected, atol=0.05, err_msg=str(arguments))


@pytest.mark.parametrize("method", ["lsi", "pair", "mlsi", "tv", "fbp"])
def test_each_method_reconstructs_one_sinogram(command, run, dataset, y, method):
    np.save("one.npy", y[0])
    flags = ["--method", method, "-o", "out.npz", "--report", "look.html"]
    flags += ["--start", "lsi", "--iterations", 3] * (method == "mlsi")
    assert command("reconstruct", run, "one.npy", *flags)[0] == 0
    with np.load("out.npz") as out, np.load(dataset / "test.npz") as truth:
        assert rre(out["x"][None], truth["images"][:1]) < (0.5 if method == "fbp" else 0.35)
        assert out["misfit"] == pytest.approx(rre(out["y"][None], y[:1]), rel=1e-3)
    assert Path("look.html").read_text(encoding="utf-8").count("data:image/png") == 3


def test_samples_bring_intervals_and_wrong_units_a_warning(command, run, y):
    y[2] *= 10
    np.save("y.npy", y)
    code, _, errors = command("reconstruct", run, "y.npy", "--samples", 4, "-o", "out.npz")
    assert code == 0
    assert re.search("sample 2 flagged.*units", errors)
    with np.load("out.npz") as out:
        assert (out["lower"] < out["x"]).all()
        assert (out["x"] < out["upper"]).all()
        np.testing.assert_allclose(out["std"], out["samples"].std(axis=1), rtol=1e-3, atol=1e-3)
        np.testing.assert_array_equal(out["flagged"], out["p_value"] < 0.05)


def test_a_short_last_chunk_compiles_nothing(command, run, y, monkeypatch):
    monkeypatch.setattr("pair_jax.runs.measurements._LONGEST_CHUNK", 4)
    assert command("reconstruct", run, "y.npy", "-o", "four.npy")[0] == 0
    compiled = solve._cache_size()
    np.save("five.npy", y[[0, 1, 2, 3, 1]])
    assert command("reconstruct", run, "five.npy", "-o", "x.npy")[0] == 0
    assert solve._cache_size() == compiled
    np.testing.assert_allclose(np.load("x.npy")[4], np.load("four.npy")[1], atol=0.05)


def test_design_writes_one_index_a_line(command, run, y):
    flags = ["--keep", 3, "--allowed", "0:120", "--measured", "0,1", "-o", "best.txt"]
    assert command("design", run, *flags)[0] == 0
    chosen = np.loadtxt("best.txt", int)
    assert len(set(chosen) & set(range(2, 120))) == 3
    assert "keep must be" in command("design", run, "--keep", 200)[2]


def test_robust_reports_what_it_distrusted(command, run, y):
    y[2, 10, 50] = 1e9
    np.save("y.npy", y)
    assert "Distrusted" in command("reconstruct", run, "y.npy", "--robust", "-o", "out.npz")[2]
    with np.load("out.npz") as out:
        assert out["distrusted"][2, 10, 50]
        assert out["misfit"].max() < 0.12


def test_radians_give_what_degrees_give(command, run, y):
    np.save("y.npy", y)
    for name, angles in {"degrees": np.arange(181), "radians": np.deg2rad(np.arange(181))}.items():
        np.savetxt(f"{name}.txt", angles)
        code = command("reconstruct", run, "y.npy", "--angles", f"{name}.txt", "-o", f"{name}.npy")
        assert code[0] == 0
    np.testing.assert_allclose(np.load("radians.npy"), np.load("degrees.npy"), atol=1e-3)


def test_an_empty_sample_is_named_and_the_rest_are_kept(command, run, y):
    y[1] = np.nan
    np.save("y.npy", y)
    code, _, errors = command("reconstruct", run, "y.npy", "-o", "x.npy")
    assert (code, "sample 1" in errors) == (0, True)
    assert np.isnan(np.load("x.npy")).any(axis=(1, 2)).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["short.npy"], "--angles"),
        (["images.npy"], "simulate"),
        (["infinite.npy"], "infinities in sample 3"),
        (["absent.npy"], "absent.npy"),
        (["y.npy", "--missing", "0:181"], "nothing was measured"),
        (["y.npy", "--missing", "170:200"], "out of range"),
        (["y.npy", "--missing", "60-105"], "60:105"),
        (["y.npy", "--mask", "five.txt"], "does not fit"),
        (["y.npy", "--method", "tv", "--robust"], "belongs to --method lsi"),
        (["y.npy", "--noise", "10"], "0.1 is 10%"),
        (["y.npy", "--report", "y.npy"], ".html"),
        (["x.npy"], "also an input"),
    ],
)
def test_a_mistake_gets_its_cause_and_loses_nothing(command, run, y, arguments, cause):
    np.save("short.npy", y[..., :100])
    np.save("images.npy", np.ones((3, 12, 12)))
    np.savetxt("five.txt", np.ones(5))
    y[3, 4, 5] = -np.inf
    np.save("infinite.npy", y)
    Path("x.npy").write_text("earlier work")
    code, printed, errors = command("reconstruct", run, *arguments, "-o", "x.npy")
    assert (code, printed, cause in errors) == (2, "", True), errors
    assert Path("x.npy").read_text() == "earlier work"
