"""How much training fits into a budget of minutes, on this machine."""

import dataclasses
import json
import time
from pathlib import Path

import jax

from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.training import FIRST_VOLUME, Effort, Trainer
from pair_jax.files import write_text

_SCANS, _STEPS = 4, 20  # that are timed
_SCANNING = 0.2  # of the time
_MOST_SCANS = 3.0  # times the usual
_LONE = 0.25  # the cost of a lone slice's scan, over that of a slab
_BATCHES = 8  # in a step, on each accelerator


def paced(
    trainer: Trainer, params: SizeFreeParams, efforts: list[Effort], minutes: float, note: Path
) -> Trainer:
    """With as many steps and scans as these ``efforts`` can take. ``note`` keeps that to resume."""
    if not note.exists():
        batches = 1 if jax.default_backend() == "cpu" else _BATCHES * jax.device_count()
        trainer = dataclasses.replace(trainer, batches=batches)
        began = time.monotonic()
        a_scan, a_step = trainer.timed(params, _SCANS, _STEPS)
        left = max(60 * minutes - (time.monotonic() - began), 0)
        pixels = sum(one.share * one.batch * min(one.crop, 128) ** 2 for one in efforts)
        steps = (
            (1 - _SCANNING) * left / (a_step * pixels / (FIRST_VOLUME.batch * FIRST_VOLUME.crop**2))
        )
        scans = FIRST_VOLUME.share / FIRST_VOLUME.steps_a_scan + _LONE * sum(
            one.share / one.steps_a_scan for one in efforts if one.crop > FIRST_VOLUME.crop
        )
        pace = {
            "steps": max(round(steps / trainer.training.epochs), 1),
            "scans": min(_SCANNING * left / (a_scan * scans * steps + 1e-9), _MOST_SCANS),
            "batches": batches,
        }
        note.parent.mkdir(parents=True, exist_ok=True)
        write_text(note, json.dumps(pace))
    return dataclasses.replace(trainer, **json.loads(note.read_text(encoding="utf-8")))
