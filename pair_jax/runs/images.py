"""Users' images for CT: to train on, to test on, or to scan."""

import logging

import numpy as np

from pair_jax import files
from pair_jax.ct.neighbours import continues
from pair_jax.files.images import IMAGE_KEYS
from pair_jax.files.sources import Source
from pair_jax.files.stacks import open_stack
from pair_jax.runs.examples import Arrays, split_off_test, spread

_MOST_CHECKED = 200


def read_sets(
    source: Source, size: int, seed: int, most: int | None
) -> tuple[Arrays, np.ndarray | None]:
    """``train``, of at ``most`` so many images, ``test`` and any ``ood``; and the subjects."""
    dataset = files.read_dataset(source, size=size)
    x, test, subjects = dataset.train, dataset.test, dataset.subjects
    if test is None:
        train, aside = split_off_test(len(x), subjects, seed)
        x, test, subjects = x[train], x[aside], None if subjects is None else subjects[train]
    if most and len(x) > most:
        chosen = np.linspace(0, len(x) - 1, most).astype(int)
        x, subjects = x[chosen], None if subjects is None else subjects[chosen]
    unfamiliar = {} if dataset.ood is None else {"ood": dataset.ood}
    return {"train": x, "test": test} | unfamiliar, subjects


def side_of_volume(source: Source) -> int | None:
    """If the source is a stack whose middle images are successive slices of a volume."""
    try:
        stack = open_stack(source, IMAGE_KEYS)
        some = stack.read(np.arange(len(stack))[max(len(stack) // 2 - 2, 0) :][:4])
    except ValueError:  # `read_sets` takes more, and says what is wrong with the rest
        return None
    return max(some.shape[1:]) if len(some) == 4 and continues(some).all() else None


def read_examples(source: Source, size: int, name: str) -> Arrays:
    """The set ``name``, and any unfamiliar objects that come with it."""
    dataset = files.read_dataset(source, size=size)
    own = getattr(dataset, name)
    found = {"ood": dataset.ood, name: dataset.train if own is None else own}
    examples = {key: np.asarray(x, np.float32) for key, x in found.items() if x is not None}
    check_sets(examples)
    return examples


def read_unknowns(source: Source, size: int) -> tuple[np.ndarray, bool]:
    x = files.read_images(source, size=size)
    _notice_hounsfield(str(source), spread(x, _MOST_CHECKED))
    return x, len(x) == 1 and files.read_array(source, prefer=("images", "x")).ndim == 2


def check_sets(sets: Arrays) -> None:
    for name, x in sets.items():
        sample = spread(x, _MOST_CHECKED) if name == "train" else x
        if not sample.any():
            raise ValueError(f"The {name} set has only blank images.")
        _notice_hounsfield(f"The {name} set", sample)


def _notice_hounsfield(what: str, images: np.ndarray) -> None:
    # Metal can be many times further above water than air is below it.
    has_air = np.mean(np.abs(images + 1000) < 50) > 0.05
    if has_air or images.min() < -0.2 * images.max():
        logging.getLogger("pair_jax").warning(
            "%s has values down to %.4g, but CT takes air as 0, and TV allows nothing less. "
            "Add 1000 to Hounsfield units.",
            what,
            images.min(),
        )
