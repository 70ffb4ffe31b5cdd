"""The shots in a run directory: one file for each finished batch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qhl.backends.source import Batch
from qhl.errors import InputError, located
from qhl.files.arrays import archive_bytes, read_arrays
from qhl.files.disk import write_atomically
from qhl.files.run_directory import EXPERIMENT, MANIFEST, Run
from qhl.model.arrays import Integers
from qhl.model.experiment import Experiment
from qhl.planning.probes import circuit_probes
from qhl.records.averaged import Records
from qhl.records.averaging import records_from_means
from qhl.records.calibration import round_counts
from qhl.records.shots import Shots, join_shots


def save_batch(run: Run, index: int, batch: Batch) -> None:
    data = batch.data
    arrays = {"packed": np.array(data.packed)} if isinstance(data, Shots) else {"ones": data}
    if batch.calibration is not None:
        arrays["calibration"] = batch.calibration
    write_atomically(run.batch_path(index), archive_bytes(**arrays))


def load_calibration(run: Run, edition: int) -> NDArray[np.uint8] | None:
    """The calibration circuits' packed shots from all finished batches, if the run has any."""
    rounds = max(round_counts(run.experiment, edition))
    width = -(-rounds * run.experiment.qubits // 8)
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
    experiment, probes = run.experiment, circuit_probes(run.experiment)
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
    return records_from_means(circuit_probes(experiment), means, np.array(float(shots)), experiment)
