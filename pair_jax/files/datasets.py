"""`read_dataset`: training images, with held-out and out-of-distribution ones where given."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .arrays import KEYED
from .checks import BadFile, MissingKey, Shape, check_dtype, notice
from .images import load_images, read_images
from .sources import Source, entries, format_of, split_source

# 2DeteCT's slice numbers (Kiss et al., Scientific Data 10:576).
_IN_DISTRIBUTION = range(1, 5001)
_OUT_OF_DISTRIBUTION = range(5521, 6371)


@dataclass(frozen=True)
class Dataset:
    """Float32 image stacks `(n, h, w)`, and one subject label for each training image."""

    train: np.ndarray
    test: np.ndarray | None = None
    ood: np.ndarray | None = None
    subjects: np.ndarray | None = None


def read_dataset(source: Source, *, size: int | None = None, like: Shape | None = None) -> Dataset:
    """Read a file, a folder of images, a folder of `train`, `test` and `ood`, or a 2DeteCT tree.

    Args:
        source: `folder:key` names the array in each split's file, or the 2DeteCT mode.
        size: As for `read_images`.
        like: Likewise.
    """
    path, key = split_source(source)
    splits = {"train": path}
    if path.is_dir():
        listing = entries(path)
        slices = [p for p in listing if re.fullmatch(r"slice[0-9]{5}", p.name) and p.is_dir()]
        if slices:
            return _read_2detect(path, slices, key or "mode2", size)
        splits = _find_splits(path, listing) or splits
    images = {
        name: read_images(split if key is None else f"{split}:{key}", size=size, like=like)
        for name, split in splits.items()
    }
    train = images["train"]
    for name, stack in images.items():
        if stack.shape[1:] != train.shape[1:]:
            raise BadFile(
                f"{splits[name]}: its images are {stack.shape[1:]} but the training images are "
                f"{train.shape[1:]}. Give a size to resample them to."
            )
    subjects = _read_subjects(splits["train"], len(train))
    return Dataset(train, images.get("test"), images.get("ood"), subjects)


def _find_splits(folder: Path, listing: list[Path]) -> dict[str, Path]:
    splits = {}
    for name in ("train", "test", "ood"):
        found = [
            path
            for path in listing
            if (path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem).lower()
            == name
            and (path.is_dir() or format_of(path) not in (None, "text", "picture"))
        ]
        if len(found) > 1:
            names = " and ".join(path.name for path in found)
            raise BadFile(f"{folder}: holds both {names}. Keep one, or name the file itself.")
        if found:
            splits[name] = found[0]
    return splits if "train" in splits else {}


def _read_subjects(path: Path, count: int) -> np.ndarray | None:
    kind = format_of(path)
    if path.is_dir() or kind is None or kind not in KEYED or path.suffix.lower() == ".npy":
        return None
    try:
        labels = KEYED[kind](path, "subject", (), labels=True)
    except MissingKey:
        return None
    check_dtype(f"{path}:subject", labels.dtype, labels=True)
    if labels.size != count:
        raise BadFile(
            f"{path}: 'subject' has {labels.size} labels for {count} images. Give one an image."
        )
    return np.array(labels).ravel()


def _read_2detect(root: Path, slices: list[Path], mode: str, size: int | None) -> Dataset:
    if mode not in ("mode1", "mode2", "mode3"):
        raise BadFile(f"{root}: 2DeteCT has no '{mode}'. Use mode1, mode2 or mode3.")
    files = {int(folder.name[5:]): folder / mode / "reconstruction.tif" for folder in slices}
    train, ood = (
        [file for number, file in files.items() if number in numbers and file.is_file()]
        for numbers in (_IN_DISTRIBUTION, _OUT_OF_DISTRIBUTION)
    )
    if not train:
        raise BadFile(
            f"{root}: no slice from 1 to 5000 has {mode}/reconstruction.tif. Unpack 2DeteCT's "
            "reconstructions here, or pick another mode. To read other slices, name their files."
        )
    if skipped := len(files) - len(train) - len(ood):
        notice(
            f"{root}: skipped {skipped} slices that lack {mode}/reconstruction.tif "
            "or lie outside 1-5000 and 5521-6370."
        )
    return Dataset(
        load_images(root, train, size), ood=load_images(root, ood, size) if ood else None
    )
