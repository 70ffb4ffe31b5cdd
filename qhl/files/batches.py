"""The shots in a run directory: one file for each finished batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qhl.backends.source import Batch
from qhl.errors import InputError, located
from qhl.files.arrays import archive_bytes, read_arrays
from qhl.files.device_files import DeviceRecord
from qhl.files.disk import write_atomically
from qhl.files.run_directory import EXPERIMENT, MANIFEST, Run
from qhl.model.experiment import Experiment
from qhl.planning.probes import circuit_probes
from qhl.records.averaged import Records
from qhl.records.averaging import records_from_means
from qhl.records.calibration import round_counts
from qhl.records.shots import Shots, join_shots


def save_batch(run: Run, index: int, batch: Batch) -> None:
    """The arrays of a tiled run have a first axis for the patch."""
    each, arrays = [_arrays(own) for own in batch.patches], _arrays(batch)
    if each:
        arrays = {name: np.array([own[name] for own in each]) for name in each[0]}
    write_atomically(run.batch_path(index), archive_bytes(**arrays))


def _arrays(batch: Batch) -> dict[str, Any]:
    data = batch.data
    arrays = {"packed": np.array(data.packed)} if isinstance(data, Shots) else {"ones": data}
    return arrays | ({} if batch.calibration is None else {"calibration": batch.calibration})


def load_batches(run: Run, device: DeviceRecord | None = None) -> list[list[Batch]]:
    """For each patch, or for the one system of a run that is not tiled, its finished batches."""
    if not (done := run.done):
        raise InputError(f"{run.folder}: holds no shots yet; run or collect it first")
    return list(map(list, zip(*(_load(run, index, device) for index in done), strict=True)))


def _load(run: Run, index: int, device: DeviceRecord | None) -> list[Batch]:
    experiment, probes = run.experiment, circuit_probes(run.experiment)
    steps, qubits, shots = experiment.step_count, experiment.qubits, run.manifest.batches[index]
    patches = (len(device.patches),) if device and device.patches else ()
    shapes = {"packed": (len(probes), shots, -(-steps * qubits // 8))}
    shapes["ones"] = len(probes), steps, qubits
    if device:
        shapes["calibration"] = (
            6,
            shots,
            -(-max(round_counts(experiment, device.edition)) * qubits // 8),
        )
    with located(run.batch_path(index)):
        arrays = read_arrays(run.batch_path(index), tuple(shapes))
        wrong = [
            name
            for name, array in arrays.items()
            if array.shape != patches + shapes[name]
            or array.dtype != (np.uint8, np.int64)[name == "ones"]
        ]
        if wrong == ["calibration"]:
            raise InputError("its calibration shots have the wrong shape")
        if wrong or not {"packed", "ones"} & set(arrays):
            raise InputError(f"does not hold the shots that {MANIFEST} and {EXPERIMENT} describe")
    each = [{name: array[at] for name, array in arrays.items()} for at in np.ndindex(patches)]
    return [
        Batch(
            Shots(probes, steps, qubits, tuple(own["packed"])) if "packed" in own else own["ones"],
            own.get("calibration"),
        )
        for own in each
    ]


def load_data(run: Run) -> Shots | Records:
    """Everything that has come back so far."""
    if run.experiment.device.tile:
        raise InputError(f"{run.folder}: is a tiled run, with data for each patch; use fit on it")
    return joined_batches(load_batches(run)[0], run.shots_done, run.experiment)


def joined_batches(given: Sequence[Batch], shots: int, experiment: Experiment) -> Shots | Records:
    batches: list[Any] = [batch.data for batch in given]
    if isinstance(batches[0], Shots):
        return join_shots(batches)
    means = 1 - 2 * np.sum(batches, axis=0) / shots
    return records_from_means(circuit_probes(experiment), means, np.array(float(shots)), experiment)
