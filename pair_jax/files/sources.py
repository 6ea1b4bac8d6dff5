"""From what the user typed to files: `file:key`, formats by extension, and folders."""

import os
import re
from decimal import Decimal
from pathlib import Path

from .checks import BadFile, notice, reading
from .guard import Source, record

FORMATS = {
    "npy": (".npy", ".npz"),
    "matlab": (".mat",),
    "hdf5": (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx"),
    "nifti": (".nii", ".nii.gz"),
    "mrc": (".mrc", ".mrcs", ".st", ".ali", ".rec"),
    "tiff": (".tif", ".tiff"),
    "picture": (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".pnm"),
    "dicom": (".dcm", ".dicom", ".ima"),
    "segy": (".sgy", ".segy"),
    "text": (".txt", ".csv", ".tsv", ".tlt", ".rawtlt"),
}
TILT_SUFFIXES = (".rawtlt", ".tlt")
MAX_FILES = 1_000_000
_KEYED_KINDS = ("hdf5", "matlab", "npz")
# Beside pictures, a few arrays are angles or results. Lower comes first.
_PRECEDENCE = {"npy": 1, "npz": 2, "hdf5": 2, "matlab": 2, "nifti": 2, "mrc": 2}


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
    """The format's name, by extension in any case; DICOM and HDF5 also by their marks."""
    for name, suffixes in FORMATS.items():
        if path.name.lower().endswith(suffixes):
            return name
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            head = file.read(132)
    except OSError:
        return None
    return "dicom" if head[128:] == b"DICM" else "hdf5" if head.startswith(b"\x89HDF") else None


def words_of(name: str) -> list[str]:
    """In lower case.

    >>> words_of("scan/anglesRad_2")
    ['scan', 'angles', 'rad']
    """
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_angles_name(name: str) -> bool:
    """Whether a file or an array is named as a scan's angles are."""
    return any(re.fullmatch("(angle|theta|tilt)s?", word) for word in words_of(name))


def natural_key(path: Path) -> tuple[list[Decimal | str], str]:
    """Sort key that puts `slice2` before `slice10`, and `z_-2` before `z_-1`."""
    name = (path.stem if path.is_file() else path.name).casefold()
    parts = re.split(r"((?<![^\W_])-[0-9]+(?:\.[0-9]+)?|[0-9]+)", name)
    return [Decimal(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def entries(folder: Path) -> list[Path]:
    """A folder's entries in natural order, without hidden ones such as macOS's `._*` twins."""
    with reading(folder, "a folder"):
        visible = [path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX"))]
        if len(visible) > MAX_FILES:
            raise BadFile(f"{folder}: is past the limit of {MAX_FILES:,} files. Split it.")
        return sorted(visible, key=natural_key)


def image_files(folder: Path, *, keyed: bool = False) -> tuple[str, list[Path]]:
    """The kind and the files of the stack in a folder. `keyed` admits only formats with keys."""
    groups: dict[str, list[Path]] = {}
    for path in entries(folder):
        kind = format_of(path)
        if (
            kind is None
            or kind in ("text", "segy")
            or path.is_dir()
            or path.name.upper() == "DICOMDIR"
        ):
            continue
        if kind in ("picture", "npy"):
            kind = path.suffix.lower()[1:].replace("jpeg", "jpg")
        if not keyed or kind in _KEYED_KINDS:
            groups.setdefault(kind, []).append(path)
    if not groups and keyed:
        raise BadFile(f"{folder}: holds no HDF5, MATLAB or .npz files. Leave out the key.")
    if not groups:
        raise BadFile(
            f"{folder}: holds no TIFF, PNG, DICOM, NIfTI, MRC, HDF5, MATLAB or NumPy files. "
            "Name the file itself, or the folder that holds the images directly."
        )
    rank = {name: _PRECEDENCE.get(name, 0) for name in groups}
    kind, *others = sorted(groups, key=lambda name: (-len(groups[name]), rank[name]))
    if {"train", "test"} <= {path.stem.lower() for path in groups[kind]}:
        raise BadFile(f"{folder}: holds a training and a test set. Name one of its files.")
    strays = [path for name in others if rank[name] <= rank[kind] for path in groups[name]]
    if 2 * len(strays) > len(groups[kind]):
        counts = " and ".join(f"{len(paths)} {name.upper()}" for name, paths in groups.items())
        raise BadFile(f"{folder}: mixes {counts} files. Keep one kind of image in the folder.")
    for path in strays:  # They are the user's images all the same.
        record(path)
    if strays:
        notice(
            f"{folder}: reading the {len(groups[kind])} {kind.upper()} files and ignoring "
            f"{len(strays)} of another kind, such as {strays[0].name}."
        )
    return kind, groups[kind]
