"""From what the user typed to files: `file:key`, formats by extension, and folders."""

import os
import re
from pathlib import Path

from .checks import BadFile, notice, reading
from .guard import Source

FORMATS = {
    "npy": (".npy", ".npz"),
    "matlab": (".mat",),
    "hdf5": (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
    "tiff": (".tif", ".tiff"),
    "picture": (".png", ".jpg", ".jpeg", ".bmp", ".pgm"),
    "dicom": (".dcm", ".dicom", ".ima"),
    "segy": (".sgy", ".segy"),
    "text": (".txt", ".csv", ".tsv", ".tlt", ".rawtlt"),
}


def split_source(source: Source) -> tuple[Path, str | None]:
    """Split `path:key`. A path that exists wins, so colons in names and drives are safe."""
    text = os.path.expanduser(os.fspath(source))
    if os.path.exists(text):
        return Path(text), None
    for colon in reversed([match.start() for match in re.finditer(":", text)]):
        if colon > (1 if os.name == "nt" else 0) and os.path.exists(text[:colon]):
            return Path(text[:colon]), text[colon + 1 :] or None
    raise FileNotFoundError(f"{text or repr(text)}: no such file or folder. Check the path.")


def format_of(path: Path) -> str | None:
    """The format's name, by extension in any case; DICOM often has none, so also by its mark."""
    for name, suffixes in FORMATS.items():
        if path.suffix.lower() in suffixes:
            return name
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            return "dicom" if file.read(132)[128:] == b"DICM" else None
    except OSError:
        return None


def natural_key(path: Path) -> tuple[list[int | str], str]:
    """Sort key that puts `slice2` before `slice10`."""
    parts = re.split(r"([0-9]+)", (path.stem if path.is_file() else path.name).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def entries(folder: Path) -> list[Path]:
    """A folder's entries in natural order, without hidden ones such as macOS's `._*` twins."""
    with reading(folder, "a folder"):
        visible = [path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX"))]
        return sorted(visible, key=natural_key)


def image_files(folder: Path) -> tuple[str, list[Path]]:
    """The format and the files of the image stack in a folder."""
    groups: dict[str, list[Path]] = {}
    for path in entries(folder):
        kind = format_of(path)
        if path.is_dir() or path.name.upper() == "DICOMDIR":
            continue
        if kind in ("tiff", "dicom"):
            groups.setdefault(kind, []).append(path)
        elif kind == "picture" or path.suffix.lower() == ".npy":
            groups.setdefault(path.suffix.lower()[1:].replace("jpeg", "jpg"), []).append(path)
    if len(groups) > 1:
        groups.pop("npy", None)  # Beside images, these are angles or results.
    if not groups:
        raise BadFile(
            f"{folder}: holds no TIFF, PNG, DICOM or .npy images. "
            "Name the file itself, or the folder that holds the images directly."
        )
    kind, *others = sorted(groups, key=lambda name: -len(groups[name]))
    strays = [path for name in others for path in groups[name]]
    if 2 * len(strays) > len(groups[kind]):
        counts = " and ".join(f"{len(paths)} {name.upper()}" for name, paths in groups.items())
        raise BadFile(f"{folder}: mixes {counts} files. Keep one kind of image in the folder.")
    if strays:
        notice(
            f"{folder}: reading the {len(groups[kind])} {kind.upper()} files and ignoring "
            f"{len(strays)} of another kind, such as {strays[0].name}."
        )
    return kind, groups[kind]
