"""`Run`: a trained run folder, and the jobs that take files through it."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from pair_jax import files
from pair_jax.core.pair import Pair
from pair_jax.files.atomic import check_writable, claim_as
from pair_jax.files.sources import Source
from pair_jax.learning.noise import add_noise
from pair_jax.numerics.parts import single_precision
from pair_jax.runs import applications, flags, folder
from pair_jax.runs.application import Application
from pair_jax.runs.examples import require_finite
from pair_jax.runs.measurements import as_indices
from pair_jax.runs.notices import keeping_warnings
from pair_jax.runs.private_paths import is_token
from pair_jax.runs.reconstruction import Reconstruction
from pair_jax.runs.settings import Effort, Indices, Job, Measured, Training
from pair_jax.saving import load, read_config, settings_of

_CHUNK = 128
_COMPLEX = ", complex (pictures show the magnitude)"


class Run:
    """A run folder that `runs.train` or `save` wrote. Each command is one of its methods.

    Files are read as `read` does, and notices go to the logger ``pair_jax``. An output that would
    replace one of the run's files, an input or another output is refused before the work starts.

    Args:
        path: The folder.

    Attributes:
        folder: The same, as a path.

    Examples:
        >>> import pair_jax as pj
        >>> pj.save(pj.linear_pair(np.tri(8, 2), np.eye(2), 1e-4 * np.eye(8)), "run")
        >>> np.save("x.npy", [[1.0, 2.0]])
        >>> run = pj.Run("run")
        >>> run.simulate("x.npy", "y.npy", noise=0)
        (1, 8)
        >>> done = run.reconstruct("y.npy", "estimates.npy", missing="4:8")
        >>> pj.read("estimates.npy").round(1).tolist()
        [[1.0, 2.0]]
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = Path(path).expanduser()
        read_config(self.folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @functools.cached_property
    def model(self) -> Pair:
        """The trained pair."""
        return load(self.folder)

    @functools.cached_property
    def _settings(self) -> tuple[Application, Training] | None:
        return folder.read_settings(self.folder)

    @functools.cached_property
    def application(self) -> Application:
        """The problem, such as a `runs.Ct` with its ``geometry``, or else `runs.Pairs`."""
        plain = applications.class_of("size-free" if self.model.needs_physics else "pairs")
        application = self._settings[0] if self._settings else plain()
        if not application.describes(self.model):
            raise folder.damaged(self.folder, folder.SETTINGS, "it does not fit the model")
        return application

    @property
    def training(self) -> Training:
        """Its ``preset``, ``epochs``, ``width`` and ``seed``, and the number of ``examples``."""
        return self._settings[1] if self._settings else Training()

    @property
    def examples(self) -> dict[str, np.ndarray]:
        """What was set aside from training: ``test`` and ``ood``, perhaps with ``*_data``."""
        return folder.read_examples(self.folder)

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of ``metrics.json``, with ``["scores"][set][mask][method]["rre"]``."""
        return folder.read_json(self.folder, folder.METRICS)

    @property
    def report(self) -> Path:
        """The page that `evaluate` writes."""
        return self.folder / folder.REPORT

    @property
    def format_version(self) -> int:
        """Of the saved model."""
        return int(read_config(self.folder)["format_version"])

    def baselines(self) -> dict[str, Pair]:
        """The paper's encoder-decoders, by the mask that each was trained for."""
        paths = {name: self.folder / folder.BASELINES / name for name in self.application.baselines}
        return {name: load(path) for name, path in paths.items() if path.exists()}

    def describe(self, *, paths: bool = True) -> dict[str, str]:
        """What ``pair-jax info`` prints, under its headings. A report has it without ``paths``."""
        model, training = self.model, self.training
        fields = settings_of(model.architecture)
        own = [f"{name} {value}" for name, value in fields.items() if type(value) is int]
        numbers = sum(leaf.size for leaf in jax.tree.leaves(model))
        facts = {
            "Model": ", ".join([model.architecture.family, *own, f"{numbers:,} stored numbers"]),
            "Unknown": " × ".join(map(str, model.unknown_shape))
            + _COMPLEX * model.complexity.unknown,
            "Data": " × ".join(map(str, model.data_shape)) + _COMPLEX * model.complexity.data,
            **self.application.facts(),
            "Calibrated": "yes"
            if model.calibration
            else "no, so there are no p-values or intervals",
        }
        if self._settings:
            source = self.application.source or "the built-in generator"
            if is_token(source) or (self.application.source and not paths):
                source = "its author's files"
            facts["Preset"] = f"{training.preset}, seed {training.seed}"
            facts["Trained on"] = f"{training.examples} examples from {source}"
            if epochs := folder.read_json(self.folder, folder.HISTORY).get("pair", {}).get("epoch"):
                facts["Epochs"] = f"{epochs[-1]:g}"
        return facts

    def simulate(
        self, unknowns: Source, out: Source, *, noise: float | None = None, seed: int = 0
    ) -> tuple[int, ...]:
        """Write the noisy data of a file of unknowns, and return their shape.

        Args:
            unknowns: A file, or a folder of images.
            out: A .npy, .npz, .tif or .mat file or, for one seismic model, a .sgy file.
            noise: Relative to each sample's norm. By default, as in training.
            seed: Of the noise.
        """
        flags.check("noise", noise, flags.SHARE)
        flags.check("seed", seed, flags.SEED)
        with folder.guarding(self.folder):
            files.check_output(out, more=(more := self.application.savers("y")))
            x, single = self.application.read_unknowns(self.model, unknowns)
            require_finite(unknowns, x)
            level = self.application.noise_level if noise is None else noise
            rng = np.random.default_rng(seed)
            with files.Writer(out, count=len(x), single=single, main="y", more=more) as writer:
                for first in range(0, len(x), _CHUNK):
                    chunk = single_precision(x[first : first + _CHUNK])
                    clean = self.application.simulate(self.model, chunk)
                    writer.write({"y": add_noise(clean, level, seed=rng)})
        return clean.shape[1:] if single else (len(x), *clean.shape[1:])

    def read(
        self,
        observed: Source,
        *,
        missing: Indices | None = None,
        mask: Source | None = None,
        angles: Source | None = None,
        geometry: Source | None = None,
        centre: float | None = None,
    ) -> Float[np.ndarray, " batch *data"]:
        """A file's data as `reconstruct` hands them to the model, with NaN in every gap."""
        measured = Measured(
            observed, missing=missing, mask=mask, angles=angles, geometry=geometry, centre=centre
        )
        measurements = self.application.measurements(self.model, measured)
        return measurements.read(np.arange(len(measurements)))

    def reconstruct(self, observed: Source, out: Source, **options: Any) -> Reconstruction:
        """Estimate the unknowns of a file of data with gaps, a part at a time.

        Args:
            observed: One sample, a batch or a scan. NaN means missing.
            out: A .npy, .tif or .mat file for the estimates, or a .npz file for all results. A
                size-free run also writes .h5 and .mrc, and takes up a volume that was cut short.
                A seismic run also writes .sgy.
            **options: The flags of ``pair-jax reconstruct``, such as ``method="tv"``,
                ``samples=32`` or ``missing="60:105"``, and ``progress`` for a progress bar.
        """
        with folder.guarding(self.folder), keeping_warnings():
            job = Job.of(self.folder, observed, out, **options)
            return self.application.reconstruct(self.model, job)

    def evaluate(
        self,
        *,
        data: Source | None = None,
        ood: Source | None = None,
        tv: bool = False,
        mlsi: int = 0,
        iterations: int = 100,
        progress: bool = False,
    ) -> dict[str, Any]:
        """Score every method on every mask, write the `report`, and return the `metrics`.

        Args:
            data: Examples to test on. By default, those kept in the run.
            ood: Unfamiliar examples to test on.
            tv: For CT, include TV past 64×64 too, where it is slow.
            mlsi: For seismic, run M-LSI on this many models.
            iterations: Of M-LSI.
            progress: Show a progress bar.
        """
        from pair_jax.runs.evaluation import write_report  # matplotlib is slow to import

        effort = Effort(slow=tv, mlsi=mlsi, iterations=iterations)
        if mlsi and not self.application.runs_mlsi:
            raise ValueError("--mlsi needs a seismic run. For CT, use reconstruct --method mlsi.")
        with folder.guarding(self.folder):
            check_writable(self.report, own=True)
            examples, read = self.examples, self.application.read_examples
            for name, source in (("test", data), ("ood", ood)):
                if source:
                    examples |= read(self.model, self.training, name, source, progress)
            if "test" not in examples:
                raise ValueError(f"{self.folder} keeps no test examples. Give some with --data.")
            for name in (folder.METRICS, folder.REPORT):
                check_writable(self.folder / name, own=True)
            sources = {"Tested on": data, "Unfamiliar examples": ood}
            given = {name: "those given to evaluate" for name, path in sources.items() if path}
            write_report(self, examples, given, effort, progress)
        return self.metrics

    def design(
        self,
        keep: int,
        *,
        allowed: Indices | os.PathLike[str] | None = None,
        measured: Indices | os.PathLike[str] | None = None,
        out: Source | None = None,
        progress: bool = False,
    ) -> Int[np.ndarray, " keep"]:
        """The angles or receivers that are best to measure, counted from 0. See `pair_jax.design`.

        Args:
            keep: How many to choose.
            allowed: Choose among these: a list, ranges like ``"0:90,120"``, or a file of indices.
            measured: These are measured already, and the chosen ones come on top.
            out: A .txt or .csv file to write them to, one a line.
            progress: Show a progress bar.
        """
        from pair_jax.trust.design import design

        flags.check("keep", keep, flags.KEEP)
        if self.model.needs_physics:
            raise ValueError(
                "design chooses among a run's own angles, and a size-free run has none."
            )
        with folder.guarding(self.folder):
            if out:
                claim_as(out, "list", (".txt", ".csv"))
            axis = self.application.gap_axis(self.model)
            length = self.model.data_shape[axis]
            chosen = design(
                self.model,
                keep,
                allowed=None if allowed is None else _listed(allowed, length),
                measured=() if measured is None else _listed(measured, length),
                axis=axis,
                progress=progress,
            )
            if out:
                files.write_text(out, "".join(f"{index}\n" for index in chosen))
        return chosen


def _listed(given: Indices | os.PathLike[str], length: int) -> list[int]:
    if isinstance(given, os.PathLike):
        return files.read_indices(given).tolist()
    if isinstance(given, str) and (os.path.exists(given) or any(map(str.isalpha, given))):
        return files.read_indices(given).tolist()
    return as_indices(given, length).tolist()
