import json
import shutil

import chex
import pytest

import pair_jax as pj
from pair_jax import saving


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


def test_a_failed_save_leaves_the_old_model(linear, hybrid, tmp_path, monkeypatch):
    def fill_the_disk(path, tree):
        path.mkdir()
        raise OSError("No space left on device")

    pj.save(linear, tmp_path)
    monkeypatch.setattr(saving, "write_tree", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        pj.save(hybrid, tmp_path, overwrite=True)
    chex.assert_trees_all_equal(pj.load(tmp_path), linear)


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
