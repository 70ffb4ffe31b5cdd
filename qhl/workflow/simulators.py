"""Sampling from the sources that answer at once: simulators, and the user's own sampler."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qhl.backends.model import model_source
from qhl.backends.source import Batch, Source, scaled
from qhl.errors import InputError, QhlError
from qhl.files.batches import joined_batches, save_batch
from qhl.files.disk import check_folder, locked, write_atomically
from qhl.files.resuming import Request, new_run, plan_run
from qhl.files.run_directory import Run, is_run, open_run, save_run
from qhl.model.experiment import Experiment
from qhl.progress import progress_bar
from qhl.records.averaged import Records
from qhl.records.shots import Shots

if TYPE_CHECKING:
    from qhl.circuits.compiler import Compiled


def make_source(
    experiment: Experiment,
    folder: Path | None = None,
    *,
    sampler: Any = None,
    noise_model: Any = None,
    pass_manager: Any = None,
) -> tuple[Source, "Compiled | None"]:
    if noise_model is not None and (sampler is not None or experiment.backend != "aer"):
        raise InputError('noise_model: applies to the backend "aer" alone, with no sampler')
    if experiment.backend == "model" and not (sampler or pass_manager or experiment.device.tile):
        earlier = open_run(folder).manifest.source if folder and is_run(folder) else None
        return model_source(experiment, earlier), None
    from qhl.workflow.circuit_sources import circuit_source  # it loads Qiskit

    return circuit_source(experiment, folder, sampler, noise_model, pass_manager)


def sample_into(folder: Path, request: Request, progress: bool, **options: Any) -> None:
    """Take whatever shots the folder still lacks."""
    check_folder(folder)
    source, compiled = make_source(request.experiment, folder, **options)
    plan_run(folder, request, source.identity, source.batch_size)  # refuse before making a lock
    with locked(folder):
        run = plan_run(folder, request, source.identity, source.batch_size)
        save_run(run)
        if compiled is not None:
            from qhl.workflow.devices import remember_device

            remember_device(folder, compiled)
        # qhl cannot ask an unknown sampler what became of a job, and it may have been paid for.
        marker = folder / "sampler-was-running"
        if run.pending and source.may_cost:
            if marker.exists():
                raise QhlError(
                    f"{folder}: a job of this sampler was started and never came back. If it was "
                    f"paid for, fetch it from its provider; to send another, delete {marker}"
                )
            write_atomically(marker, "")
        for index, batch in _batches(run, run.pending, source, progress):
            save_batch(run, index, batch)
        marker.unlink(missing_ok=True)


def sample_in_memory(experiment: Experiment, source: Source, progress: bool) -> Shots | Records:
    run = new_run(Path(), Request(experiment), source.identity, source.batch_size)
    batches = _batches(run, range(len(run.manifest.batches)), source, progress)
    return joined_batches([batch for _, batch in batches], experiment.shots, experiment)


def _batches(
    run: Run, indices: Sequence[int], source: Source, progress: bool
) -> Iterator[tuple[int, Batch]]:
    sizes = run.manifest.batches
    total = sum(sizes[index] for index in indices)
    with progress_bar(f"Sampling on {source.identity}", total, progress) as advance:
        for index in indices:
            report = partial(scaled, advance, sizes[index])
            yield index, source.draw(sizes[index], run.seed(index), report)
