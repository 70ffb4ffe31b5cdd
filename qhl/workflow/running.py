"""The whole job: circuits, shots, records, result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qhl.backends.model import model_source
from qhl.backends.samplers import aer_source, sampler_source
from qhl.backends.source import Advance, Batch, Source
from qhl.errors import InputError
from qhl.estimate.methods import check_fit_is_possible
from qhl.files.disk import StrPath, check_folder, locked
from qhl.files.export import export_circuits
from qhl.files.run_directory import (
    Run,
    joined_batches,
    new_run,
    plan_run,
    save_batch,
    save_run,
)
from qhl.machine import require_memory
from qhl.model.experiment import Experiment
from qhl.planning.probes import choose_probes, with_probes
from qhl.records.averaged import Records
from qhl.records.shots import Shots
from qhl.result import Result
from qhl.workflow.fitting import as_experiment, describe_source, fit_data, fit_run
from qhl.workflow.progress import progress_bar


def run(
    experiment: Experiment | StrPath,
    out: StrPath | None = None,
    *,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    sampler: Any = None,
    noise_model: Any = None,
    progress: bool = False,
) -> Result:
    """Run an experiment and reconstruct H(t).

    Args:
        experiment: An Experiment, or the path of its file.
        out: The run directory, which keeps every shot and the results. Run again, the job
            resumes, and with more shots it adds them. Without it nothing is stored.
        backend, shots, seed, method: These override the experiment's.
        sampler: Any Qiskit BaseSamplerV2, in place of the backend.
        noise_model: An Aer NoiseModel, for the backend "aer". With this or a sampler, noise is
            learned unless the experiment says otherwise.
        progress: Show a progress bar.
    """
    chosen = as_experiment(experiment, backend=backend, shots=shots, seed=seed, method=method)
    if chosen.learn_noise is None and (sampler is not None or noise_model is not None):
        chosen = replace(chosen, learn_noise=True)
    chosen = with_probes(chosen)
    check_fit_is_possible(chosen, len(choose_probes(chosen)))
    source = _source(chosen, sampler, noise_model)
    if out is None:
        origin = {"data": describe_source(source.identity), "seed": str(chosen.seed)}
        return fit_data(_sample_in_memory(chosen, source, progress), chosen, origin)
    folder = Path(out)
    check_folder(folder)
    plan_run(folder, chosen, source.identity, source.batch_size)  # refuse before making a lock
    with locked(folder):
        job = plan_run(folder, chosen, source.identity, source.batch_size)
        save_run(job)
        for index, batch in _batches(job, job.pending, source, progress):
            save_batch(job, index, batch)
        return fit_run(job, chosen, save=True)


def simulate(
    experiment: Experiment | StrPath,
    *,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    noise_model: Any = None,
    progress: bool = False,
) -> Shots | Records:
    """The data that `run` would fit, from a simulator. The arguments are those of `run`.

    The backend "model" returns Records for continuous evolution, or where shots would be too many.
    """
    chosen = with_probes(as_experiment(experiment, backend=backend, shots=shots, seed=seed))
    return _sample_in_memory(chosen, _source(chosen, None, noise_model), progress)


def export(experiment: Experiment | StrPath, out: StrPath) -> list[Path]:
    """Write the experiment's circuits as probe-000.qasm, … (OpenQASM 3) and as circuits.qpy."""
    return export_circuits(as_experiment(experiment), Path(out))


def _source(experiment: Experiment, sampler: Any, noise_model: Any) -> Source:
    if noise_model is not None and (sampler is not None or experiment.backend != "aer"):
        raise InputError('noise_model: applies to the backend "aer" alone, with no sampler')
    if experiment.backend == "model" and sampler is None:
        return model_source(experiment)
    outcomes = len(choose_probes(experiment)) * experiment.step_count * experiment.qubits
    require_memory(outcomes * experiment.shots / 4, "the shots", "lower run.shots")
    if sampler is not None:
        return sampler_source(experiment, sampler)
    if experiment.on_device:
        raise InputError(
            f'run.backend: {experiment.backend} is not available; use "aer" or "model"'
        )
    return aer_source(experiment, noise_model)


def _sample_in_memory(experiment: Experiment, source: Source, progress: bool) -> Shots | Records:
    job = new_run(Path(), experiment, source.identity, source.batch_size)
    batches = _batches(job, range(len(job.manifest.batches)), source, progress)
    return joined_batches([batch for _, batch in batches], experiment.shots, experiment)


def _batches(
    job: Run, indices: Sequence[int], source: Source, progress: bool
) -> Iterator[tuple[int, Batch]]:
    sizes = job.manifest.batches
    total = sum(sizes[index] for index in indices)
    with progress_bar(f"Sampling on {source.identity}", total, progress) as advance:
        for index in indices:
            report = partial(_scaled, advance, sizes[index])
            yield index, source.draw(sizes[index], job.seed(index), report)


def _scaled(advance: Advance, shots: int, fraction: float) -> None:
    advance(shots * fraction)
