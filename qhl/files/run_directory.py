"""The run directory: what was asked for, and every shot that has come back.

run.json lists batches, each with shots of every probe. A batch is done when its file exists, so
there is no state that a crash could leave half-changed.
"""

import json
import platform
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qhl.backends.source import Batch
from qhl.errors import InputError, check_integer, located
from qhl.files.arrays import archive_bytes, read_arrays
from qhl.files.disk import read_bytes, write_atomically
from qhl.files.experiment_file import experiment_document, experiment_text, load_experiment
from qhl.model.arrays import Integers
from qhl.model.experiment import Experiment
from qhl.planning.probes import choose_probes
from qhl.records.averaged import Records
from qhl.records.averaging import records_from_means
from qhl.records.shots import Shots, join_shots

FORMAT = 1
MANIFEST = "run.json"
EXPERIMENT = "experiment.toml"
_PACKAGES = ("qhl", "qiskit", "qiskit-aer", "qiskit-ibm-runtime", "numpy", "scipy", "numba")
_MAX_BATCHES = 1000
_HANDLING = ("execution", "shots_per_job", "account")


@dataclass(frozen=True)
class Manifest:
    """run.json. Batch i has batches[i] shots per probe, and the seed (experiment's seed, i)."""

    source: str
    batches: tuple[int, ...]
    created: str
    versions: dict[str, str]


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
    def pending(self) -> list[int]:
        return [i for i in range(len(self.manifest.batches)) if not self.batch_path(i).exists()]


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        name: metadata.version(name) for name in _PACKAGES
    }


def is_run(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


def read_json(path: Path) -> dict[str, Any]:
    with located(path):
        try:
            document = json.loads(read_bytes(path, 64 * 2**20))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON ({error})") from None
        if not isinstance(document, dict):
            raise InputError("is not a file that qhl wrote")
    return document


def write_json(path: Path, document: Any) -> None:
    write_atomically(
        path, json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    )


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
                str(document["source"]), batches, document["created"], dict(document["versions"])
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"is damaged ({error!r})") from None
    return Run(folder, load_experiment(folder / EXPERIMENT), manifest)


def new_run(folder: Path, experiment: Experiment, source: str, batch_size: int | None) -> Run:
    created = datetime.now(UTC).isoformat(timespec="seconds")
    batches = split_shots(experiment.shots, batch_size)
    return Run(folder, experiment, Manifest(source, batches, created, package_versions()))


def plan_run(folder: Path, experiment: Experiment, source: str, batch_size: int | None) -> Run:
    """The run that the folder would hold: a new one, or its own with any further shots added.
    Nothing is written, and a folder that holds another experiment is refused."""
    if not is_run(folder):
        _check_unused(folder, experiment)
        return new_run(folder, experiment, source, batch_size)
    stored = open_run(folder)
    changed = first_change(stored.experiment, experiment)
    if changed or source != stored.manifest.source:
        advice = "choose another output folder"
        if changed.startswith("learn"):
            advice = "to fit its shots differently, use qhl fit with --experiment"
        raise InputError(
            f"{folder}: holds another experiment ({changed or 'the backend'} differs); {advice}"
        )
    # A duplicate job that ran anyway has added shots that nobody asked for.
    more = max(0, experiment.shots - sum(stored.manifest.batches))
    if experiment.shots < stored.experiment.shots:
        raise InputError(
            f"{folder}: holds another experiment, with {stored.experiment.shots:,} shots per "
            f"probe; to go on with it, give --shots {stored.experiment.shots} or more"
        )
    batches = stored.manifest.batches + split_shots(more, batch_size)
    return Run(folder, experiment, replace(stored.manifest, batches=batches))


def save_run(run: Run) -> None:
    write_atomically(run.folder / EXPERIMENT, experiment_text(run.experiment))
    write_json(run.folder / MANIFEST, {"format": FORMAT} | asdict(run.manifest))


def save_batch(run: Run, index: int, batch: Batch) -> None:
    data = batch.data
    arrays = {"packed": np.array(data.packed)} if isinstance(data, Shots) else {"ones": data}
    if batch.calibration is not None:
        arrays["calibration"] = batch.calibration
    write_atomically(run.batch_path(index), archive_bytes(**arrays))


def load_calibration(run: Run) -> NDArray[np.uint8] | None:
    """The calibration circuits' packed shots from all finished batches, if the run has any."""
    width = -(-(run.experiment.step_count + 1) * run.experiment.qubits // 8)
    parts = []
    for index in run.done:
        with located(run.batch_path(index)):
            for array in read_arrays(run.batch_path(index), ("calibration",)).values():
                if (
                    array.shape != (6, run.manifest.batches[index], width)
                    or array.dtype != np.uint8
                ):
                    raise InputError("its calibration shots have the wrong shape")
                parts.append(array)
    return np.concatenate(parts, axis=1) if parts else None


def load_batch(run: Run, index: int) -> Shots | Integers:
    experiment, probes = run.experiment, choose_probes(run.experiment)
    steps, qubits = experiment.step_count, experiment.qubits
    shapes = {
        "packed": (len(probes), run.manifest.batches[index], -(-steps * qubits // 8)),
        "ones": (len(probes), steps, qubits),
    }
    with located(run.batch_path(index)):
        for name, array in read_arrays(run.batch_path(index), tuple(shapes)).items():
            if (
                array.shape == shapes[name]
                and array.dtype == (np.int64, np.uint8)[name == "packed"]
            ):
                return Shots(probes, steps, qubits, tuple(array)) if name == "packed" else array
        raise InputError(f"does not hold the shots that {MANIFEST} and {EXPERIMENT} describe")


def load_data(run: Run) -> Shots | Records:
    """Everything that has come back so far."""
    done = run.done
    if not done:
        raise InputError(f"{run.folder}: holds no shots yet; run or collect it first")
    return joined_batches(
        [load_batch(run, index) for index in done],
        sum(run.manifest.batches[index] for index in done),
        run.experiment,
    )


def joined_batches(batches: list[Any], shots: int, experiment: Experiment) -> Shots | Records:
    if isinstance(batches[0], Shots):
        return join_shots(batches)
    means = 1 - 2 * np.sum(batches, axis=0) / shots
    return records_from_means(choose_probes(experiment), means, np.array(float(shots)), experiment)


def split_shots(shots: int, size: int | None) -> tuple[int, ...]:
    size = max(size or shots, -(-shots // _MAX_BATCHES), 1)
    return tuple(min(size, shots - start) for start in range(0, shots, size))


def first_change(old: Experiment, new: Experiment) -> str:
    """The first setting that differs, other than those that a run may change as it goes."""
    new = replace(
        new,
        shots=old.shots,
        method=old.method,
        local=old.local,
        budget=old.budget,
        add_terms=old.add_terms,
    )
    handling = {name: getattr(old.device, name) for name in _HANDLING}
    new = replace(new, device=replace(new.device, **handling))
    before, after = experiment_document(old), experiment_document(new)
    for section in dict.fromkeys([*before, *after]):
        first, second = before.get(section), after.get(section)
        if section == "probes" and old.seed != new.seed:
            continue
        if isinstance(first, dict) and isinstance(second, dict):
            for key in dict.fromkeys([*first, *second]):
                if first.get(key) != second.get(key):
                    return f"{section}.{key}"
        if first != second:
            return section
    return "the order of the terms" if old.terms != new.terms else ""


def _check_unused(folder: Path, experiment: Experiment) -> None:
    for name in (
        "shots",
        "jobs",
        "device.json",
        "records.csv",
        "coefficients.csv",
        "summary.json",
        "report.html",
    ):
        if (folder / name).exists():
            raise InputError(
                f"{folder}: holds another experiment's {name}; choose another output folder"
            )
    # A crash between the first two writes leaves our own copy behind.
    copy = folder / EXPERIMENT
    if copy.exists() and copy.read_bytes() != experiment_text(experiment).encode():
        raise InputError(
            f"{folder}: a run would overwrite its {EXPERIMENT}; choose another output folder"
        )
