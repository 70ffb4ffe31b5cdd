"""The whole job in one call: circuits, shots, records, result."""

import pickle
from collections.abc import Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qhl.backends.traces import sample_traces
from qhl.circuits.step_text import with_step_text
from qhl.errors import InputError, QhlError, check_list, located
from qhl.files.disk import StrPath, as_path
from qhl.files.run_directory import open_run
from qhl.machine import spread, using
from qhl.model.experiment import Experiment, check_runnable
from qhl.planning.probes import with_probes
from qhl.records.averaged import Records
from qhl.records.shots import Shots
from qhl.records.traces import Traces
from qhl.result import Result
from qhl.workflow.fitting import fit_run
from qhl.workflow.jobs import collect, start
from qhl.workflow.requests import as_experiment, in_file_of, run_request
from qhl.workflow.simulators import make_source, sample_in_memory


def run(
    experiment: Experiment | StrPath,
    out: StrPath | None = None,
    *,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    yes: bool = False,
    service: Any = None,
    sampler: Any = None,
    noise_model: Any = None,
    pass_manager: Any = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Result:
    """Run an experiment and reconstruct H(t).

    Args:
        experiment: An Experiment, or the path of its file.
        out: The run directory, which keeps every shot and the results. Run again, the job
            resumes, and with more shots it adds them. Only a simulator can do without one.
        backend, shots, seed, method: These override the experiment's.
        yes: Spend QPU time without asking.
        service: A QiskitRuntimeService, in place of the saved account.
        sampler: Any Qiskit BaseSamplerV2, in place of the backend.
        noise_model: An Aer NoiseModel, for the backend "aer". With this or a sampler, noise is
            learned unless the experiment says otherwise.
        pass_manager: Compiles the circuits for a device, in place of qhl's compiler.
        executor: Runs Aer and the fit's heavy work, in place of this machine's threads.
        progress: Show a progress bar.

    Returns:
        The reconstruction, whose `values` and `stderr` have the shape (term, time).

    Example:
        >>> qhl.run("experiment.toml", backend="model").values.shape
        (7, 20)
    """
    overrides = {"backend": backend, "shots": shots, "seed": seed, "method": method}
    folder = None if out is None else as_path(out, "out")
    request = run_request(experiment, folder, sampler, noise_model, **overrides)
    chosen = request.experiment
    if folder is None and chosen.on_hardware:
        raise InputError("out: is needed on a device, so that no paid job can be lost")
    options = {"sampler": sampler, "noise_model": noise_model, "pass_manager": pass_manager}
    start_in = partial(start, request, yes=yes, service=service, progress=progress, **options)
    with using(executor):
        if folder is None:
            with TemporaryDirectory() as scratch:
                start_in(folder=Path(scratch))
                return fit_run(open_run(Path(scratch)), chosen, save=False)
        start_in(folder=folder)
    if chosen.on_hardware and sampler is not None:
        service = sampler.backend().service
    result = collect(folder, wait=True, service=service, executor=executor)
    if open_run(folder).pending:
        raise QhlError(f"{result.warnings[-1]} The results of the other jobs are in {folder}")
    return result


def simulate(
    experiment: Experiment | StrPath,
    *,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    noise_model: Any = None,
    executor: Executor | None = None,
    progress: bool = False,
    traces: bool | None = None,
) -> Shots | Records | Traces:
    """The data that `run` would fit, from a simulator. The arguments are those of `run`.

    The backend "model" returns Records for continuous evolution, or where shots would be too many.
    With `traces`, or by default if the experiment has an `efficiency`, it gives voltage Traces.

    Returns:
        Shots, or else Records or Traces as above.

    Example:
        >>> qhl.simulate("experiment.toml", backend="model", shots=10).bits(0).shape
        (10, 20, 3)
    """
    chosen = as_experiment(experiment, backend=backend, shots=shots, seed=seed)
    if chosen.on_hardware:
        raise InputError(f"run.backend: {chosen.backend} is no simulator; use submit or run")
    if chosen.device.tile:
        raise InputError("device.tile: gives data for each patch, so use run, which fits them all")
    with in_file_of(experiment):
        check_runnable(chosen)
        chosen = with_probes(with_step_text(chosen))
        if chosen.efficiency is not None if traces is None else traces:
            return sample_traces(chosen)
        source, _ = make_source(chosen, noise_model=noise_model)
    with using(executor):
        return sample_in_memory(chosen, source, progress)


def sweep(
    experiments: Iterable[Experiment | StrPath], *, executor: Executor | None = None
) -> list[Result]:
    """`run` for each of many simulated experiments, such as seeds or rates, in their order.

    With an executor each experiment is one task, and must be picklable.

    Args:
        experiments: Experiments, or the paths of their files.
        executor: Any concurrent.futures.Executor.

    Returns:
        A Result for each.

    Example:
        >>> settings = {"duration": 2, "steps": 8, "backend": "model", "shots": 100}
        >>> len(qhl.sweep(qhl.Experiment(1, {"X0": 1}, gamma=g, **settings) for g in (0.5, 1)))
        2
    """
    with located("experiments"):
        chosen = [as_experiment(entry) for entry in check_list(experiments, "experiments")]
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(chosen)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"experiments: cannot be sent to other processes ({error}); write each coefficient "
                "as an expression or as samples"
            ) from None
    with using(executor):
        return list(spread(run, chosen, threads=False))


def export(experiment: Experiment | StrPath, out: StrPath) -> list[Path]:
    """Write the experiment's circuits as probe-000.qasm, … (OpenQASM 3) and as circuits.qpy.

    Args:
        experiment: An Experiment, or the path of its file.
        out: A folder.

    Returns:
        The files that were written.

    Example:
        >>> qhl.export("experiment.toml", "circuits")[0].name
        'probe-000.qasm'
    """
    from qhl.files.export import export_circuits  # it loads Qiskit

    return export_circuits(as_experiment(experiment), as_path(out, "out"))
