"""A run in pieces, for a queue that outlasts the process: submit, status, collect, cancel."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from qhl.errors import QhlError
from qhl.files.disk import StrPath, as_path, locked
from qhl.files.job_files import load_attempts
from qhl.files.resuming import Request
from qhl.files.run_directory import Run, open_run
from qhl.machine import using
from qhl.model.experiment import Experiment
from qhl.report.text import aligned
from qhl.result import Result
from qhl.workflow.fitting import fit_run
from qhl.workflow.requests import run_request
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

    Returns:
        The jobs and their states.

    Example:
        >>> qhl.submit("experiment.toml", "run").finished
        True
    """
    overrides = {"backend": backend, "shots": shots, "seed": seed, "method": method}
    folder = as_path(out, "out")
    request = run_request(experiment, folder, sampler, noise_model, **overrides)
    options = {"sampler": sampler, "noise_model": noise_model, "pass_manager": pass_manager}
    with using(executor):
        start(request, folder, yes=yes, retry=retry, service=service, progress=progress, **options)
    return _status(open_run(folder), None)


def start(
    request: Request,
    folder: Path,
    *,
    yes: bool,
    retry: bool | Sequence[int] = False,
    service: Any,
    progress: bool,
    noise_model: Any,
    **options: Any,
) -> None:
    """Send the folder's missing jobs to a device, or sample them on a simulator."""
    if request.experiment.on_hardware and noise_model is None:
        from qhl.workflow.hardware import submit_jobs

        submit_jobs(request, folder, yes=yes, retry=retry, service=service, **options)
    else:
        sample_into(folder, request, progress, noise_model=noise_model, **options)


def status(folder: StrPath, *, service: Any = None) -> Status:
    """Ask how a run's jobs are doing. It changes nothing.

    Args:
        folder: The run directory.
        service: A QiskitRuntimeService, in place of the saved account.

    Returns:
        Its `jobs`, and whether it is `finished`.

    Example:
        >>> _ = qhl.submit("experiment.toml", "run")
        >>> qhl.status("run").jobs[0].state
        'collected'
    """
    run = open_run(as_path(folder, "folder"))
    return _status(run, _account(run, service))


def collect(
    folder: StrPath, *, wait: bool = False, service: Any = None, executor: Executor | None = None
) -> Result:
    """Download a run's finished jobs, and fit all the shots that it has so far.

    Args:
        folder: The run directory.
        wait: First wait until no job is queued or running.
        service: A QiskitRuntimeService, in place of the saved account.
        executor: Runs the fit's heavy work, in place of this machine's threads.

    Returns:
        The result, which is also written into the folder.

    Example:
        >>> _ = qhl.submit("experiment.toml", "run")
        >>> qhl.collect("run").method
        'trajectory'
    """
    run, problems = open_run(as_path(folder, "folder")), []
    if account := _account(run, service):
        from qhl.workflow.hardware import gather, wait_for_jobs

        if wait:
            wait_for_jobs(run, account)
    with locked(run.folder), using(executor):
        problems = gather(run, account, insist=wait) if account else []
        run = open_run(run.folder)
        if not run.done:
            raise QhlError("; ".join(problems) or "no job has finished yet; collect again later")
        return fit_run(run, run.experiment, save=True, problems=problems)


def cancel(folder: StrPath, *, service: Any = None) -> Status:
    """Cancel a run's queued and running jobs. Finished ones can still be collected.

    Args:
        folder: The run directory.
        service: A QiskitRuntimeService, in place of the saved account.

    Returns:
        The jobs and their states afterwards.

    Example:
        >>> _ = qhl.submit("experiment.toml", "run")
        >>> qhl.cancel("run").finished
        True
    """
    run = open_run(as_path(folder, "folder"))
    if account := _account(run, service):
        from qhl.workflow.hardware import cancel_jobs

        with locked(run.folder):
            cancel_jobs(run, account)
    return _status(open_run(run.folder), None)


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
