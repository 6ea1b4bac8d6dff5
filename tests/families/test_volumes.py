"""The general model on volumes: neighbours help, strangers do no harm, and slabs have no seams."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest
from skimage.transform import radon

import pair_jax as pj
from pair_jax.ct.scans.noise import Noise
from pair_jax.ct.synthetic.slabs import slab
from pair_jax.ct.synthetic.textures import sponge
from pair_jax.families.unrolled.network import Context, Gap, Inputs, Planes
from pair_jax.families.unrolled.pool import Pool, Solves
from pair_jax.families.unrolled.subjects import Pictures, Subjects
from pair_jax.inference.lsi import lsi_in_blocks
from pair_jax.learning.examples import Examples
from pair_jax.numerics import steps
from pair_jax.runs.applications.size_free import slabs
from pair_jax.runs.applications.size_free.volumes import Volume

SIDE, PHOTONS = 49, 400
ANGLES = np.arange(0, 180, 3.0)
SCANNER = pj.ct.projector(pj.ct.Geometry(size=SIDE, rays=SIDE, angles=ANGLES), matrix_free=True)
RADIUS = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE // 2))


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def rod():
    """Overlapping balls in a rod, and their counts by scikit-image's projector."""
    rng, places = np.random.default_rng(0), np.indices((28, SIDE, SIDE))
    x = np.ones(places.shape[1:])
    for centre in rng.uniform(0, x.shape, (90, 3)):
        distance = np.linalg.norm(places - centre[:, None, None, None], axis=0)
        x += np.clip(rng.uniform(2, 6) - distance, 0, 1) * (rng.choice((0, 0.5, 1.6)) - x)
    x *= 0.03 * np.clip(22 - RADIUS, 0, 1)
    counts = rng.poisson(PHOTONS * np.exp(-np.stack([radon(one, ANGLES) for one in x])))
    return x, counts, np.log(PHOTONS / counts), counts**-0.5


def lsi(y, deviation, **options):
    return pj.lsi(pj.general_model(), y, forward=SCANNER, deviation=deviation, **options)


@pytest.fixture(scope="module")
def whole(rod):
    return lsi(*rod[2:], volume=True)


def test_a_volume_beats_its_lone_slices_and_keeps_up_with_tv_on_tvs_ideal_object(rod, whole):
    x, _, y, deviation = rod
    assert error(whole.x, x) < 0.85 * error(lsi(y, deviation).x, x)
    known = {"volume": True, "deviation": deviation, "tolerance": 1e-3}
    tv = [error(pj.ct.tv(SCANNER, y, weight=weight, **known), x) for weight in (40, 80, 160)]
    assert np.argmin(tv) == 1
    assert error(whole.x, x) < 1.03 * tv[1]
    assert 0.85 < np.mean(((whole.lower <= x) & (x <= whole.upper))[x > 0.003]) < 0.97


def test_unrelated_slices_come_out_as_they_do_alone(rod):
    x, _, y, deviation = (array[::7] for array in rod)
    assert error(lsi(y, deviation, volume=True).x, x) < 1.03 * error(lsi(y, deviation).x, x)
    y = pj.add_noise(SCANNER(pj.ct.phantoms(4, size=SIDE, kind="general") * (RADIUS < 22)), 0.02)
    alone = lsi(y, 0.02 * y.std()).x
    np.testing.assert_allclose(lsi(y, 0.02 * y.std(), volume=True).x, alone, atol=1e-4)


def test_a_row_without_data_fails_alone(rod, whole):
    x, _, y, deviation = rod
    found = lsi(np.where(np.arange(len(y))[:, None, None] == 9, np.nan, y), deviation, volume=True)
    assert np.flatnonzero(~found.ok).tolist() == [9]
    assert error(found.x[8:11:2], x[8:11:2]) < 1.2 * error(whole.x[8:11:2], x[8:11:2])


def test_a_stream_reads_only_as_far_ahead_as_the_rounds_see(rod, whole):
    _, _, y, deviation = rod
    read = []

    def blocks():
        for row in range(len(y)):
            read.append(row)
            yield y[row, None], deviation[row, None]

    for row, found in enumerate(lsi_in_blocks(pj.general_model().with_physics(SCANNER), blocks())):
        assert read[-1] == min(row + 9, len(y) - 1)
        np.testing.assert_allclose(found.x[0], whole.x[row], atol=1e-6)


def test_each_row_of_a_member_has_noise_of_its_own(rod):
    y, deviation = (np.repeat(array[:1], 2, axis=0) for array in rod[2:])
    found = lsi(y, deviation, volume=True, samples=2)
    moves = found.samples - found.x[:, None]
    assert error(moves[0], moves[1]) > 0.1


def test_views_left_out_correct_a_wrong_level_and_name_the_wedge(rod, whole):
    x, _, y, deviation = rod
    found = lsi(y, deviation / 4, volume=True, check=True)
    np.testing.assert_allclose(found.left_out.factor, 4, rtol=0.1)
    assert error(found.x, x) < 1.02 * error(whole.x, x)
    assert not found.left_out.untested.any()
    wedge = lsi(y[0], deviation[0], mask=ANGLES < 120, check=True).left_out
    assert wedge.factor == 1 <= wedge.widening
    assert wedge.noise < wedge.error < 0.8 * wedge.classical
    assert wedge.untested == pytest.approx(63 / 180)


def test_an_answer_that_hangs_on_a_few_views_gets_wider_intervals(rod):
    x, _, y, deviation = (array[:4] for array in rod)
    clean, few = np.stack([radon(one, ANGLES) for one in x]), np.arange(60) % 4 == 0
    sure, unsure = lsi(y, deviation, check=True), lsi(clean, 0.01, mask=few, check=True)
    assert unsure.left_out.widening.min() > 1.1 * sure.left_out.widening.max()
    plain = lsi(y, deviation)
    np.testing.assert_allclose(sure.error, sure.left_out.widening * plain.error, rtol=1e-4)


def test_the_command_corrects_the_level_that_the_counts_suggest(rod, tmp_path, monkeypatch, caplog):
    x, counts, *_ = (array[:8] for array in rod)
    expected = command(tmp_path, counts)
    monkeypatch.setattr(Noise, "deviation", lambda self, y, counts: counts**-0.5 / 4)
    assert error(command(tmp_path, counts, check=False), x) > 1.2 * error(expected, x)
    with caplog.at_level("INFO", "pair_jax"):
        assert error(command(tmp_path, counts), x) < 1.03 * error(expected, x)
    assert caplog.text.count("times what their scatter suggests") == 1
    assert "Slices flagged: 0 of 8" in caplog.text


def test_a_wrong_axis_is_flagged_as_such_and_the_right_one_passes(rod, whole):
    _, _, y, deviation = rod
    known = {"forward": SCANNER, "deviation": deviation}
    assert not pj.diagnose(pj.general_model(), y, result=whole, **known).flagged.any()
    moved = np.where(ANGLES < 90, y, np.roll(y, 3, axis=1))
    assert all("--centre" in why for why in pj.diagnose(pj.general_model(), moved, **known).reasons)


def test_other_pairs_say_that_they_know_no_volumes(linear, unseen):
    with pytest.raises(ValueError, match="volume=True needs"):
        pj.lsi(linear, unseen[1], volume=True)


def command(tmp_path, counts, angles=ANGLES, **options):
    if not (source := tmp_path / "scan.h5").exists():
        with h5py.File(source, "w") as file:
            file["exchange/data"], file["exchange/theta"] = counts.transpose(2, 0, 1), angles
            file["exchange/data_white"] = np.full((1, *counts.shape[:2]), PHOTONS)
    pj.runs.reconstruct(source, tmp_path / "x.npy", centre=SIDE // 2, **options)
    return np.load(tmp_path / "x.npy")


def test_the_programs_compiled_while_a_scan_is_opened_are_those_that_solve_it(
    rod, tmp_path, monkeypatch
):
    early, prepare = set(), Volume.prepare

    def prepared(self):
        self._compiling.result()
        early.update(steps._rehearsed)
        prepare(self)

    monkeypatch.setattr(steps, "_rehearsed", set())
    monkeypatch.setattr(Volume, "prepare", prepared)
    command(tmp_path, rod[1][:3], missing="10:25")
    assert len(early) == 1
    assert early == steps._rehearsed


@pytest.mark.parametrize("method", ["lsi", "tv", "fbp"])
def test_no_method_makes_up_a_slice_that_was_not_measured(rod, tmp_path, method):
    mask = np.ones(rod[1][:3].shape, bool)
    mask[1] = False
    np.save(tmp_path / "y.npy", np.where(mask, rod[2][:3], np.nan))
    given = {"angles": ANGLES, "centre": SIDE // 2, "method": method}
    done = pj.runs.reconstruct(tmp_path / "y.npy", tmp_path / "x.npy", **given)
    assert done.failed.tolist() == [False, True, False]
    assert np.isnan(np.load(tmp_path / "x.npy")[1]).all()


@pytest.mark.parametrize("method", ["lsi", "tv"])
def test_a_slice_is_the_same_whichever_rows_hold_it(rod, whole, tmp_path, monkeypatch, method):
    monkeypatch.setattr(slabs, "_THICKEST", 14)
    x, counts, *_ = rod
    volume = command(tmp_path, counts, method=method)
    assert error(volume, x) < (1.03 if method == "lsi" else 1.5) * error(whole.x, x)
    for rows, wanted in {"12:16": slice(12, 16), "2,26": [2, 26]}.items():
        part = command(tmp_path, counts, method=method, rows=rows)
        np.testing.assert_allclose(part, volume[wanted], atol=1e-6)


def test_a_killed_volume_resumes_to_the_same_slices_and_errors(rod, tmp_path, monkeypatch):
    expected, solved, starts = command(tmp_path, rod[1]), slabs.solved, []

    def killed(solve, scan, reach, start):
        starts.append(start)
        for found in solved(solve, scan, reach, start):
            yield found
            if not start:
                raise KeyboardInterrupt

    monkeypatch.setattr("pair_jax.runs.applications.size_free.methods.slices_at_once", lambda _: 11)
    monkeypatch.setattr(slabs, "solved", killed)
    with pytest.raises(KeyboardInterrupt):
        command(tmp_path, rod[1], error_map=True)
    np.testing.assert_allclose(command(tmp_path, rod[1], error_map=True), expected, atol=1e-6)
    half = np.load(tmp_path / "x-error.npy")
    assert 0.85 < np.mean((np.abs(expected - rod[0]) <= half)[rod[0] > 0.003]) < 0.97
    assert starts == [0, 11]


@pytest.mark.slow
def test_two_processes_share_a_volume(rod, tmp_path, start_two):
    expected = command(tmp_path, rod[1])
    flags = ["--centre", str(SIDE // 2), "-o", tmp_path / "two.npy"]
    assert [one.wait(600) for one in start_two(["reconstruct", tmp_path / "scan.h5", *flags])] == [
        0,
        0,
    ]
    np.testing.assert_allclose(np.load(tmp_path / "two.npy"), expected, atol=1e-5)


@pytest.mark.slow
def test_the_slabs_of_a_cone_meet_without_a_seam_and_keep_up_with_tv(rod, tmp_path, monkeypatch):
    x, turn = rod[0], np.arange(0, 360, 6.0)
    cone = pj.ct.Cone(size=SIDE, rays=SIDE, rows=28, slices=28, angles=turn, source_distance=150)
    finer = dataclasses.replace(cone, size=2 * SIDE, slices=56, pixel_size=0.5)
    clean = pj.ct.projector(finer)(x.repeat(2, 0).repeat(2, 1).repeat(2, 2))
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-clean))
    known = {"angles": turn, "geometry": {"source_distance": 150}}
    one = command(tmp_path, counts, **known)
    tv = command(tmp_path, counts, method="tv", **known)
    assert error(one[3:-3], x[3:-3]) < 1.05 * error(tv[3:-3], x[3:-3])
    monkeypatch.setattr(slabs, "_THICKEST", 14)
    two = command(tmp_path, counts, **known)
    assert error(two[12:16], x[12:16]) < 1.02 * error(one[12:16], x[12:16])
    np.testing.assert_array_equal(command(tmp_path, counts, rows="15", **known), two[15:16])


@pytest.mark.slow
def test_a_cone_keeps_a_negative_ball():
    cone = pj.ct.Cone(size=24, rays=32, angles=np.arange(36) * 10, source_distance=100)
    forward, radius = pj.ct.projector(cone), np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0)
    truth = np.select([radius < 4.5, radius < 10], [-0.5, 1.0]).astype("f")
    y = pj.add_noise(forward(truth[None]), 0.01)
    found = pj.lsi(pj.general_model(), y, forward=forward).x[0]
    assert found[radius < 3].mean() == pytest.approx(-0.5, abs=0.07)


def test_training_finds_the_volumes_among_its_images(rod):
    x = np.concatenate([pj.ct.phantoms(6, size=SIDE), rod[0][:12], pj.ct.phantoms(2, size=SIDE)])
    pictures = Pictures(Examples(x, x, np.arange(len(x))))
    assert [places.tolist() for places in pictures.volumes()] == [list(range(6, 18))]
    drawn = Subjects.of(pictures).slabs(12, SIDE, np.random.default_rng(0))
    np.testing.assert_allclose(np.sort(drawn, None), np.sort(x[6:18], None) / x[6:18].max(), 1e-5)
    stacked = rod[0].reshape(4, 7, SIDE, SIDE)
    assert len(Pictures(Examples(stacked, stacked, np.array([0, 2]))).volumes()) == 2


def test_train_keeps_the_size_of_a_volume_but_not_of_separate_images(rod, tmp_path):
    for x, size in (rod[0], SIDE), (pj.ct.phantoms(8, size=SIDE), 512):
        np.save(tmp_path / "x.npy", x)
        assert pj.runs.SizeFree(data=tmp_path / "x.npy").configured().size == size


def test_a_crop_is_the_same_piece_of_every_plane_and_of_its_neighbours():
    truth = np.arange(9 * 20 * 20, dtype="f4").reshape(9, 20, 20)
    scale, one = np.linspace(1, 2, 9, dtype="f4"), np.ones(9, "f4")
    own = truth / scale[:, None, None]
    inputs = Inputs(Planes(own, 2 * own, own, own), Context(one, one, one, one, Gap(*[one] * 4)))
    pool = Pool([Solves(inputs, own + 1, scale, 0 * one)], 8, rng := np.random.default_rng(0))
    crops = pool.draw(40, 1, rng)
    (planes, context, near), target = jax.device_get(crops.cut())
    np.testing.assert_allclose(target, planes.last + 1, 1e-6)
    # A step to the next slice adds 400, one down 20, and one across 1.
    unit = crops.scale[:, 3, None]
    apart = np.abs(near.change[..., 0, 0] * unit)
    np.testing.assert_allclose(apart, 400 * np.array([3, 2, 1, 1, 2, 3]) * near.present, atol=0.01)
    down, across = (np.diff(planes.last, axis=axis)[:, 0, 0] * unit[:, 0] for axis in (1, 2))
    np.testing.assert_array_equal(context.gap.sine, np.sign(down * across))
    np.testing.assert_array_equal(context.gap.cosine, np.sign(np.abs(down) - np.abs(across)))


def test_slabs_are_finite_and_some_are_negative():
    drawn = [slab(4, 32, np.random.default_rng(seed)) for seed in range(150)]
    assert all(np.isfinite(one).all() and one.dtype == np.float32 for one in drawn)
    assert 0 < np.mean([one.min() < 0 for one in drawn]) < 0.1


def test_a_thin_slab_changes_from_slice_to_slice_as_from_row_to_row():
    drawn = np.stack([sponge((3, 40, 40), np.random.default_rng(seed)) for seed in range(60)])
    along, down = (np.mean(np.diff(drawn, axis=axis) ** 2) for axis in (1, 2))
    assert along / down == pytest.approx(1, abs=0.25)
