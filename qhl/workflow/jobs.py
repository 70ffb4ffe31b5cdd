"""A run in pieces, for a queue that outlasts the process: submit, status, collect, cancel."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from qhl.circuits.steps import with_step_text
from qhl.errors import InputError, QhlError
from qhl.estimate.methods import check_fit_is_possible
from qhl.files.device_files import load_attempts
from qhl.files.disk import StrPath, locked
from qhl.files.run_directory import Run, open_run
from qhl.machine import using
from qhl.model.experiment import Experiment
from qhl.planning.probes import choose_probes, with_probes
from qhl.report.text import aligned
from qhl.result import Result
from qhl.workflow.fitting import as_experiment, fit_run
from qhl.workflow.simulators import sample_into


class Job(NamedTuple):
    """`state` is unsent, queued, running, done, collected, failed or cancelled."""

    number: int
    shots: int
    state: str
    id: str | None
    message: str


@dataclass(frozen=True, repr=False)
class Status:
    """The jobs of a run, each with its `number`, `shots` per probe, `state`, `id` and `message`."""

    jobs: tuple[Job, ...]

    @property
    def finished(self) -> bool:
        """Whether nothing is queued or running."""
        return not any(job.state in ("queued", "running") for job in self.jobs)

    def __repr__(self) -> str:
        rows = [(str(j.number), f"{j.shots:,}", j.state, j.id or "", j.message) for j in self.jobs]
        return "\n".join(aligned([("job", "shots", "state", "id", ""), *rows], ">><<<"))


def ready_to_run(
    experiment: Experiment | StrPath, sampler: Any, noise_model: Any, **overrides: Any
) -> Experiment:
    """With the overrides, the probes chosen, and checked so that no shot is taken in vain."""
    chosen = as_experiment(experiment, **overrides)
    if _is_on_ibm(sampler):
        chosen = replace(chosen, backend=sampler.backend().name)
        if chosen.planted:
            raise InputError("planted: is for simulators only, and this sampler runs on a device")
    elif sampler is not None and chosen.on_device:
        chosen = replace(chosen, backend="aer")  # the sampler takes the backend's place
    if chosen.learn_noise is None and (sampler is not None or noise_model is not None):
        chosen = replace(chosen, learn_noise=True)
    chosen = with_probes(with_step_text(chosen))
    check_fit_is_possible(chosen, len(choose_probes(chosen)))
    return chosen


def submit(
    experiment: Experiment | StrPath,
    out: StrPath,
    *,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    yes: bool = False,
    retry: bool | Sequence[int] = False,
    service: Any = None,
    sampler: Any = None,
    noise_model: Any = None,
    pass_manager: Any = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Status:
    """Send an experiment's jobs, and return without waiting. A simulator samples at once.

    Repeated, it sends only what has not been sent. The other arguments are those of `run`.

    Args:
        retry: Pay again for all failed and cancelled jobs, or for those with these numbers.
    """
    overrides = {"backend": backend, "shots": shots, "seed": seed, "method": method}
    chosen, folder = ready_to_run(experiment, sampler, noise_model, **overrides), Path(out)
    options = {"sampler": sampler, "pass_manager": pass_manager}
    if chosen.on_hardware and noise_model is None:
        from qhl.workflow.hardware import submit_jobs

        submit_jobs(chosen, folder, yes=yes, retry=retry, service=service, **options)
    else:
        with using(executor):
            sample_into(folder, chosen, progress, noise_model=noise_model, **options)
    return _status(open_run(folder), None)


def status(out: StrPath, *, service: Any = None) -> Status:
    """Ask how a run's jobs are doing. It changes nothing."""
    run = open_run(Path(out))
    return _status(run, _account(run, service))


def collect(
    out: StrPath, *, wait: bool = False, service: Any = None, executor: Executor | None = None
) -> Result:
    """Download a run's finished jobs, and fit all the shots that it has so far.

    Args:
        out: The run directory.
        wait: First wait until no job is queued or running.
        service: A QiskitRuntimeService, in place of the saved account.
        executor: Runs the fit's heavy work, in place of this machine's threads.
    """
    run, problems = open_run(Path(out)), []
    if account := _account(run, service):
        from qhl.workflow.hardware import gather, wait_for_jobs

        if wait:
            wait_for_jobs(run, account)
    with locked(run.folder), using(executor):
        problems = gather(run, account) if account else []
        run = open_run(run.folder)
        if not run.done:
            raise QhlError("; ".join(problems) or "no job has finished yet; collect again later")
        return fit_run(run, run.experiment, save=True, problems=problems)


def cancel(out: StrPath, *, service: Any = None) -> Status:
    """Cancel a run's queued and running jobs. Finished ones can still be collected."""
    run = open_run(Path(out))
    if account := _account(run, service):
        from qhl.workflow.hardware import cancel_jobs

        with locked(run.folder):
            cancel_jobs(run, account)
    return _status(open_run(run.folder), None)


def _is_on_ibm(sampler: Any) -> bool:
    if not any(base.__module__.startswith("qiskit_ibm_runtime") for base in type(sampler).__mro__):
        return False
    from qhl.backends.ibm import is_ibm

    return is_ibm(sampler.backend())


def _account(run: Run, service: Any) -> Any:
    """None where IBM has nothing more to say, so that a collected run needs no login."""
    if not run.experiment.on_hardware or not any(load_attempts(run, i) for i in run.pending):
        return None
    from qhl.workflow.hardware import open_account

    return open_account(run, service)


def _status(run: Run, account: Any) -> Status:
    jobs, done = [], run.done
    for index, shots in enumerate(run.manifest.batches):
        job = Job(index, shots, "collected" if index in done else "unsent", None, "")
        for attempt in load_attempts(run, index)[-1:]:
            asked = account.jobs(attempt) if account and index not in done else []
            latest = next(iter(asked), attempt)
            state = job.state if index in done or latest.id is None else latest.state
            doubled = sum(other.state in ("queued", "running") for other in asked) > 1
            message = "has a duplicate; collect cancels it" if doubled else latest.message
            job = Job(index, shots, state, latest.id, message)
        jobs.append(job)
    return Status(tuple(jobs))
