"""Which files of a folder are projections, flat fields, dark fields and angles, by their names."""

import re
from pathlib import Path

from pair_jax.ct.scans.file_names import NUMBER
from pair_jax.files.arrays import stack_files
from pair_jax.files.checks import BadFile
from pair_jax.files.sources import TILT_SUFFIXES, entries, format_of, is_angles_name

_WORDS = {
    "flats": "flats?|flat_?fields?|whites?|ff|ob|open_?beam|io|i0|refs?|brights?",
    "darks": "darks?|dark_?fields?|darkend|df|dc|di",
    "projections": "projections?|projs?|tomo|radios?|data|raw|sample",
}


def sort_folder(folder: Path, views: int | None = None) -> dict[str, list[Path]]:
    """The files of its projections, flats and darks, which may each have a folder of their own.

    Args:
        views: How many projections there are, if that is known.
    """
    listing = [path for path in entries(folder) if not _is_angles(path)]
    images = [path for path in listing if _is_image(path)]
    # The sample's own name, such as "white_oak", marks no file as a flat or a dark.
    sample = set.intersection(*map(_words, images)) if len(images) > 1 else set()
    longest = _series(images)[0]
    is_alone = all(_role(path, sample) in ("flats", "darks") for path in images)
    is_alone &= not any(path.is_dir() for path in listing)
    if len(longest) > 1 and (len(longest) == views or (views is None and is_alone)):
        sample = _words(longest[0])
    found: dict[str, list[Path]] = {name: [] for name in _WORDS}
    for path in images:
        role = _role(path, sample if sample <= _words(path) else set())
        found[role or "projections"].append(path)
    found["projections"] = _commonest(folder, found["projections"])
    for name, paths in found.items():
        folders = [p for p in listing if p.is_dir() and _role(p, set()) == name]
        if name == "projections" and len(folders) > 1 and not paths:
            raise BadFile(
                f"{folder}: holds both {folders[0].name} and {folders[1].name}. Name one."
            )
        if not paths:
            paths += [file for inner in folders for file in stack_files(inner, None)]
    others = [p for p in listing if p.is_dir() and not _role(p, set())]
    others = [p for p in others if not found["projections"] and sum(map(_is_image, entries(p))) > 1]
    if len(others) == 1:
        return {name: paths or found[name] for name, paths in sort_folder(others[0], views).items()}
    if not found["projections"]:
        raise BadFile(f"{folder}: holds no projections. Name the folder that holds them directly.")
    if not found["flats"] and not found["darks"]:
        return found | fields_beside(folder)
    return found


def fields_beside(path: Path) -> dict[str, list[Path]]:
    """The flats and darks beside a file or folder that is named as projections are."""
    if not re.fullmatch(_WORDS["projections"], path.stem.lower()):
        return {}
    found: dict[str, list[Path]] = {"flats": [], "darks": []}
    for other in entries(path.absolute().parent):
        is_alike = other.is_dir() if path.is_dir() else other.suffix == path.suffix
        if is_alike and (role := _role(other, set())) in found:
            found[role] += stack_files(other, None) if other.is_dir() else [other]
    return found


def files_of(folder: Path, role: str) -> list[Path]:
    """The ``"flats"`` or ``"darks"`` among a folder's images, if their names tell them apart."""
    images = [path for path in entries(folder) if _is_image(path)]
    sample = set.intersection(*map(_words, images)) if images else set()
    return [path for path in images if _role(path, sample) == role]


def angle_file(path: Path) -> Path | None:
    """The one file of angles in a folder, or the tilt file of the same name beside a stack."""
    if path.is_dir():
        own = entries(path)
        inner = (other for folder in own if folder.is_dir() for other in entries(folder))
        found = list(filter(_is_angles, own)) or list(filter(_is_angles, inner))
        return found[0] if len(found) == 1 else None
    # Raw angles go with the raw stack, and refined ones with the aligned one.
    suffixes = TILT_SUFFIXES[:: -1 if path.suffix.lower() == ".ali" else 1]
    return next((file for s in suffixes if (file := path.with_suffix(s)).is_file()), None)


def mdoc_file(path: Path) -> Path | None:
    """SerialEM's record of a stack."""
    beside = (Path(f"{path}.mdoc"), path.with_suffix(".mdoc")) if path.is_file() else ()
    return next((file for file in beside if file.is_file()), None)


def role_of(name: str) -> str | None:
    """``"flats"``, ``"darks"`` or ``"projections"``, if the name of an array says so."""
    return _role(Path(name.replace(".", " ").rpartition("/")[2]), set())


def _is_image(path: Path) -> bool:
    return path.is_file() and format_of(path) not in (None, "text", "segy") and not _is_angles(path)


def _is_angles(path: Path) -> bool:
    is_list = path.suffix.lower() in (".txt", ".csv", ".npy") and not re.search(r"\d$", path.stem)
    return path.suffix.lower() in TILT_SUFFIXES or (is_list and is_angles_name(path.stem))


def _words(path: Path) -> set[str]:
    name = path.name if path.is_dir() else path.stem
    return set(re.findall(r"open_?beam|\bi0(?=\b|_)|[a-z]+", name.lower()))


def _role(path: Path, shared: set[str]) -> str | None:
    words = _words(path) - shared
    roles = (role for role, names in _WORDS.items() if any(re.fullmatch(names, w) for w in words))
    return next(roles, None)


def _series(paths: list[Path]) -> list[list[Path]]:
    """The files whose names differ only in their numbers, the most first."""
    series: dict[str, list[Path]] = {}
    for path in paths:
        series.setdefault(NUMBER.sub("", path.name.lower()), []).append(path)
    return sorted(series.values(), key=len, reverse=True) or [[]]


def _commonest(folder: Path, paths: list[Path]) -> list[Path]:
    """The numbered series among them, without a stray preview or result."""
    longest, *others = _series(paths)
    if others and 4 * len(others[0]) > len(longest):
        named = [p for p in paths if re.fullmatch(_WORDS["projections"], p.stem.lower())]
        if len(longest) == 1 == len(named):
            return named
        raise BadFile(
            f"{folder}: holds series like {longest[0].name} and {others[0][0].name}, and their "
            "names do not say which are projections. Give each series a folder, with --flats and "
            "--darks for the fields."
        )
    return longest
