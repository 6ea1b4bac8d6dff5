import json
import shutil
import subprocess
import sys

import chex
import numpy as np
import pytest

import pair_jax as pj


@pytest.fixture(scope="module")
def small():
    return pj.linear_pair(np.tri(3, 2), np.eye(2), np.eye(3))


def test_a_moved_folder_loses_nothing(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pj.save(model, "runs/first")
    shutil.move("runs/first", "état [2]")
    chex.assert_trees_all_equal(pj.load("état [2]"), model, strict=True)


def test_a_folder_in_use_is_replaced_only_on_request(linear, hybrid, tmp_path):
    pj.save(linear, tmp_path)
    with pytest.raises(FileExistsError, match="in use"):
        pj.save(hybrid, tmp_path)
    pj.save(hybrid, tmp_path, overwrite=True)
    assert pj.load(tmp_path).architecture == hybrid.architecture
    assert len(list(tmp_path.iterdir())) == 2


NAMES = [
    "a[1]/run",
    "what?",
    "*",
    "{a,b}",
    "50%25 #1",
    "état",
    "a.orbax-checkpoint-tmp",
    "a.__lock",
]


@pytest.mark.parametrize("name", [*NAMES, "back\\slash", "gs:", "two\nlines", "caf\udce9"])
def test_a_folder_may_have_any_name(small, tmp_path, name):
    try:
        (tmp_path / name).mkdir(parents=True)
    except (OSError, UnicodeError):
        pytest.skip("this file system has no such name")
    pj.save(small, tmp_path / name)
    chex.assert_trees_all_equal(pj.load(tmp_path / name), small)


def test_replacing_a_model_removes_nothing_else(small, tmp_path):
    pj.save(small, tmp_path)
    shutil.copytree(tmp_path / "checkpoint", tmp_path / "checkpoint-2")  # the user's backup
    for name in ("checkpoint/notes.txt", "config.json.tmp", "checkpoint.orbax-checkpoint-tmp"):
        (tmp_path / name).write_text("a week of work")
    own = {p for p in tmp_path.rglob("*") if "checkpoint" not in p.parts[:-1] or "notes" in p.name}
    for _ in range(2):
        pj.save(small, tmp_path, overwrite=True)
    assert all(path.exists() for path in own)
    assert [path.name for path in (tmp_path / "checkpoint").iterdir()] == ["notes.txt"]
    assert not (tmp_path / "checkpoint-3").exists()
    chex.assert_trees_all_equal(pj.load(tmp_path), small)


def test_weights_that_do_not_read_back_replace_nothing(small, tmp_path, monkeypatch):
    pj.save(small, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("orbax.checkpoint.Checkpointer.save", lambda _, path, tree: path.mkdir())
        with pytest.raises(OSError, match="does not read back"):
            pj.save(small.replace(noise_variance=np.float32(7)), tmp_path, overwrite=True)
    chex.assert_trees_all_equal(pj.load(tmp_path), small)
    assert len(list(tmp_path.iterdir())) == 2


FULL_DISK = """
import gc, resource, sys, pair_jax as pj
model = pj.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
for folder in sys.argv[1:]:
    try:
        pj.save(model, folder, overwrite=True)
    except OSError as error:
        print(error)
    gc.collect()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
def test_a_full_disk_is_one_short_error_and_changes_nothing(small, tmp_path):
    folders = tmp_path / "run", tmp_path / "new [1]" / "run"
    pj.save(small, folders[0])
    before = set(tmp_path.rglob("*"))
    done = subprocess.run(
        [sys.executable, "-c", FULL_DISK, *folders], capture_output=True, text=True
    )
    expected = "{}: cannot be written (File too large). What it held is unchanged."
    assert done.stdout.splitlines() == [expected.format(folder) for folder in folders]
    assert len(done.stderr) < 500
    assert set(tmp_path.rglob("*")) == before
    chex.assert_trees_all_equal(pj.load(folders[0]), small)


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def overwrite_weights(folder):
    files = [path for path in (folder / "checkpoint").rglob("*") if path.is_file()]
    largest = max(files, key=lambda path: path.stat().st_size)
    content = bytearray(largest.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 64] = bytes(64)
    largest.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (shutil.rmtree, "no run folder"),
        (lambda folder: (folder / "config.json").unlink(), "no finished model"),
        (lambda folder: (folder / "config.json").write_text("{"), "damaged"),
        (lambda folder: edit_config(folder, family="other"), "damaged"),
        (lambda folder: edit_config(folder, family="traces"), "damaged"),
        (lambda folder: edit_config(folder, architecture={"rounds": 10**9}), "at most 64"),
        (lambda folder: edit_config(folder, architecture={"data_shape": [10**9] * 2}), "at most"),
        (lambda folder: edit_config(folder, checkpoint="../elsewhere"), "damaged"),
        (lambda folder: edit_config(folder, format_version=99), "Upgrade pair-jax"),
        (lambda folder: shutil.rmtree(folder / "checkpoint"), "missing or damaged"),
        (overwrite_weights, "damaged"),
    ],
)
def test_damage_is_named(linear, tmp_path, damage, cause):
    pj.save(linear, tmp_path / "run")
    damage(tmp_path / "run")
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        pj.load(tmp_path / "run")


def test_the_folder_above_a_run_names_that_run(linear, tmp_path):
    pj.save(linear, tmp_path / "head")
    with pytest.raises(FileNotFoundError, match=r"Did you mean .*head"):
        pj.load(tmp_path)


@pytest.mark.parametrize("content", ['{"theme": "dark"}', "{", "3"])
def test_another_programs_config_is_not_taken_for_a_run(tmp_path, content):
    (tmp_path / "editor").mkdir()
    (tmp_path / "editor" / "config.json").write_text(content)
    with pytest.raises(FileNotFoundError, match="--resume"):
        pj.load(tmp_path)
