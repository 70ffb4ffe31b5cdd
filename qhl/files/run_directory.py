"""The run directory: what was asked for, and every shot that has come back.

run.json lists batches, each with shots of every probe. A batch is done when its file exists, so
there is no state that a crash could leave half-changed.
"""

import platform
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from qhl.errors import InputError, check_integer, located
from qhl.files.disk import read_json, write_atomically, write_json
from qhl.files.experiment_file import experiment_text, read_experiment
from qhl.model.experiment import Experiment

FORMAT = 2
MANIFEST = "run.json"
EXPERIMENT = "experiment.toml"
_PACKAGES = ("qhl", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy", "numba")


@dataclass(frozen=True)
class Manifest:
    """run.json. Batch i has batches[i] shots per probe, and the seed (experiment's seed, i).

    A run keeps its format when it takes more shots.
    """

    source: str
    batches: tuple[int, ...]
    created: str
    versions: dict[str, str]
    probe_design: dict[str, Any] | None
    format: int = FORMAT


@dataclass(frozen=True)
class Run:
    folder: Path
    experiment: Experiment
    manifest: Manifest

    def batch_path(self, index: int) -> Path:
        return self.folder / "shots" / f"batch-{index:04d}.npz"

    def seed(self, index: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.experiment.seed, spawn_key=(index,))

    @property
    def done(self) -> list[int]:
        return [i for i in range(len(self.manifest.batches)) if self.batch_path(i).exists()]

    @property
    def shots_done(self) -> int:
        """Per probe."""
        return sum(self.manifest.batches[index] for index in self.done)

    @property
    def pending(self) -> list[int]:
        return [i for i in range(len(self.manifest.batches)) if not self.batch_path(i).exists()]


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        name: metadata.version(name) for name in _PACKAGES
    }


def is_run(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


def open_run(folder: Path) -> Run:
    if not is_run(folder):
        raise InputError(f"{folder}: is not a run directory, as it has no {MANIFEST}")
    document = read_json(folder / MANIFEST)
    with located(folder / MANIFEST):
        version = check_integer(document.get("format"), "format")
        if version > FORMAT:
            raise InputError(
                f"has format {version}, but this qhl reads formats up to {FORMAT}; upgrade qhl"
            )
        try:
            batches = tuple(check_integer(shots, "batches") for shots in document["batches"])
            manifest = Manifest(
                str(document["source"]),
                batches,
                document["created"],
                dict(document["versions"]),
                document.get("probe_design"),
                version,
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"is damaged ({error!r})") from None
    return Run(folder, read_experiment(folder / EXPERIMENT), manifest)


def save_run(run: Run) -> None:
    write_atomically(run.folder / EXPERIMENT, experiment_text(run.experiment))
    write_json(run.folder / MANIFEST, {"format": None} | asdict(run.manifest))
